"""The package's errors. Every one is an `Error`."""


class Error(Exception):
    """The base of every error that resettable-sql raises."""


class InputError(Error, ValueError):
    """A key, weight, option, predicate or other argument that cannot be used."""


class FormatError(Error, ValueError):
    """Stored bytes that are not a sketch, are damaged, or come from a newer release."""


class StatementError(Error):
    """A statement about a view, a stream or a tracked table that cannot be carried out."""
