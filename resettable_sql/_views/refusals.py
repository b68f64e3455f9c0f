"""The error for a part of a SELECT that a view cannot keep."""

from .._engines.model import Name
from ..errors import StatementError


def refusal(view: Name, part: str, reason: str, end: str = ".") -> StatementError:
    return StatementError(f"The view {view.name} cannot maintain {part}: {reason}{end}")
