"""The only code that knows which host engine it talks to."""
