"""Find the header and the rows of data among a file's lines."""

import re
import string
import unicodedata
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from spatialdp._types import Array
from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs.files.declared import Declared
from spatialdp.inputs.files.limits import check_size
from spatialdp.inputs.marks import is_mark

TEXT = pd.StringDtype("pyarrow")
STORED = "\0"
"""Starts the text of a fraction, date or the like that a workbook holds as a value."""
CENSUS_KEYS = ("GEO_ID", "GEO.id")

_NUMBER = re.compile(r"\0?[-+−]?[\d.,' ]*\d([eE][-+]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d([-–/]\d+)?")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt):?")
_SUBTOTAL = r"(?i:.*\b((sub)?tota(l|ls|le|ux|al)|(zwischen)?summe|(ins)?gesamt)\b)|All( [a-z]|$)"
_NOTES = re.compile(r"(?i)[-_=*]{3,}$|\W*(sources?|(foot)?notes?|quellen?|fuente)\b.*:")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff\u200e\u200f"))
_INVISIBLE |= dict.fromkeys(map(ord, "\u00a0\u202f\u2009"), " ")


class Sheet(NamedTuple):
    cells: pd.DataFrame
    widths: pd.Series
    """The text by line number, and how many cells each line was written with."""
    separator: str | None
    stored: Mapping[str, Any] = {}

    @classmethod
    def of_lines(cls, lines: dict[int, list[str]], separator: str | None) -> "Sheet":
        widths = pd.Series(list(map(len, lines.values())), list(lines), int)
        for cells in lines.values():
            while cells and not cells[-1]:
                cells.pop()
        check_size(cells=len(lines) * max(map(len, lines.values()), default=0))
        columns = dict(enumerate(zip_longest(*lines.values(), fillvalue="")))
        return cls(pd.DataFrame(columns, widths.index, dtype=TEXT), widths, separator)


def arrange(sheet: Sheet, declared: Declared) -> pd.DataFrame:
    """The table's cells as text, indexed by line. Says which lines with text it left out."""
    cells, widths = sheet.cells.apply(_tidy), sheet.widths
    filled = (cells != "").to_numpy(bool)
    cells = cells.loc[:, filled.any(axis=0)]
    cells = cells if (used := filled.any(axis=1)).all() else cells[used]
    if len(cells) < 2:
        raise InputError("It has no rows of data under a header.")
    head = cells[:200].to_numpy().tolist()
    top = _header_position(head)
    header, line = cells.iloc[top], cells.index[top]
    if all(_NUMBER.fullmatch(cell) for cell in header if cell):
        raise InputError(f"Line {line} holds only numbers. Add a row of column names.")
    body = cells[top + 1 + _starts_with_labels(head[top:], cells.index[top:], declared) :]
    body = body[: _end_of_data(body, header, widths)]
    alike = body[body.iloc[:, 0] == header.iloc[0]]
    body = body.drop(alike.index[(alike == header).all(axis=1)]) if len(alike) else body
    if len(body) + 1 < len(cells):
        skipped = cells.drop(body.index.append(cells.index[[top]]))
        shown = [f"{n}: {next(filter(None, row)):.40}" for n, *row in skipped[:50].itertuples()]
        warn(f"Left out lines that are titles, labels, notes or totals: {listing(shown)}.")
    body = _named(body, header, widths)
    return body.mask(body.isin(declared.texts), "") if declared.texts else body


def name_subtotals(table: pd.DataFrame) -> None:
    """A total between the rows may be one level of a factor, so it stays for the user to judge."""
    for name, column in table.items():
        if column.dtype.kind in "if":
            lines = column.index[_sums_of_rows_above(np.nan_to_num(column.to_numpy()))].tolist()
        else:
            texts = column.astype(TEXT).fillna("")
            words = pd.Series(texts[~texts.str.isdigit()].unique())
            totals = texts.isin(words[words.str.match(_SUBTOTAL)])
            lines = [] if totals.all() else column.index[totals].tolist()
        if lines:
            return warn(
                f"Lines {listing(lines)} look like totals ({listing(column[lines], 3)} in column "
                f"{name!r}), and were kept. If they add up other rows, leave them out."
            )


def _sums_of_rows_above(values: Array) -> list[int]:
    """The first two rows that each add up those since the one before. One could be chance."""
    ends = [-1]
    for _ in range(2):
        block = values[ends[-1] + 1 :][:5000].clip(-1e300, 1e300)
        if not len(sums := np.flatnonzero(((2 * block == block.cumsum()) & (block >= 10))[2:])):
            return []
        ends.append(ends[-1] + 3 + sums[0])
    return ends[1:]


def _tidy(column: pd.Series) -> pd.Series:
    texts = pa.table([column], ["cells"])["cells"].combine_chunks()
    signed = np.frombuffer(texts.buffers()[2] or b"", np.int8)  # Bytes beyond ASCII are negative.
    if (lowest := signed.min(initial=127)) >= 0:
        return column if lowest > ord(" ") else column.str.strip(string.whitespace)
    codes, distinct = column.factorize()
    return pd.Series(pd.array(list(map(_normal, distinct.tolist())), TEXT)[codes], column.index)


def _normal(cell: str) -> str:
    if cell >= "\uff00" and _NUMBER.fullmatch(narrow := unicodedata.normalize("NFKC", cell)):
        return narrow  # Full-width digits.
    return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()


def _header_position(head: list[list[str]]) -> int:
    """The first line that is as full as the data, unless that is data under a fair header."""
    counts = [sum(map(bool, cells)) for cells in head]
    usual = sorted(counts)[len(counts) * 3 // 4]
    usual = usual if usual > 1 else max(counts, key=lambda n: n * (counts.count(n) > 2))
    first = next(i for i, count in enumerate(counts) if count >= usual)
    for i in range(first, -1, -1):
        if counts[i] > usual / 2 and not any(map(_NUMBER.fullmatch, head[i])):
            return i
    return next(i for i, count in enumerate(counts) if count > usual / 2)


def _starts_with_labels(head: list[list[str]], lines: pd.Index, declared: Declared) -> bool:
    """Whether a second header, of descriptions, units or years, stands over the numbers."""
    if len(head) < 3:
        return False
    if any(
        a in CENSUS_KEYS and b in ("Geography", "id", "Id") for a, b in zip(*head[:2], strict=True)
    ):
        return True

    def is_word(cell: str) -> bool:
        figure = re.match(r"\0|[<>≤≥~$€£(−+\- ]*[.,]?\d", cell)
        return not (figure or is_mark(cell) or cell in declared.texts)

    over = [
        (cell, below)
        for _, cell, *below in zip(*head, strict=True)
        if cell and any(map(_NUMBER.fullmatch, below)) and not any(map(is_word, below))
    ]
    labels = [cell for cell, _ in over]
    unlike = any(2 * sum(bool(_YEAR.fullmatch(c)) for c in below) < len(below) for _, below in over)
    if unlike and all(map(_YEAR.fullmatch, labels)):
        rest = " ".join(cell for cell in head[1] if cell and cell not in labels)
        if not rest and len(labels) > 1:
            return True
        if len(labels) > 1 or re.fullmatch("(?i)(year|jahr|ann?[éoñ].?)?", rest):
            warn(
                f"Line {lines[1]} may be a second header, of years. It was kept: if so, delete it."
            )
    # A row of data may have one unknown mark in every column, but hardly a different one in each.
    return len(head) > 4 and len(set(labels)) > 1 and all(map(is_word, labels))


def _end_of_data(body: pd.DataFrame, header: pd.Series, widths: pd.Series) -> int:
    """Notes and then totals are taken off the end."""
    end, named = len(body), header.index[header != ""]
    for position in range(len(body) - 1, 0, -1)[: 1000 * (len(named) > 1)]:
        (first, *others), line = filter(None, body.iloc[position]), body.index[position]
        short = widths[line] <= named[-1]
        apart = short or line > body.index[position - 1] + 1 or ": " in first
        note = not others and apart and (" " in first or first[0] == "*")
        # All that lies under a rule or a heading of notes goes with it.
        if _NOTES.match(first) or (end == position + 1 and (note or _TOTAL.fullmatch(first))):
            end = position
        elif others and not short:
            break
    return end


def _named(body: pd.DataFrame, header: pd.Series, widths: pd.Series) -> pd.DataFrame:
    line, filled = header.name, body.loc[:, header == ""] != ""
    if body.empty:
        raise InputError(f"It has no rows of data under the header on line {line}.")
    long = filled.to_numpy(bool)[:, filled.columns >= widths[line]].any(axis=1)
    short = widths.reindex(body.index) <= header.index[header != ""][-1]
    if len(bad := body.index[long | short]):
        raise InputError(
            f"Line {bad[0]} has {widths[bad[0]]} cells, but the header on line {line} has "
            f"{widths[line]}. Look there for a missing cell, or a separator outside quotes."
        )
    used = header.drop(filled.columns[~filled.any()]).str.lstrip(STORED)
    names = pd.Index([" ".join(name.split()) or f"column_{j + 1}" for j, name in used.items()])
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()].unique())
        raise InputError(f"Line {line} names two columns {repeated}. Rename one.")
    return body[used.index].set_axis(names, axis=1)
