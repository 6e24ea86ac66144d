"""A description of a function and of all that it uses from this package, by which its machine code is found again.

It is taken from the objects in memory and not from their files. So it holds no path and no time, a new comment does not
change it, and it stays true if a file is edited while the program runs.
"""

import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]


@functools.cache
def global_names(code: types.CodeType) -> tuple[str, ...]:
    """The global variables that code reads, also in the functions and comprehensions inside it."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += global_names(constant)
    return tuple(dict.fromkeys(names))


def _is_ours(thing: Any) -> bool:
    name = thing.__name__ if inspect.ismodule(thing) else thing.__module__
    return str(name).partition(".")[0] == _PACKAGE


def _attribute_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _attribute_names(constant)


def _function_parts(function: Any) -> list[Any]:
    code = function.__code__
    scope = function.__globals__
    parts = [code, function.__defaults__, function.__kwdefaults__]
    parts += [cell.cell_contents for cell in function.__closure__ or ()]
    for name in global_names(code):
        value = scope.get(name)
        if inspect.ismodule(value) and _is_ours(value):
            value = {member: vars(value)[member] for member in _attribute_names(code) if member in vars(value)}
        parts.append(value)
    return parts


def _class_parts(kind: type) -> list[Any]:
    # Python records these in a class, and they have no part in what it does.
    records = ("__doc__", "__firstlineno__", "__slotnames__", "__annotations__", "__dataclass_fields__", "_abc_impl")
    return [kind.__bases__, {name: member for name, member in vars(kind).items() if name not in records}]


def _content(thing: Any, is_root: bool) -> tuple[str, list[Any]]:
    """A text that describes the thing itself, and the other things that it is made of."""
    if thing is None or isinstance(thing, bool | int | float | complex | str | bytes | np.generic):
        return repr(thing), []
    if isinstance(thing, tuple | list):
        return "sequence", list(thing)
    if isinstance(thing, set | frozenset):
        return "set", sorted(thing, key=repr)
    if isinstance(thing, Mapping):
        return "mapping", [*thing.keys(), *thing.values()]
    if isinstance(thing, np.ndarray):
        return repr((thing.dtype, thing.shape, thing.tobytes())), []
    if isinstance(thing, types.CodeType):
        layout = (thing.co_argcount, thing.co_kwonlyargcount, thing.co_varnames, thing.co_names)
        return repr((thing.co_code, thing.co_exceptiontable, layout)), list(thing.co_consts)
    if inspect.ismodule(thing):
        return thing.__name__, []
    if inspect.isfunction(thing) or inspect.isclass(thing):
        name = f"{thing.__module__}.{thing.__qualname__}"
        if not (is_root or _is_ours(thing)):
            return name, []
        return name, _class_parts(thing) if inspect.isclass(thing) else _function_parts(thing)
    if isinstance(thing, functools.partial):
        return "partial", [thing.func, thing.args, thing.keywords]
    # numba's intrinsics, cached functions, static methods and properties wrap a function.
    for wrapped in ("_defn", "__wrapped__", "fget", "func"):
        if inspect.isfunction(function := getattr(thing, wrapped, None)):
            return wrapped, [function]
    # A text that holds an address matches in no other process, which costs a compilation and is never wrong.
    return repr(thing), []


def fingerprint(root: Any, stand_ins: Mapping[Any, str]) -> str:
    """A hash of a function's instructions, and of the constants, functions and classes that they lead to.

    A function in `stand_ins` counts by its text there alone.
    """
    digest = hashlib.sha256()
    seen: dict[Any, int] = {}
    pending = [root]
    while pending:
        thing = pending.pop()
        is_named = inspect.isfunction(thing) or inspect.isclass(thing)
        parts: list[Any] = []
        if is_named and thing in seen:
            text = f"as number {seen[thing]}"
        elif is_named and thing is not root and thing in stand_ins:
            text = stand_ins[thing]
        else:
            text, parts = _content(thing, is_root=thing is root)
            if is_named:
                seen[thing] = len(seen)
        digest.update(repr((text, len(parts))).encode())
        pending += parts
    return digest.hexdigest()
