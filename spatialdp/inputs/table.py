"""Checks on the columns of a table: present, numeric where they look it, and complete."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp._types import Array
from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs import marks

_NUMBER_LIKE = re.compile(r"[\s$€£<>+−-]*[\d.,' ]*\d([eE][+-]?\d+)?([\s%+*-]*| \S{1,5})")
_DATE = r"(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})([ T][\d:.]+)?"
_CODE = "a code for a missing value,"
_MARKS = "spatialdp.marks"
"""The key in `Series.attrs` under which `as_numbers` tells `gaps` the marks that it blanked."""


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame as it is, or a copy of a polars or Arrow one. Refuses anything else."""
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        data = data.lazy().collect()
        # Arrow, through which polars converts, has no integers of 128 bits.
        wide = {column: float for column, dtype in data.schema.items() if "Int128" in str(dtype)}
        return data.cast(wide).to_pandas()
    if library == "pyarrow" and kind == "Table":
        return data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{name} must be a DataFrame (pandas or polars) or GeoDataFrame, not {kind}. "
            "Read a file into one first."
        )
    return data


def require_columns(data: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a column that is absent, or there twice."""
    present = [str(column) for column in data.columns]
    for name in names:
        if name not in data.columns:
            lowered = {column.lower(): column for column in present}
            close = get_close_matches(str(name).lower(), lowered, n=1)
            hint = f"Did you mean {lowered[close[0]]!r}? " if close else ""
            raise InputError(
                f"The data have no column {name!r}. {hint}The columns are {listing(present, 30)}."
            )
        if present.count(str(name)) > 1:
            raise InputError(f"The data have two columns named {name!r}. Rename one.")


def as_numbers(column: pd.Series, remedy: str = "") -> pd.Series:
    """A column as numbers, NaN where marked as missing, or an error that names other entries."""
    if types.is_numeric_dtype(inferred := column.infer_objects()):
        return inferred
    values = column.astype(object)
    texts = list(dict.fromkeys(value for value in values if isinstance(value, str)))
    marked = [text for text in texts if marks.is_mark(text)]
    values = values.mask(values.isin(marked)) if marked else values
    numbers = pd.to_numeric(values, errors="coerce")
    wrong = (numbers.isna() & values.notna()).to_numpy()
    if wrong.any():
        raise InputError(
            f"Column {column.name!r} should hold numbers, but has "
            f"{listing(values[wrong].unique(), 4)} in rows {listing(column.index[wrong])}. "
            "Correct these entries or make them empty, as missing_values= does when a file is "
            f"read{remedy}."
        )
    if padded := [text for text in texts if re.fullmatch(r"0\d+", text)]:
        raise _numbers_as_text(column, padded[0], remedy)
    numbers.attrs = {_MARKS: marked} if marked else {}
    return numbers


def as_outcome(column: pd.Series) -> pd.Series:
    """A yes-or-no response: a factor if it holds words, and else numbers."""
    values = column.dropna().astype(object)
    if _are_flags(values):
        return column.astype(object).astype("boolean")
    if not all(isinstance(value, str) for value in values) or _holds_numbers(values):
        return as_numbers(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.astype(pd.CategoricalDtype(sorted(set(values), key=lambda v: (v.casefold(), v))))


def as_covariate(column: pd.Series, declared_factor: bool) -> pd.Series:
    """A column as numbers or as a factor. Numbers never become a factor for the text among them."""
    remedy = f", or write C({column.name}) if it is a factor"
    if isinstance(column.dtype, pd.CategoricalDtype):
        spoilt = not declared_factor and _is_spoilt_by_marks(column)
        return as_numbers(column, remedy) if spoilt else column
    if types.is_numeric_dtype(inferred := column.infer_objects()):
        return inferred
    if not declared_factor:
        if types.infer_dtype(column).startswith(("date", "time")):
            raise InputError(
                f"Column {column.name!r} holds dates or times. Turn it into a number, such as "
                f"the year, or write C({column.name}) for a factor."
            )
        values = column.dropna()
        if _are_flags(values):
            return column.astype("boolean")
        if _holds_numbers(values):
            numbers = as_numbers(column, remedy)
            text = next((value for value in values if isinstance(value, str)), None)
            if text is not None and _MARKS not in numbers.attrs:
                # No mark explains why they are text, so they may be a factor's codes.
                raise _numbers_as_text(column, text, remedy)
            return numbers
        if len(values) and values[:100].astype(str).str.fullmatch(_DATE).all():
            warn(
                f"Column {column.name!r} holds dates as text, and each is taken as a level of a "
                f"factor. Turn it into a number, such as the year{remedy}."
            )
    return column.astype(object).map(str, na_action="ignore").astype("category")


def gaps(column: pd.Series, codes: bool = True) -> dict[str, Array]:
    """Masks of the rows that have no usable value, keyed by what is wrong with them.

    Turn `codes` off for numbers that only name things, among which 9999 is as good as any other.
    """
    marked = f" (marked {listing(column.attrs[_MARKS], 4)})" if _MARKS in column.attrs else ""
    found = {f"{column.name!r} is missing{marked}": column.isna().to_numpy()}
    if types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        found[f"{column.name!r} is infinite"] = np.isinf(values)
        for code, mask in marks.no_data_codes(values, rasters=codes).items():
            found[f"{column.name!r} is {code}, {_CODE}"] = mask
    return {cause: mask for cause, mask in found.items() if mask.any()}


def describe_gaps(found: Mapping[str, Array], index: pd.Index) -> str:
    """One sentence that names each cause and its rows."""
    return "; ".join(f"{cause} in rows {listing(index[mask])}" for cause, mask in found.items())


def code_remedy(found: Mapping[str, Array]) -> str:
    """A sentence to follow an error, if some of its `gaps` might be real values."""
    doubtful = any(cause.endswith(_CODE) for cause in found)
    return doubtful * " If such a value is real, change its column's unit."


def marks_among_levels(column: pd.Series) -> list[str]:
    """A note, if a factor has levels that say that a value is missing."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    found = [level for level in column.dropna().unique() if marks.is_plain_mark(str(level))]
    note = (
        f"Column {column.name!r} keeps {listing(found, 4)} among its levels. If that means "
        "missing, make those entries empty."
    )
    return [note] if found else []


def _numbers_as_text(column: pd.Series, example: str, remedy: str) -> InputError:
    return InputError(
        f"Column {column.name!r} holds numbers as text, such as {example!r}. "
        f"Convert it with pandas.to_numeric{remedy}."
    )


def _are_flags(values: pd.Series) -> bool:
    return len(values) > 0 and all(isinstance(value, bool | np.bool_) for value in values)


def _sort_entries(values: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """How often each distinct number, mark and other word occurs."""
    counts = values.astype(object).map(str).value_counts()
    number = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in counts.index], dtype=bool)
    mark = np.array([marks.is_mark(text) for text in counts.index], dtype=bool)
    return counts[number], counts[mark], counts[~number & ~mark]


def _holds_numbers(values: pd.Series) -> bool:
    numbers, marked, words = _sort_entries(values)
    if numbers.empty:
        return words.empty and all(map(marks.is_plain_mark, marked.index))
    if marks.are_measurements(numbers.index) and len(numbers) > len(words):
        return True
    # Beside a few whole numbers, `none` or several letters are more likely levels than marks.
    levels = marked[[text.lower() in ("none", "unknown") for text in marked.index]].sum()
    letters = marked[[len(text) == 1 and text.isalpha() for text in marked.index]]
    levels += letters.sum() if len(letters) + len(words) > 2 else 0
    return bool(numbers.sum() >= words.sum() + levels)


def _is_spoilt_by_marks(column: pd.Series) -> bool:
    """Whether a categorical is measurements that some reader made a factor for their marks."""
    numbers, marked, words = _sort_entries(column.dropna())
    seldom_repeat = len(numbers) >= 5 and 2 * len(numbers) > numbers.sum()
    return seldom_repeat and words.empty and not marked.empty
