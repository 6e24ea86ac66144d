"""Reading the files that users write: text in any usual encoding, and Python definitions."""

import codecs
import hashlib
import re
import sys
import tomllib
import traceback
import types
from pathlib import Path
from typing import Any

import cloudpickle

from .._core.errors import InputError

_MAX_BYTES = 2**28
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_REFERENCE = re.compile(
    r"(?P<file>.+?\.(?:py|h5|hdf5|hdf|he5|nc|nc4|cdf|npz|mat))(?::(?P<member>[^:]*))?", re.IGNORECASE | re.DOTALL
)


def user_path(text: str | Path) -> Path:
    try:
        if "\0" in str(text):
            raise RuntimeError("it holds a null character")
        return Path(text).expanduser().absolute()
    except RuntimeError as error:
        raise InputError(f"cannot use the path {str(text)!r}: {error}") from None


def read_text(path: Path, any_code_page: bool = False) -> str:
    """All legacy code pages spell numbers alike, so for a table of them `any_code_page` will do."""
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {_MAX_BYTES >> 20} MiB for text: use .npy or HDF5")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    try:
        text = raw.decode(next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), unmarked))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        if not any_code_page or b"\0" in raw:
            raise InputError(f"{path}, line {line}: this is neither UTF-8 nor UTF-16. Save the file as UTF-8") from None
        text = raw.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = " Use plain quotes, minus signs and spaces." if not line.split("#")[0].isascii() else ""
        raise InputError(f"{path} is not valid TOML: {error}" + f": {line!r:.120}." * bool(line) + hint) from None


def split_reference(reference: str) -> tuple[str, str]:
    """ "file.py:function" or "file.h5:dataset" as its two parts; any other path has no second part."""
    match = _REFERENCE.fullmatch(reference)
    return (match["file"], match["member"] or "") if match else (reference, "")


def is_python(reference: Any) -> bool:
    return isinstance(reference, str) and split_reference(reference)[0].lower().endswith(".py")


def user_failure(path: Path, error: BaseException) -> InputError:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    where = f", line {lines[-1]}" if lines else ""
    return InputError(f"{path}{where}: {type(error).__name__}: {error}")


def load_definition(reference: str) -> Any:
    """The object that "file.py:name" names. This runs the file, as an import would."""
    name, member = split_reference(reference)
    path = Path(name)
    source = read_text(path)
    key = "_spectral_instanton_user_" + hashlib.sha256((name + source).encode()).hexdigest()[:16]
    if key not in sys.modules:
        # Compiled from the text just read: a cached .pyc could be older than the file that we fingerprint.
        module = sys.modules[key] = types.ModuleType(key)
        module.__file__ = name
        cloudpickle.register_pickle_by_value(module)  # no other process could import it
        sys.path.insert(0, str(path.parent))
        try:
            exec(compile(source, name, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[key]
            raise user_failure(path, error) from None
        finally:
            sys.path.remove(str(path.parent))
    if not member.isidentifier() or not hasattr(sys.modules[key], member):
        raise InputError(f"{path} defines no {member!r}: write {path.name}:name, with the name of a function in it")
    return getattr(sys.modules[key], member)
