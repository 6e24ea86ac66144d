"""Values as plain data, for checkpoints and for other ranks. Nothing is pickled.

A value becomes a flat table. Its arrays are entries of their own, and the rest is a tree that JSON can hold, which
refers to them. Dataclasses and named tuples take part if they are marked `storable`. A level is reduced to its layout,
and made again from any other level of the same problem.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np

from .monitor import Monitor, State
from .parallel import Team

T = TypeVar("T")
_TYPES: dict[str, type] = {}


class Layouts(Protocol):
    """A level: see `_dynamics.level`."""

    def layout(self) -> dict[str, Any]: ...

    def with_layout(self, layout: Mapping[str, Any]) -> Any: ...


class Layout(dict[str, Any]):
    """Stands for a level of which only the layout is known."""


def storable(kind: type[T]) -> type[T]:
    """The names of the class and of its fields become part of the format."""
    _TYPES[kind.__name__] = kind
    return kind


def _fields_of(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(value._asdict())


def encode(value: Any) -> State:
    arrays: dict[str, Any] = {}

    def tree(part: Any) -> Any:
        if part is None or isinstance(part, str | bool | int):
            return part
        if isinstance(part, float | np.generic):
            return part.item() if isinstance(part, np.generic) else part
        if isinstance(part, np.ndarray):
            name = f"array {len(arrays)}"
            arrays[name] = part
            return {"type": "array", "of": name}
        if _TYPES.get(type(part).__name__) is type(part):
            return {"type": type(part).__name__, "of": trees(_fields_of(part))}
        if isinstance(part, Layout) or hasattr(part, "with_layout"):
            return {"type": "level", "of": trees(part if isinstance(part, Layout) else part.layout())}
        if type(part) is dict:
            return {"type": "dict", "of": trees(part)}
        if type(part) is tuple:
            return {"type": "tuple", "of": [tree(item) for item in part]}
        if type(part) is list:
            return [tree(item) for item in part]
        raise TypeError(f"{type(part).__name__} is not storable")

    def trees(parts: Mapping[str, Any]) -> dict[str, Any]:
        return {name: tree(part) for name, part in parts.items()}

    whole = tree(value)
    return {"tree": whole} | arrays


def decode(state: State, level: Layouts | None = None) -> Any:
    def value(tree: Any) -> Any:
        if isinstance(tree, list):
            return [value(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if tree["type"] == "array":
            return state[tree["of"]]
        if tree["type"] == "tuple":
            return tuple(value(item) for item in tree["of"])
        parts = {name: value(part) for name, part in tree["of"].items()}
        if tree["type"] == "level":
            assert level is not None
            return level.with_layout(parts)
        return parts if tree["type"] == "dict" else _TYPES[tree["type"]](**parts)

    return value(state["tree"])


def cached(monitor: Monitor, key: str, work: Callable[[], T], level: Layouts | None = None) -> T:
    """The result of `work`, unless an interrupted run had finished it. Work under way may keep its own state there."""
    saved = monitor.recall(key)
    if saved is not None and "tree" in saved:
        return decode(saved, level)
    result = work()
    if monitor.keeps_state:
        monitor.hold(key, encode(result))
    return result


def shared(team: Team, value: T | None, level: Layouts | None = None, root: int = 0) -> T:
    """The root's value, bit for bit the same on every rank. Its arrays travel as buffers."""
    if team.size == 1:
        assert value is not None
        return value
    state = encode(value) if team.rank == root else {}
    tree, names = team.broadcast((state.get("tree"), [name for name in state if name != "tree"]), root)
    arrays = {name: team.broadcast_array(state.get(name), root) for name in names}
    return decode({"tree": tree} | arrays, level)
