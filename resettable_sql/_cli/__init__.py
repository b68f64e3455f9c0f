"""The `resettable-sql` command."""
