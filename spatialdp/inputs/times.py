"""When each row of a panel was seen, and which of its site's rows came before it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import marks, table

NUMBERS, MONTHS, DAYS = "numbers", "months", "days"
_DIGITS = {"%Y%m": (180001, 220012), "%Y%m%d": (18000101, 22001231)}
"""Whole numbers in these ranges are dates, if every one of them is."""


@dataclass(frozen=True)
class Times:
    column: Any
    unit: str
    """Of the `values`: the user's own numbers, or months or days since 1970."""
    values: Array
    site_of_row: Array

    @cached_property
    def order(self) -> Array:
        """The rows by site, and then by time."""
        return np.lexsort((self.values, self.site_of_row))

    @cached_property
    def previous(self) -> Array:
        """The row before each at its site. A site's first row has itself."""
        order, previous = self.order, np.arange(len(self.values))
        follows = np.diff(self.site_of_row[order]) == 0
        previous[order[1:][follows]] = order[:-1][follows]
        return previous

    @cached_property
    def later(self) -> Array:
        """The rows that are not their site's first."""
        return np.flatnonzero(self.previous != np.arange(len(self.values)))

    @cached_property
    def turns(self) -> list[Array]:
        """The sites' first rows, their second, and so on."""
        site = self.site_of_row[self.order]
        turn = np.arange(len(site)) - site.searchsorted(site)
        by_turn = self.order[np.argsort(turn, kind="stable")]
        return np.split(by_turn, np.bincount(turn).cumsum()[:-1])

    @cached_property
    def step(self) -> float:
        """The median time from one row to the next."""
        gaps = (self.values - self.values[self.previous])[self.later]
        return float(np.quantile(gaps, 0.5, method="lower"))

    @cached_property
    def gaps(self) -> Array:
        """The steps since the `previous` row, which are infinite if there is none."""
        gaps = np.full(len(self.values), np.inf)
        gaps[self.later] = self.in_steps((self.values - self.values[self.previous])[self.later])
        return gaps

    def latest_before(self, site: Array, values: Array) -> tuple[Array, Array]:
        """For other times, their site's last earlier row and the gap, which may be infinite."""
        every = np.unique(np.append(self.values, values))
        own = (self.site_of_row * len(every) + every.searchsorted(self.values))[self.order]
        place = own.searchsorted(site * len(every) + every.searchsorted(values)) - 1
        rows = self.order[place]
        found = (place >= 0) & (self.site_of_row[rows] == site)
        return rows, np.where(found, self.in_steps(values - self.values[rows]), np.inf)

    def step_in_words(self) -> str:
        if self.unit == NUMBERS:
            return f"{self.step:g} in {self.column!r}"
        return f"{self.step:g} {self.unit[:-1] if self.step == 1 else self.unit}"

    def for_an_axis(self) -> Array:
        if self.unit == NUMBERS:
            return self.values
        if self.unit == MONTHS:
            return self.values.astype(np.int64).astype("datetime64[M]")
        return np.round(86_400 * self.values).astype(np.int64).astype("datetime64[s]")

    def in_steps(self, gaps: Array) -> Array:
        """Without the last digits, which depend on the unit."""
        return (gaps / self.step).astype(np.float32).astype(float)


def read_times(data: pd.DataFrame, name: Any, unit: str = "") -> tuple[Array, str, dict[str, Any]]:
    """A column's values and their unit, and masks of the rows that have none.

    New rows must come in the `unit` of the fitted ones.
    """
    if not types.is_hashable(name):
        raise InputError(f"time= must be the name of a column, not a {type(name).__name__}.")
    table.require_columns(data, [name])
    column = _parsed(data[name], unit)
    gaps = table.gaps(column, codes=False)
    if types.is_numeric_dtype(column) != (unit == NUMBERS) and unit and column.notna().any():
        kind = "numbers" if unit == NUMBERS else "dates"
        raise InputError(f"The fit's column {name!r} held {kind}, so give the new rows those.")
    if types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan), NUMBERS, gaps
    dates = pd.DatetimeIndex(column).tz_localize(None) if unit != DAYS else pd.DatetimeIndex(column)
    seen = dates.dropna().unique()
    monthly = seen.day.nunique() == 1 or seen.is_month_end.all()
    if unit == MONTHS or (not unit and monthly and len(seen) == seen.to_period("M").nunique()):
        return (12.0 * (dates.year - 1970) + dates.month - 1).to_numpy(), MONTHS, gaps
    dates = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
    return ((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(), DAYS, gaps


def check_times(times: Times, index: pd.Index) -> None:
    if not len(times.later):
        raise InputError(
            f"No site has more than one row, so time={times.column!r} has no errors to relate. "
            "Check site=, or leave time= out."
        )
    repeats = times.later[(times.values == times.values[times.previous])[times.later]]
    if len(repeats):
        rows = np.union1d(repeats, times.previous[repeats])
        raise InputError(
            f"A site has the same {times.column!r} more than once, in rows {listing(index[rows])}. "
            "Correct the times or the sites' names, or average the repeated rows."
        )


def guess_times(data: pd.DataFrame, site_of_row: Array) -> Times | None:
    """A column whose values the sites share, and none has twice. Of several, that with fewest."""
    found, most = [], 3 * np.bincount(site_of_row).max()
    for name in data.columns if len(data) > site_of_row.max() + 1 else ():
        with suppress(InputError, TypeError, ValueError):
            if (count := data[name].nunique()) <= most:
                values, unit, gaps = read_times(data, name)
                check_times(times := Times(name, unit, values, site_of_row), data.index)
                found += [] if gaps else [(count, times)]
    return min(found, key=lambda entry: entry[0])[1] if found else None


def _parsed(column: pd.Series, unit: str) -> pd.Series:
    """As numbers, or as dates."""
    values = column.astype(object)
    values = values.mask([isinstance(v, str) and marks.is_mark(v) for v in values]).infer_objects()
    present = values.dropna()
    if types.is_datetime64_any_dtype(values):
        return values
    if types.infer_dtype(present) == "period":
        return values.astype(pd.PeriodDtype(present.iloc[0].freq)).dt.to_timestamp()
    if types.is_timedelta64_dtype(values):
        return values / pd.Timedelta(days=1)
    if types.infer_dtype(present) in ("date", "datetime"):
        return pd.to_datetime(values, utc=True)
    if pd.to_numeric(present, errors="coerce").notna().all():
        numbers = pd.to_numeric(values).astype(float)
        for form, ends in _DIGITS.items() if unit != NUMBERS else ():
            if numbers.dropna().between(*ends).all() and not (numbers % 1).any():
                with suppress(ValueError):
                    return pd.to_datetime(numbers.astype("Int64").astype("string"), format=form)
        return numbers
    text = values.astype("string").str.strip()
    # Quarters and months, as statistical offices and Stata write them.
    quarters = text.str.fullmatch(r"(?i)\d{4}[ -]?q[1-4]").fillna(False)
    months = (3 * text[quarters].str[-1].astype(int) - 2).astype("string")
    text = text.mask(quarters, text[quarters].str[:4] + "-" + months)
    text = text.str.replace(r"(?i)^(\d{4})m(\d\d?)$", r"\1-\2", regex=True)
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if (wrong := (dates.isna() & text.notna()).to_numpy()).any():
        raise InputError(
            f"Column {column.name!r} should hold numbers, dates or periods, but has "
            f"{listing(values[wrong].unique(), 4)} in rows {listing(column.index[wrong])}. Write "
            "dates as 2001-12-31, or convert them with pandas.to_datetime and its format=."
        )
    return dates
