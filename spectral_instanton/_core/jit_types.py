"""The types of compiled code: contiguous arrays, and named tuples of them, which are passed by reference.

numba passes a tuple member by member, which for a whole time step is some two hundred words a call. To the code that
reads them, references look the same.
"""

import functools
from typing import Annotated, Any, TypeVar, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from .arrays import Array

T = TypeVar("T", bound=type)

Vector = Annotated[Array, types.float64[::1]]
Rows = Annotated[Array, types.float64[:, ::1]]
Array3 = Annotated[Array, types.float64[:, :, ::1]]
Array4 = Annotated[Array, types.float64[:, :, :, ::1]]
# Unsigned indices spare numba its test for negative ones.
Indices = Annotated[Array, types.uint32[::1]]
IndexRows = Annotated[Array, types.uint32[:, ::1]]
Integers = Annotated[Array, types.int32[::1]]
IntegerRows = Annotated[Array, types.int32[:, ::1]]
Bytes = Annotated[Array, types.uint8[::1]]
Words = Annotated[Array, types.uint64[::1]]
WordRows = Annotated[Array, types.uint64[:, ::1]]


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        # numba hashes types all the time, and would go through every member each time.
        self._key = target.instance_class, layout(target)
        super().__init__(f"&{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self._key


def numba_type(annotation: Any, outermost: bool = True) -> Any:
    if hasattr(annotation, "_fields"):
        members = [numba_type(hint, False) for hint in get_type_hints(annotation, include_extras=True).values()]
        whole = types.BaseTuple.from_types(members, annotation)
        return _Reference(whole) if outermost else whole
    scalars = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.void}
    return annotation.__metadata__[0] if hasattr(annotation, "__metadata__") else scalars[annotation]


def layout(kind: Any) -> str:
    """A type written out in full. numba's own name for a named tuple leaves out the names of its members."""
    if isinstance(kind, _Reference):
        return "&" + layout(kind.target)
    if isinstance(kind, types.BaseNamedTuple):
        members = ", ".join(f"{name}: {layout(member)}" for name, member in zip(kind.fields, kind, strict=True))
        return f"{kind.instance_class.__module__}.{kind.instance_class.__qualname__}({members})"
    return str(kind)


def _by_value(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_by_value(member) for member in value], type(value))
    return numba.typeof(value)


# One object for each list of types that has occurred, since a long list is slow to hash.
_tokens: dict[Any, object] = {}


class _KnowsItsTypes:
    """numba takes twenty microseconds to go through the members of a time step. They never change, so once will do."""

    @functools.cached_property
    def member_types(self) -> object:
        return _tokens.setdefault((type(self), types_of(self)), object())

    def __getstate__(self) -> None:
        """The arrays of a copy may be of other types, such as read-only ones."""


def by_reference(named_tuple: T) -> T:
    """Class decorator for a named tuple that Python hands to compiled code."""
    names = {name: getattr(named_tuple, name) for name in ("__module__", "__qualname__", "__doc__")}
    extended: Any = type(named_tuple.__name__, (named_tuple, _KnowsItsTypes), names)
    typeof_impl.register(extended)(lambda value, _: _Reference(_by_value(value)))
    return extended


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return type(value), value.dtype, value.ndim, value.flags.num
    if isinstance(value, _KnowsItsTypes):
        return value.member_types
    if isinstance(value, tuple):
        return type(value), types_of(value)
    return type(value)


def types_of(values: Any) -> Any:
    """Equal for two lists of values only if compiled code can read them alike."""
    return tuple(map(_kind, values))


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


def _unbox_into(c: Any, kind: Any, value: Any, place: Any) -> None:
    """Write a Python object to this place. The dispatcher has checked its type, so nothing can fail."""
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            item = c.pyapi.tuple_getitem(value, index)
            _unbox_into(c, member, item, cgutils.gep_inbounds(c.builder, place, 0, index))
    elif isinstance(kind, types.Array):
        c.pyapi.numba_array_adaptor(value, c.builder.bitcast(place, cgutils.voidptr_t))
    elif kind == types.int64:
        c.builder.store(c.pyapi.long_as_longlong(value), place)
    else:
        c.builder.store(c.unbox(kind, value).value, place)


@unbox(_Reference)
def _unbox(kind: _Reference, value: Any, c: Any) -> Any:
    """The tuple lives on the stack for the length of the call from Python.

    It is filled in place. numba's own way builds it as one value, which takes longer to compile than most loops.
    """
    place = cgutils.alloca_once(c.builder, c.context.get_value_type(kind.target))
    _unbox_into(c, kind.target, value, place)
    return NativeValue(place, is_error=c.pyapi.c_api_error())


@infer_getattr
class _Members(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        member = dict(zip(kind.target.fields, kind.target, strict=True)).get(name)
        return _Reference(member) if isinstance(member, types.BaseNamedTuple) else member


@lower_getattr_generic(_Reference)
def _member(_context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    place = cgutils.gep_inbounds(builder, pointer, 0, index)
    return place if isinstance(kind.target[index], types.BaseNamedTuple) else builder.load(place)
