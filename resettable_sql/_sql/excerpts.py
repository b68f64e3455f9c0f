"""An engine's message without its excerpt of SQL that the user did not write."""

import re


def bare_reason(error: Exception) -> str:
    """To stand within a sentence of ours."""
    return re.sub(r"\s*LINE \d+:.*", "", str(error), flags=re.DOTALL).rstrip(".")


def without_excerpt(error: Exception) -> str:
    """A whole message, to be raised again."""
    return str(error).partition("\n\nLINE ")[0]
