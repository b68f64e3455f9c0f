"""Many exact sketches at once, as columns with offsets."""
