"""Checks on the columns of a table: present, numeric where they look it, and complete."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp._types import Array
from spatialdp.errors import InputError, listing

# What the US Census Bureau's tables hold in place of a suppressed estimate.
_MISSING_CODES = [-111111111 * digit for digit in (2, 3, 5, 6, 8, 9)]


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Refuse anything but a DataFrame."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{name} must be a DataFrame or GeoDataFrame, not {type(data).__name__}. "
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


def is_text(column: pd.Series) -> bool:
    """Whether a column holds anything other than numbers or booleans."""
    return not types.is_numeric_dtype(column.infer_objects())


def as_numbers(column: pd.Series, remedy: str = "") -> pd.Series:
    """A column as numbers, or an error that names the entries which are not."""
    if not is_text(column):
        return column.infer_objects()
    values = column.astype(object)
    numbers = pd.to_numeric(values, errors="coerce")
    wrong = (numbers.isna() & values.notna()).to_numpy()
    if wrong.any():
        raise InputError(
            f"Column {column.name!r} should hold numbers, but has "
            f"{listing(values[wrong].unique(), 4)} in rows {listing(column.index[wrong])}. "
            f"Correct these entries or make them empty{remedy}."
        )
    if any(isinstance(value, str) for value in values):
        raise InputError(
            f"Column {column.name!r} holds numbers as text, such as {values.dropna().iloc[0]!r}. "
            f"Convert it with pandas.to_numeric{remedy}."
        )
    return numbers


def as_covariate(column: pd.Series, declared_factor: bool) -> pd.Series:
    """A column as numbers or as a factor. One that is mostly numbers never becomes a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if not is_text(column):
        return column.infer_objects()
    if not declared_factor:
        if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
            raise InputError(
                f"Column {column.name!r} holds dates or times. Turn it into a number, such as "
                f"the year, or write C({column.name}) for a factor."
            )
        values = column.dropna()
        if len(values) and all(isinstance(value, bool | np.bool_) for value in values):
            return column.astype("boolean")
        numeric = values.astype(str).str.fullmatch(
            r"[\s$€£<>+-]*[\d.,' ]*\d(e[+-]?\d+)?([\s%+-]*| \S{1,5})"
        )
        if len(values) == 0 or numeric.mean() >= 0.5:
            return as_numbers(column, f", or write C({column.name}) if it is a factor")
    return column.astype(object).map(str, na_action="ignore").astype("category")


def gaps(column: pd.Series) -> dict[str, Array]:
    """Masks of the rows that have no usable value, keyed by what is wrong with them."""
    found = {f"{column.name!r} is missing": column.isna().to_numpy()}
    if types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        found[f"{column.name!r} is infinite"] = np.isinf(values)
        for code in _MISSING_CODES:
            found[f"{column.name!r} is {code}, a code for a missing value,"] = values == code
    return {cause: mask for cause, mask in found.items() if mask.any()}


def describe_gaps(found: Mapping[str, Array], index: pd.Index) -> str:
    """One sentence that names each cause and its rows."""
    return "; ".join(f"{cause} in rows {listing(index[mask])}" for cause, mask in found.items())
