"""Copying and pickling for descriptions, which hold the user's functions. Nothing that we store is pickled."""

import copy
import pickle
import threading
from collections.abc import Callable
from typing import Any, Self

import cloudpickle

_state = threading.local()


class Portable:
    """An object that never changes, so that a deep copy of what holds it can share it.

    It is pickled whole by cloudpickle, which can do lambdas. That also keeps joblib from making its arrays read-only.
    """

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        if getattr(_state, "pickling", False):
            return super().__reduce_ex__(protocol)
        _state.pickling = True
        try:
            return pickle.loads, (cloudpickle.dumps(self, protocol=4),)
        finally:
            _state.pickling = False


class PortableFunction(Portable):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def owned(value: Any) -> Any:
    """A user's function or data, safe from later changes to their lists and arrays."""
    return PortableFunction(value) if callable(value) and not isinstance(value, Portable) else copy.deepcopy(value)
