"""A view on a table: its change log, folding it, and following the table's changes."""
