"""The failures that the package expects and explains."""


class InputError(ValueError):
    """An argument, a setting or an input file cannot be used. The message names the cause."""


class ComputationError(RuntimeError):
    """A computation gave no trustworthy answer. `status` names the kind, the message says what to try."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


class StorageError(OSError):
    """Results could not be written or read."""


class Stopped(Exception):
    """A signal or the time limit ended the work at a place from which it can resume."""
