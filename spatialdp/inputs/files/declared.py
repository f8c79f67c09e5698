"""The values that a user declares to be missing."""

from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp.errors import InputError
from spatialdp.inputs.marks import IDENTIFIER

REMEMBERED = "spatialdp.missing_values"
"""The key in a table's `attrs` under which `read` lists them, for a fit to apply to new rows."""


class Declared(NamedTuple):
    """Text matches whole cells. A number matches however it is written."""

    texts: tuple[str, ...]

    @classmethod
    def of(cls, values: Any) -> "Declared":
        listed = isinstance(values, Iterable) and not isinstance(values, str | dict)
        values = list(values) if listed else [] if values is None else [values]
        if not all(isinstance(value, str | Real) for value in values):
            raise InputError(
                f"missing_values= must list text and numbers, such as -1, not {values!r:.60}."
            )
        return cls(tuple(str(value).strip() for value in values))

    def blank(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with NaN for the declared values."""
        table = table.copy(deep=False)
        for position, (_, column) in enumerate(table.items() if self.texts else ()):
            if (absent := self._mask(column)).any():
                column = column.mask(absent)
                if isinstance(column.dtype, pd.CategoricalDtype):
                    column = column.cat.remove_unused_categories()
                elif not column.dropna().astype(str).str.fullmatch(IDENTIFIER.pattern).any():
                    with suppress(ValueError, TypeError):  # Else the marks alone made it text.
                        column = pd.to_numeric(column)
                table.isetitem(position, column)
        return table

    def _mask(self, column: pd.Series) -> Any:
        if types.is_bool_dtype(column) or not types.is_numeric_dtype(column):
            return np.array([isinstance(c, str) and c.strip() in self.texts for c in column], bool)
        codes = pd.to_numeric(pd.Series(self.texts), errors="coerce").to_numpy(dtype=float)
        with np.errstate(over="ignore"):
            # Rasters hold a fraction or a huge code in single precision.
            single = codes[(codes % 1 != 0) | (np.abs(codes) > 1e18)].astype(np.float32)
        return np.isin(column.to_numpy(dtype=float, na_value=np.nan), [*codes, *single])
