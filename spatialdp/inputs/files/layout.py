"""Find the header and the rows of data among a file's lines."""

import re
import unicodedata
import warnings
from typing import Any, TypeAlias

import pandas as pd

from spatialdp.errors import InputError, InputWarning, listing
from spatialdp.inputs.files.declared import Declared
from spatialdp.inputs.marks import is_mark

Lines: TypeAlias = list[tuple[int, list[Any]]]
"""Each line's number in the file, and its cells. An empty cell is `""`."""

_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
CENSUS_KEYS = ("GEO_ID", "GEO.id")
_INVISIBLE = re.compile("[\u200b\ufeff\u200e\u200f]")


def arrange(lines: Lines, declared: Declared) -> pd.DataFrame:
    """The table's cells, still untyped, indexed by line. Says which lines with text it left out."""
    lines = [(number, [_tidy(cell) for cell in cells]) for number, cells in lines]
    lines = [(number, cells) for number, cells in lines if _filled(cells)]
    if len(lines) < 2:
        raise InputError("It has no rows of data under a header.")
    top = _header_position(lines)
    (header_line, header), body = lines[top], lines[top + 1 :]
    if all(_is_number(cell) or cell == "" for cell in header):
        raise InputError(f"Line {header_line} holds only numbers. Add a row of column names.")
    labels = body[:1] if _starts_with_labels(header, body, declared) else []
    body = body[len(labels) :]
    end = _end_of_data(header, body)
    repeats = [line for line in body[:end] if line[1] == header]
    if skipped := lines[:top] + labels + repeats + body[end:]:
        shown = [f"{number}: {_filled(cells)[0]!s:.40}" for number, cells in skipped]
        message = f"Left out lines that are titles, labels, notes or totals: {listing(shown)}."
        warnings.warn(message, InputWarning, stacklevel=4)
    body = [line for line in body[:end] if line[1] != header]
    frame = _frame(header_line, header, body)
    return frame.mask(frame.map(declared.matches), "") if declared.texts else frame


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        if _NUMBER.fullmatch(narrow := unicodedata.normalize("NFKC", cell)) and cell[0] >= "\uff00":
            cell = narrow  # Full-width digits.
        cell = re.sub(
            "[\u00a0\u202f\u2009]", " ", _INVISIBLE.sub("", unicodedata.normalize("NFC", cell))
        )
    return cell.strip()


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, int | float)


def _header_position(lines: Lines) -> int:
    """The first line that is as full as the data, unless that is data under a fair header."""
    counts = [len(_filled(cells)) for _, cells in lines[:200]]
    usual = sorted(counts)[len(counts) * 3 // 4]
    first = next(i for i, count in enumerate(counts) if count >= usual)
    for i in range(first, -1, -1):
        if counts[i] > usual / 2 and not any(map(_is_number, lines[i][1])):
            return i
    return next(i for i, count in enumerate(counts) if count > usual / 2)


def _starts_with_labels(header: list[Any], body: Lines, declared: Declared) -> bool:
    """Whether a second header, of descriptions or units, stands over the columns of numbers."""
    if len(body) < 2:
        return False

    def is_word(cell: Any) -> bool:
        if not isinstance(cell, str) or is_mark(cell) or declared.matches(cell):
            return False
        return not re.match(r"[<>≤≥~$€£(−+\- ]*[.,]?\d", cell)

    first, rest = body[0][1], [cells for _, cells in body[1:200]]
    for name, cell in zip(header, first, strict=False):
        if name in CENSUS_KEYS and cell in ("Geography", "id", "Id"):
            return True
    labels = []
    for i, cell in enumerate(first):
        below = [cells[i] for cells in rest if i < len(cells)]
        if cell != "" and any(map(_is_number, below)) and not any(map(is_word, below)):
            labels.append(cell)
    # A row of data may have one unknown mark in every column, but hardly a different one in each.
    return len(rest) > 2 and len(set(labels)) > 1 and all(map(is_word, labels))


def _end_of_data(header: list[Any], body: Lines) -> int:
    """Notes and a total may follow the data."""
    end, wide = len(body), len(_filled(header)) > 1
    while end > 1 and wide:
        (number, cells), (previous, _) = body[end - 1], body[end - 2]
        first, *others = _filled(cells)
        apart = number > previous + 1 or len(cells) < len(header) or ": " in str(first)
        note = not others and apart and isinstance(first, str) and " " in first
        if not note and not _TOTAL.fullmatch(str(first)):
            break
        end -= 1
    return end


def _frame(header_line: int, header: list[Any], body: Lines) -> pd.DataFrame:
    if not body:
        raise InputError(f"It has no rows of data under the header on line {header_line}.")
    named = max(i for i, name in enumerate(header) if name != "") + 1
    for number, cells in body:
        if _filled(cells[len(header) :]) or len(cells) < named:
            raise InputError(
                f"Line {number} has {len(cells)} cells, but the header on line {header_line} has "
                f"{len(header)}. Look there for a missing cell, or a separator outside quotes."
            )
    width = len(header)
    rows = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    frame = pd.DataFrame(rows, index=[number for number, _ in body], dtype=object)
    frame = frame[[i for i in range(width) if header[i] != "" or (frame[i] != "").any()]]
    frame.columns = pd.Index([" ".join(str(header[i]).split()) or f"column_{i + 1}" for i in frame])
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"Line {header_line} names two columns {repeated}. Rename one.")
    return frame
