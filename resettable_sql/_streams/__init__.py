"""A stream, whose rows update its views and are thrown away."""
