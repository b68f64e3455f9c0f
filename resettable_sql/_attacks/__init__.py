"""Input strategies that react to released estimates, and the means to score them."""
