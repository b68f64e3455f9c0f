"""What views on tables and on streams share."""
