"""Turn columns of cells into numbers, under one convention for the whole file."""

import re
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs import marks
from spatialdp.inputs.files.layout import CENSUS_KEYS, STORED, Sheet

_MISSING, _DASHES = {"", "na", "n/a", "#n/a", "nan", "null", "none", "."}, {"-", "–", "—"}
_MEASURE = re.compile(r"[$€£] ?[\d.,]+|[\d.,-]+( ?%| \S{1,5})")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?([{group}]\d\d)+,\d{{3}})"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    # Accounts write a negative number in brackets, or with the sign behind.
    return re.compile(rf"{STORED}.*|[-+−]?({digits}|(?i:inf|infinity))|\({digits}\)|{digits}-")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def type_columns(cells: pd.DataFrame, decimal: str | None, sheet: Sheet) -> pd.DataFrame:
    """Columns in which every entry is a number or a missing value become numeric."""
    typed = {name: _at_a_glance(column, decimal) for name, column in cells.items()}
    numeric: dict[Any, list[str]] = {}
    blanked: dict[Any, list[str]] = {}
    # The Census Bureau writes `2,500-` for "2,500 or less", where accounts mean a negative number.
    census = any(key in cells for key in CENSUS_KEYS)
    for name, column in cells.items():
        if (known := typed[name]) is not None:
            numeric |= {name: _texts(column[:50])} if known.dtype.kind == "f" else {}
            continue
        found = _texts(column)
        words = [text for text in found if not _is_number(text) or (census and text[-1] == "-")]
        numbers = list(filterfalse(set(words).__contains__, found))
        only_marks = _are_marks(words, numbers)
        if only_marks and not any(map(marks.IDENTIFIER.fullmatch, numbers)):
            numeric[name] = numbers
            blanked |= {name: words} if words else {}
        else:
            typed[name] = _as_text(column)
            # A number with a unit or a currency beside it counts as one.
            prose = column.astype(object).isin([w for w in words if not _MEASURE.fullmatch(w)])
            if not only_marks and 2 * prose.sum() <= (column != "").sum():
                warn(f"{_where(column, words[0])} is no number, so the column is kept as text.")
    if blanked:
        shown = "; ".join(_where(cells[name], blanked[name][0]) for name in list(blanked)[:3])
        every = dict.fromkeys(mark for marked in blanked.values() for mark in marked)
        count = sum(cells[name].isin(marked).sum() for name, marked in blanked.items())
        zero = " Where an office prints a dash for 0, fill those in." * bool(_DASHES & set(every))
        warn(f"Read {count:,} cells of {listing(every)} as missing values: {shown}.{zero}")
    decimal = decimal or _decimal_mark(cells, numeric, sheet.separator)
    for name, texts in numeric.items():
        if (values := typed[name]) is None:
            values = typed[name] = _as_numbers(cells[name], texts, decimal, sheet)
        if values.dtype.kind == "f":
            _name_merged_codes(cells[name], values.to_numpy())
    return pd.DataFrame(typed)


def _at_a_glance(column: pd.Series, decimal: str | None) -> pd.Series | None:
    """A column that is plainly numbers or text, at Arrow's speed. The rules would agree."""
    head, texts = _texts(column[:50]), pa.array(column)
    if any(not _is_number(text) and not marks.is_mark(text) for text in head):
        initials = pc.utf8_is_alpha(pc.utf8_slice_codeunits(texts, 0, 1))
        return _as_text(column) if np.mean(initials) > 0.6 else None
    pointed = decimal != "," and not all(map(_PATTERNS[","].fullmatch, head))
    if pc.any(absent := pc.or_(pc.equal(texts, ""), pc.equal(texts, "NA"))).as_py():
        texts = pc.if_else(absent, None, texts)
    try:
        values = np.array(pc.cast(texts, pa.float64() if pointed else pa.int64()))
    except pa.ArrowInvalid:
        return None
    if any(map(marks.IDENTIFIER.fullmatch, head)):
        return _as_text(column)
    # A later cell may be an identifier too: a long one, or one that sorts between 0.9 and 1.
    whole = texts.filter(values == np.round(values)) if pointed else texts
    padded = pc.any(pc.and_(pc.greater(whole, "0/"), pc.less(whole, "1"))).as_py()
    return None if padded or (np.abs(values) >= 1e15).any() else pd.Series(values, column.index)


def _texts(column: pd.Series) -> list[str]:
    return [text for text in column.unique().tolist() if text.lower() not in _MISSING]


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def _are_marks(words: list[str], numbers: list[str]) -> bool:
    """What may be a factor stays text, so that a formula can still say that it is one."""
    doubtful = any(map(marks.could_be_level, words)) and not marks.are_measurements(numbers)
    return set(words) <= _DASHES or (
        bool(numbers) and all(map(marks.is_mark, words)) and not doubtful
    )


def _decimal_mark(cells: pd.DataFrame, numeric: dict[Any, list[str]], separator: str | None) -> str:
    """The mark that the file's own numbers prove. `1,234` alone proves nothing."""
    proof: dict[str, str] = {}
    doubtful: dict[str, tuple[Any, str]] = {}
    for name, text in (
        (name, t) for name, texts in numeric.items() for t in texts if t[0] != STORED
    ):
        for mark, other in ".,", ",.":
            if mark not in proof and not _PATTERNS[other].fullmatch(text):
                proof[mark] = _where(cells[name], text)
            elif mark in text:
                doubtful.setdefault(mark, (name, text))
    if len(proof) == 2:
        raise InputError(
            f"It mixes decimal points ({proof['.']}) and decimal commas ({proof[',']}). "
            "Write all numbers one way."
        )
    if proof or not doubtful:
        return next(iter(proof), ".")
    name, text = doubtful.get(",") or doubtful["."]
    doubt = (
        f"{_where(cells[name], text)} could be a decimal or thousands. "
        "Say which mark is the decimal one, with decimal='.' or decimal=','."
    )
    if "," in doubtful or separator in (";", None):
        raise InputError(doubt)
    # Where commas are decimals, files are seldom saved this way.
    if separator != "," or any(map(str.isdigit, numeric[name])):
        warn(f"{doubt} It was read as a decimal.")
    return "."


def _where(column: pd.Series, text: str) -> str:
    return f"{text!r} in column {column.name!r}, line {(column == text).idxmax()}"


def _as_numbers(column: pd.Series, texts: list[str], decimal: str, sheet: Sheet) -> pd.Series:
    parsed = {text: sheet.stored[text] for text in texts if text[0] == STORED}
    for text in filterfalse(parsed.__contains__, texts):
        if not _PATTERNS[decimal].fullmatch(text):
            raise InputError(
                f"{_where(column, text)} is no number with decimal={decimal!r}. Correct one."
            )
        digits = re.sub(r"[ '’,]" if decimal == "." else r"[ '’.]", "", text)
        digits = digits.replace(",", ".").replace("−", "-")
        if digits.endswith((")", "-")):
            digits = "-" + digits.strip("()-")
        whole = digits.lstrip("+-").isdigit() and len(digits) < 18
        parsed[text] = int(digits) if whole else float(digits)
    return pd.Series([parsed.get(cell, np.nan) for cell in column.tolist()], column.index)


def _name_merged_codes(column: pd.Series, values: Any) -> None:
    """`1.10` beside `1.1` may be two census tracts."""
    padded = np.array(pc.ends_with(pa.array(column), "0")) & (values != np.round(values))
    if padded.any() and (both := padded & np.isin(values, values[~padded])).any():
        other = column[~padded & (values == values[both][0])].iloc[0]
        warn(
            f"{_where(column, column[both].iloc[0])} and {other!r} were read as one number. If "
            "they are different codes, put a letter before each."
        )


def _as_text(column: pd.Series) -> pd.Series:
    """Only an empty cell is missing here: `NA` may be Namibia."""
    texts, truths = column[column != ""].str.lstrip(STORED), {"true": True, "false": False}
    flags = all(part.str.lower().isin(truths).all() for part in (texts[:1], texts))
    return (texts.str.lower().map(truths) if flags else texts.astype(str)).reindex(column.index)
