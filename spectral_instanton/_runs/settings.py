"""From a run file and `--set` to complete, checked settings."""

import copy
import difflib
import functools
import os
import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .._core import checks
from .._core.errors import InputError
from .inputs import is_python, read_toml, split_reference, user_path
from .schema import NOT_FOR_TRANSITIONS, OPEN_SECTIONS, OPTIONAL_SECTIONS, REQUIRED, SCHEMA, Key

Settings = dict[str, dict[str, Any]]
RUN_FILE = "run.toml"
NAMED_SPECTRA = ("mexican-hat", "flat")
# No expression starts with these, or ends in an extension.
_LIKE_A_PATH = re.compile(r"^(/|~|\.\.?/)|\.(?![eE]\d)[A-Za-z]\w*$")


def run_file(path: str | Path) -> Path:
    given = user_path(path)
    return given / RUN_FILE if given.is_dir() else given


def spelling_in(known: Iterable[str], key: str) -> str:
    """How `known` spells this key, if at all. Single letters keep their case: a model may have both t and T."""
    try:
        return checks.choice("key", key, known) if len(key) > 1 else key
    except InputError:
        return key


def respelled(what: str, table: dict[str, Any], known: Iterable[str], strict: bool = True) -> dict[str, Any]:
    """The table under the proper spelling of its keys. Unless `strict`, unknown ones stay as they are."""
    result = {}
    options = list(known)
    for key, value in table.items():
        name = checks.choice(what, key, options) if strict else spelling_in(options, key)
        if name in result:
            raise InputError(f"the {what} {name!r} is given twice, in different spellings")
        result[name] = value
    return result


def own_noises(forcing: dict[str, Any]) -> list[str]:
    """The noises that have a table of their own, such as [forcing.eta2]."""
    return [key for key, value in forcing.items() if key.startswith("eta") and isinstance(value, dict)]


def require_own_section(section: str, key: str) -> None:
    """Refuse a key that is unknown here, if it is known elsewhere."""
    if f"{key}s" in SCHEMA.get(section, ()):
        return  # more likely a slip for this section's own key, which the caller suggests
    known = {name: list(keys) for name, keys in SCHEMA.items() if name not in (section, "random_initial")}
    for name, more in (
        ("model", ["equations", "points", "parameters", "dimension"]),
        ("observable", ["expression", "at"]),
    ):
        known.get(name, []).extend(more)
    if homes := [f"[{name}]" for name, keys in known.items() if spelling_in(keys, key) in keys]:
        raise InputError(f"the key {key!r} belongs in {' or '.join(homes)}, not in [{section}]")


def _sections(raw: dict[str, Any]) -> Settings:
    sections = respelled("section", raw, [*SCHEMA, "study"])
    for name, table in sections.items():
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a section, written [{name}], not {table!r}")
        keys = [*SCHEMA.get(name, ("mode", "vary")), *(own_noises(table) if name == "forcing" else ())]
        for key in table if name not in OPEN_SECTIONS else ():
            if spelling_in(keys, key) not in keys:
                require_own_section(name, key)
        sections[name] = respelled(f"key in [{name}]", table, keys, name not in OPEN_SECTIONS)
    return sections


def with_value(raw: Settings, dotted: str, value: Any) -> Settings:
    """A copy with one value set, where `dotted` is section.key or deeper."""
    *parents, last = parts = [part.strip() for part in dotted.split(".", 2)]
    if len(parts) < 2 or not all(parts):
        raise InputError(f"{dotted!r} must have the form section.key")
    result = table = copy.deepcopy(raw)
    for part in parents:
        name = spelling_in(table, part)
        if checks.is_auto(table.get(name)):
            del table[name]
        if not isinstance(table.setdefault(name, {}), dict):
            raise InputError(f"cannot set {dotted}: {name} is no table")
        table = table[name]
    table[spelling_in(table, last)] = value
    return _sections(result)


def read_settings(path: Path, assignments: Iterable[str] = ()) -> Settings:
    """The file as written, with each `section.key=VALUE` applied. A VALUE that is no TOML is text."""
    raw = _sections(read_toml(path))
    for assignment in assignments:
        dotted, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set needs section.key=VALUE, not {assignment!r}")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = {"true": True, "false": False}.get(text.strip().lower(), text.strip())
        raw = with_value(raw, dotted, value)
    return raw


def with_files(section: str, table: dict[str, Any], change: Callable[[str, str], Any]) -> dict[str, Any]:
    """A copy in which `change` has seen, with its key, each text that may name a file."""

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: changed(key, part) for name, part in value.items()}
        if isinstance(value, list):
            return [changed(key, part) for part in value]
        return change(key, value) if isinstance(value, str) else value

    keys = [name for name, key in SCHEMA[section].items() if key.file]
    keys += ["parameters"] * (section == "model" and "name" not in table)
    own = own_noises(table) if section == "forcing" else []
    return (
        table
        | {key: changed("initial" if section == "transition" else key, table[key]) for key in keys if key in table}
        | {key: with_files(section, table[key], change) for key in own}
    )


def is_file(value: Any) -> bool:
    """In resolved settings, where paths are absolute."""
    return isinstance(value, str) and os.path.isabs(value)


def _anchored(directory: Path, key: str, text: str) -> str:
    """A path from the run file's directory. Names and expressions stay as they are."""
    name, member = split_reference(text)
    if key == "name" and not is_python(text):
        return text
    like_a_path = _LIKE_A_PATH.search(name) or (text not in NAMED_SPECTRA and os.path.isfile(directory / name))
    if key in ("initial", "spectrum", "parameters") and not like_a_path:
        return text
    path = user_path(name) if name.startswith("~") else user_path(directory / name)
    return f"{path}:{member}" if member else str(path)


def _checked(where: str, given: dict[str, Any], keys: dict[str, Key]) -> dict[str, Any]:
    table = dict(given)
    for name, key in keys.items():
        if name in table:
            table[name] = key.check(f"{where}.{name}", table[name])
        elif key.default is REQUIRED:
            raise InputError(f"{where}.{name} is missing: give {key.meaning}")
        elif key.default is not None:
            table[name] = copy.copy(key.default)
    return table


def resolve(raw: Settings, directory: Path) -> Settings:
    """Check every known key, fill in defaults, and make paths absolute from the run file's directory."""
    settings: Settings = {}
    unused = NOT_FOR_TRANSITIONS if "transition" in raw else ()
    for name in {*raw, *(f"{section}.{key}" for section in raw for key in raw[section])}.intersection(unused):
        raise InputError(
            f"{name} does not apply to a [transition], which goes from its start to its end and chooses its own times"
        )
    for section, keys in SCHEMA.items():
        if (section in OPTIONAL_SECTIONS and section not in raw) or section in unused:
            continue
        keys = {name: key for name, key in keys.items() if f"{section}.{name}" not in unused}
        table = _checked(section, raw.get(section, {}), keys)
        if section in OPEN_SECTIONS and "name" not in table:
            text = OPEN_SECTIONS[section]
            if text not in (table := respelled(f"key in [{section}]", table, [text], strict=False)):
                for key in table:
                    if close := difflib.get_close_matches(key, ["name", text], n=1):
                        raise InputError(f"unknown key in [{section}] {key!r}. Did you mean {close[0]!r}?")
                raise InputError(f"{section}.name is missing: give {keys['name'].meaning}")
        for noise in own_noises(table) if section == "forcing" else ():
            where = f"forcing.{noise}"
            table[noise] = _checked(where, respelled(f"key in [{where}]", table[noise], keys), keys)
        settings[section] = with_files(section, table, functools.partial(_anchored, directory))
    return settings
