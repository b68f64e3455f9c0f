"""Loading a file into a table or a stream."""
