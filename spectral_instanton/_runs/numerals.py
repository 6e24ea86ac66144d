"""Numbers as text, with a decimal point or a decimal comma, and perhaps with their thousands set apart."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from .._core.errors import InputError

POINT = "."
COMMA = ","
_OTHER = {POINT: COMMA, COMMA: POINT}
_NAMES = {POINT: "point", COMMA: "comma"}
# Word processors and web pages put dashes in place of a minus sign. Fortran writes D or Q in place of E.
_PLAIN = str.maketrans("−–‐‑DdQqE", "----eeeee")
# These can only set thousands apart: spaces of any width, and the Swiss apostrophe.
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d*)?")
# Fortran leaves out the E before three digits.
_BARE_EXPONENT = re.compile(r"([.,]\d+)([-+]\d{3})$")


def _is_grouped(text: str, mark: str) -> bool:
    """Whether `mark` may set thousands apart. In India the later groups have two digits."""
    group = re.escape(mark)
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d\d)*({group}\d{{3}})+([{_OTHER[mark]}]\d*)?", text))


def number(cell: str, decimal_mark: str) -> float:
    """NaN if it is none."""
    text = cell.translate(_PLAIN)
    other = _OTHER[decimal_mark]
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    elif other in text and _is_grouped(text, other):
        text = text.replace(other, "")
    if other in text or "_" in text:
        return math.nan
    try:
        return float(_BARE_EXPONENT.sub(r"\1e\2", text).replace(COMMA, POINT))
    except ValueError:
        return math.nan


class _Cell(NamedTuple):
    line: int
    text: str


def decimal_mark(label: str, rows: Mapping[int, list[str]], likely: str | None) -> tuple[str, list[str]]:
    """The one mark of all cells in these numbered rows, and a doubt if it had to be guessed.

    1,250 can be read in two ways, so other cells must decide. `likely` is the mark that the file's form suggests.
    """
    if likely != COMMA and not any(COMMA in cell for cells in rows.values() for cell in cells):
        return POINT, []
    only: dict[str, list[_Cell]] = {POINT: [], COMMA: []}
    either = []
    for line, cells in rows.items():
        for text in cells:
            marks = [mark for mark in only if math.isfinite(number(text, mark))]
            if len(marks) == 1:
                only[marks[0]].append(_Cell(line, text))
            elif marks and (POINT in text or COMMA in text):
                either.append(_Cell(line, text))
    mark = max(only, key=lambda mark: len(only[mark]))
    other = _OTHER[mark]
    if only[other]:
        odd = only[other][0]
        usual = only[mark][0]
        raise InputError(
            f"{label}, line {odd.line}: {odd.text} has a decimal {_NAMES[other]}, but {usual.text} in line "
            f"{usual.line} has a decimal {_NAMES[mark]}. Use one kind of decimal mark throughout"
        )
    doubts = []
    if not only[mark] and either and likely:
        mark = COMMA if COMMA in either[0].text else POINT
        doubts.append(f"{either[0].text} in line {either[0].line} is taken to have a decimal {_NAMES[mark]}")
    # Only a cell such as 1,250.5 shows that the writer sets thousands apart.
    groups = any(_OTHER[mark] in cell.text for cell in only[mark])
    if not groups and (unclear := [cell for cell in either if _OTHER[mark] in cell.text]):
        line, text = unclear[0]
        low, high = sorted(number(text, mark) for mark in only)
        raise InputError(
            f"{label}, line {line}: {text} may mean {low:g} or {high:g}. Write numbers with a decimal point, and "
            "without a mark between the thousands"
        )
    return mark, doubts
