"""The errors that a user can cause, and the warning that segem gives."""

__all__ = ["FileError", "InputError", "NotFittedError", "SegemError", "SegemWarning"]


class SegemError(Exception):
    """Base of every error that a user can cause. Each is also a ValueError or an OSError."""


class InputError(SegemError, ValueError):
    """An array or an option cannot be used."""


class FileError(SegemError, OSError):
    """A file cannot be read or written. The message names the file and the cause."""


class NotFittedError(InputError, AttributeError):
    """A model was used before it was fitted."""


class SegemWarning(UserWarning):
    """The result differs from what was asked for, such as fewer segments than k."""
