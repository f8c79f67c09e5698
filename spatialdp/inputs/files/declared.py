"""The values that a user declares to be missing."""

from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp.errors import InputError


class Declared(NamedTuple):
    """Text matches whole cells. A number matches however it is written."""

    texts: frozenset[str]
    numbers: frozenset[float]

    @classmethod
    def of(cls, values: Any) -> "Declared":
        listed = isinstance(values, Iterable) and not isinstance(values, str | dict)
        values = list(values) if listed else [] if values is None else [values]
        if not all(isinstance(value, str | Real) for value in values):
            raise InputError(
                f"missing_values= must list text and numbers, such as -1, not {values!r:.60}."
            )
        texts, numbers = frozenset(str(value).strip() for value in values), set()
        for text in texts:
            with suppress(ValueError):
                numbers.add(float(text))
        return cls(texts, frozenset(numbers))

    def matches(self, cell: Any) -> bool:
        return isinstance(cell, str) and cell.strip() in self.texts

    def blank(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with NaN for the declared values."""
        if not self.texts:
            return table
        table = table.copy()
        for position, (_, column) in enumerate(table.items()):
            if (absent := self._mask(column)).any():
                column = column.mask(absent)
                if isinstance(column.dtype, pd.CategoricalDtype):
                    column = column.cat.remove_unused_categories()
                if not types.is_numeric_dtype(column):
                    column = _numbers_if_all_are(column)
                table.isetitem(position, column)
        return table

    def _mask(self, column: pd.Series) -> Any:
        if types.is_bool_dtype(column) or not types.is_numeric_dtype(column):
            return np.array([self.matches(cell) for cell in column], dtype=bool)
        values, codes = column.to_numpy(dtype=float, na_value=np.nan), np.array(list(self.numbers))
        with np.errstate(over="ignore"):
            # Rasters hold a fraction or a huge code in single precision.
            single = codes[(codes % 1 != 0) | (np.abs(codes) > 1e18)].astype(np.float32)
        return np.isin(values, [*codes, *single])


def _numbers_if_all_are(column: pd.Series) -> pd.Series:
    """Numbers that were text only because of the marks among them. IDs keep their zeros."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if not column.dropna().astype(str).str.fullmatch(r"0\d+|\d{16,}").any():
        with suppress(ValueError, TypeError):
            return pd.to_numeric(column.astype(object))
    return column
