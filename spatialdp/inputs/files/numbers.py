"""Turn columns of cells into numbers, under one convention for the whole file."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from spatialdp.errors import InputError, InputWarning, listing
from spatialdp.inputs import marks
from spatialdp.inputs.files.layout import CENSUS_KEYS

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "–", "—"}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?({re.escape(group)}\d\d)+,\d{{3}})"
    digits = rf"({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?"
    # Accounts write a negative number in brackets, or with the sign behind.
    return re.compile(rf"[-+−]?({digits}|(?i:inf|infinity))|\({digits}\)|{digits}-")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def type_columns(cells: pd.DataFrame, decimal: str | None, separator: str | None) -> pd.DataFrame:
    """Columns in which every entry is a number or a missing value become numeric."""
    texts = {
        name: [c for c in column.unique() if isinstance(c, str) and c.lower() not in _MISSING]
        for name, column in cells.items()
    }
    numeric: dict[Any, list[str]] = {}
    blanked: dict[Any, list[str]] = {}
    # The Census Bureau writes `2,500-` for "2,500 or less", where accounts mean a negative number.
    census = any(key in cells for key in CENSUS_KEYS)
    for name, found in texts.items():
        words = [text for text in found if not _is_number(text) or (census and text[-1] == "-")]
        marked = _marks(cells[name], words)
        words = [word for word in words if word not in marked]
        if not words and not any(map(_is_identifier, found)):
            numeric[name] = [text for text in found if text not in marked]
            blanked |= {name: marked} if marked else {}
        elif words and _mostly_numbers(cells[name], words):
            message = (
                f"{_where(cells[name], words[0])} is no number, so the column is kept as text."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
    if blanked:
        shown = [_where(cells[name], marked[0]) for name, marked in list(blanked.items())[:3]]
        every = dict.fromkeys(mark for marked in blanked.values() for mark in marked)
        count = sum(cells[name].isin(marked).sum() for name, marked in blanked.items())
        message = f"Read {count:,} cells of {listing(every)} as missing values: {'; '.join(shown)}"
        warnings.warn(message + ("; ..." if len(blanked) > 3 else "."), InputWarning, stacklevel=4)
    decimal = decimal or _decimal_mark(cells, numeric, separator)
    columns = {
        name: _as_numbers(column, numeric[name], decimal) if name in numeric else _as_text(column)
        for name, column in cells.items()
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def _marks(column: pd.Series, words: list[str]) -> list[str]:
    """The words, if they are all marks of missing values in a column of numbers."""
    if not words or not all(map(marks.is_mark, words)):
        return []
    entries = (str(cell) for cell in column.unique() if not isinstance(cell, bool))
    numbers = [text for text in entries if _is_number(text)]
    # What may be a factor stays text, so that a formula can still say that it is one.
    doubtful = any(map(marks.could_be_level, words)) and not marks.are_measurements(numbers)
    return words if numbers and not doubtful else []


def _mostly_numbers(column: pd.Series, words: list[str]) -> bool:
    """A number with a unit or a currency beside it counts as one."""
    prose = [
        word for word in words if not re.fullmatch(r"[$€£] ?[\d.,]+|[\d.,-]+( ?%| \S{1,5})", word)
    ]
    return bool(2 * column.isin(prose).sum() <= (column != "").sum())


def _is_identifier(text: str) -> bool:
    """Digits with a leading zero, or more of them than a float can hold."""
    return text.isdigit() and (len(text) > 15 or (len(text) > 1 and text[0] == "0"))


def _decimal_mark(cells: pd.DataFrame, numeric: dict[Any, list[str]], separator: str | None) -> str:
    """The mark that the file's own numbers prove. `1,234` alone proves nothing."""
    proof: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for name, texts in numeric.items():
        for text in texts:
            for mark, other in (".", ","), (",", "."):
                if mark in text and mark not in proof:
                    if not _PATTERNS[other].fullmatch(text):
                        proof[mark] = _where(cells[name], text)
                    elif mark not in doubtful and _PATTERNS[mark].fullmatch(text):
                        doubtful[mark] = _where(cells[name], text)
                elif other in text and mark not in proof and not _PATTERNS[other].fullmatch(text):
                    proof[mark] = _where(cells[name], text)
    if len(proof) == 2:
        raise InputError(
            f"It mixes decimal points ({proof['.']}) and decimal commas ({proof[',']}). "
            "Write all numbers one way."
        )
    if proof:
        return next(iter(proof))
    if separator in (",", "\t", "|"):
        doubtful.pop(".", None)  # Where commas are decimals, files are not saved this way.
    if doubtful:
        raise InputError(
            f"{next(iter(doubtful.values()))} could be a decimal or thousands. "
            "Say which mark is the decimal one, with decimal='.' or decimal=','."
        )
    return "."


def _where(column: pd.Series, text: str) -> str:
    return f"{text!r} in column {column.name!r}, line {(column == text).idxmax()}"


def _as_numbers(column: pd.Series, texts: list[str], decimal: str) -> pd.Series:
    parsed: dict[str, float] = {}
    for text in texts:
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
    values = [parsed.get(cell, np.nan) if isinstance(cell, str) else cell for cell in column]
    return pd.Series(values, index=column.index)


def _as_text(column: pd.Series) -> pd.Series:
    """Only an empty cell is missing here: `NA` may be Namibia."""
    values = [np.nan if cell == "" else str(cell) for cell in column]
    truths = {"true": True, "false": False}
    if all(not isinstance(value, str) or value.lower() in truths for value in values):
        return pd.Series([truths.get(str(v).lower(), np.nan) for v in values], index=column.index)
    return pd.Series(values, index=column.index)
