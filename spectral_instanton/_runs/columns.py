"""Numbers in text columns, as NumPy, pandas, R, MATLAB, Fortran and spreadsheets write them."""

import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .inputs import read_text
from .numerals import COMMA, POINT, decimal_mark, number
from .variables import Data

# A spreadsheet's error value, in any language, which would otherwise pass for a comment.
_ERROR_CELL = re.compile(r"""(?:^|[\s,;"])(#[¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý/0-9_.]*[!?]|#N/[ADB]|#NV|#{3,}(?=[,;\t]\s*-?\d))""")
# What is meant as a number, even if it cannot be read as one. A line with such a cell is no title.
_MEANT_AS_NUMBER = re.compile(r"[-+−–‐‑(<>~≈$€£=\[]*([.,]?\d[\d\W_edqji]*|\d+[.,]\d+\D*)", re.IGNORECASE)
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|\*{4,}", re.IGNORECASE)
_WORDS = re.compile(r"[^\W\d][\w ]*")
# Marks of zero width and the fences of Markdown come along when text is copied or files are joined.
_IGNORED = re.compile(r"[\u200b-\u200f\u202a-\u202e\u2060\ufeff\x1a]|^```.*", re.MULTILINE)
# East Asian keyboards type ASCII in forms of full width.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_THOUSANDS_SPACE = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([\xa0\u2009\u202f]\d{3})+(?!\d)")
_INDEX_TITLES = ("", "index", "unnamed: 0")

Rows = dict[int, list[str]]


def _lines(path: Path) -> tuple[dict[int, str], str, list[int]]:
    """Those with content by their numbers, the last comment before them, and the numbers of the empty lines."""
    lines: dict[int, str] = {}
    comment = ""
    empty = []
    text = _IGNORED.sub("", read_text(path, any_code_page=True).translate(_NARROW))
    for line, whole in enumerate(text.split("\n"), 1):
        if error := _ERROR_CELL.search(whole):
            before = whole[: error.start(1)]
            after = whole[error.end(1) :]
            if "#" not in before and not re.match(r"\s+[^\W\d]", after):
                raise InputError(f"{path}, line {line}: the cell {error[1]} holds an error, not a number")
        content, *remark = re.split(r"#|^\s*[%!]", whole, maxsplit=1)
        if re.search(r'[^\s,;"]', content):
            lines[line] = content.strip(" ")
        elif not remark:
            empty.append(line)
        elif not lines:
            comment = remark[0]
    return lines, comment, empty


def _separator(lines: list[str]) -> str | None:
    """Judged on the last lines, since titles may hold anything. None stands for spaces."""
    sample = re.sub(r'"[^"\n]*"', "0", "\n".join(lines[-50:][-max(1, len(lines) // 2) :]))
    for mark in ";\t|":
        if mark in sample:
            return mark
    return "," if "," in sample and not re.search(r"\d[^\S\n]+[-+−.\d]", sample) else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif " " in line.strip():
        # Beside ordinary spaces, one that does not break sets thousands apart if it stands where that would.
        cells = _THOUSANDS_SPACE.sub(lambda found: "".join(found[0].split()), line).split()
    else:
        cells = line.split()
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _take_header(rows: Rows, separator: str | None) -> list[str]:
    """Remove the lines above the numbers, and give the last of them."""
    header: list[str] = []
    for line, cells in list(rows.items()):
        numbers = [cell for cell in cells if _MEANT_AS_NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell)]
        # pandas writes ",0,1" above columns that have no names.
        has_index = len(cells) > 1 and not cells[0] and separator in (",", ";", "\t") and not header
        if numbers and not (has_index and all(cell.isdigit() for cell in numbers)):
            break
        header = rows.pop(line)
    return header


def _without_remarks(header: list[str], rows: Rows) -> tuple[list[str], Rows]:
    """A titled column of words alone is a remark."""

    def is_remark(cell: str) -> bool:
        return bool(_WORDS.fullmatch(cell)) and not _NO_VALUE.fullmatch(cell)

    if len(header) <= 2 or any(len(cells) != len(header) for cells in rows.values()):
        return header, rows
    kept = [i for i in range(len(header)) if not all(is_remark(cells[i]) for cells in rows.values())]
    return [header[i] for i in kept], {line: [cells[i] for i in kept] for line, cells in rows.items()}


def _unreadable(place: str, text: str, cells: list[str], width: int, mark: str) -> InputError:
    cause = f"the table has {width} columns, and this line fills {len(cells)}"
    for cell in cells:
        if not math.isfinite(number(cell, mark)):
            cause = f"{cell!r:.40} is no finite number" if cell else "a cell is empty"
            break
    unusual = [unicodedata.name(letter, "").lower() for letter in text if not (letter.isascii() or letter.isalpha())]
    hint = f". It holds a {unusual[0]}" if unusual and unusual[0] else ""
    return InputError(f"{place}: cannot read {text!r:.80}: {cause}{hint}")


def read_columns(path: Path) -> Data:
    """Any lines of titles may stand above the numbers."""
    lines, comment, empty = _lines(path)
    if not lines:
        raise InputError(f"{path} is empty" + ", but for comments" * bool(comment))
    separator = _separator(list(lines.values()))
    rows = {line: _cells(text, separator) for line, text in lines.items()}
    header = _take_header(rows, separator)
    if not rows:
        raise InputError(f"{path} holds no numbers")
    if separator == "," and len(header) == 1 and all(re.fullmatch(r"-?\d+(,\d+(e.*)?)?", lines[n], re.I) for n in rows):
        # A single title shows that these commas are decimal ones.
        rows = {line: [lines[line]] for line in rows}
        separator = None
    if separator == "\t" and not header:
        rows = {line: [cell for cell in cells if cell] for line, cells in rows.items()}
    if separator:
        header, rows = _without_remarks(header, rows)

    # Semicolons are used where the comma is the decimal mark.
    mark, doubts = decimal_mark(str(path), rows, likely=COMMA if separator == ";" else None)
    first, *later = rows.values()
    titles = header
    if separator and len(header) == len(first) - 1 > 0:
        # With names for the rows, R writes one title fewer.
        titles = ["", *header]
    width = max(len(first), len(titles) if separator else 0)
    values = []
    for line, cells in rows.items():
        values.append([number(cell, mark) for cell in cells])
        if len(cells) != width or not all(map(math.isfinite, values[-1])):
            raise _unreadable(f"{path}, line {line}", lines[line], cells, width, mark)

    data = Data(np.array(values), remarks=["decimal commas"] * (mark != POINT), doubts=doubts)
    first_line = min(rows)
    last_line = max(rows)
    if width == 1 and 0 < len(holes := [line for line in empty if first_line < line < last_line]) < len(later):
        data.doubts.append(f"line {holes[0]} is empty, and is passed over. Is a value missing there?")
    if len(titles := titles or _cells(comment, separator)) == width:
        data.titles = [title.lower() for title in titles]
    if data.titles and width > 1 and data.titles[0] in _INDEX_TITLES and is_index(data.values[:, 0]):
        data.values = without_index(data, data.values)
    has_decimals = bool(later) and all(re.search("[.,eE]", cell) for cells in later for cell in cells)
    data.numbered = has_decimals and not header and first == list(map(str, range(width)))
    return data


def is_index(column: Array) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def without_index(data: Data, table: Array) -> Array:
    data.remarks.append("without its index column")
    data.titles = data.titles[1:]
    return table[:, 1:]
