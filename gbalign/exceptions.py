"""The warnings and errors that gbalign raises, beside Python's own."""

from sklearn.exceptions import ConvergenceWarning

__all__ = ["ConvergenceWarning", "DataWarning", "FileFormatError"]


class DataWarning(UserWarning):
    """The data fit the model poorly, or are ambiguous. The message says what to check in the result."""


class FileFormatError(ValueError):
    """A file cannot be read. The message names the file and, where there is one, the line."""
