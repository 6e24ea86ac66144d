"""The failures that the package expects and explains."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """An argument, a setting or an input file cannot be used. The message names the cause."""


class TooLarge(InputError):
    """The work does not fit into the memory. Splitting the fields over ranks may help."""


class ComputationError(RuntimeError):
    """A computation gave no trustworthy answer. `status` names the kind, the message says what to try."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


@contextlib.contextmanager
def numerical_failures(status: str) -> Iterator[None]:
    """Overflow is silent here, as results are tested for it; a breakdown of linear algebra fails one point."""
    import numpy as np  # not at the top: `--help` imports this file

    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise ComputationError(f"the linear algebra broke down ({error}): raise time.steps", status) from error


class StorageError(OSError):
    """Results could not be written or read."""


class Stopped(Exception):
    """A signal or the time limit ended the work at a place from which it can resume."""
