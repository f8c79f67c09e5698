"""The columns that say how much a row tells: its weight, its exposure or its number of trials.

A weight is a known precision: a row's noise variance is `sigma_y² / weight`.
"""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import table

_WIDEST_RATIO = 1e12
"""Beyond this, the lightest rows are lost in the rounding of the heaviest."""


def read_amounts(
    data: pd.DataFrame, argument: str, name: str | None
) -> tuple[Array, dict[str, Array]]:
    """Each row's `"weights"`, `"exposure"` or `"trials"`, and masks of the rows that have none.

    They are 1 if no column is named.
    """
    if name is None:
        return np.ones(len(data)), {}
    if not pd.api.types.is_hashable(name):
        raise InputError(
            f"{argument}= must be the name of a column, not a {type(name).__name__}. "
            f"Add the {argument} to the data as a column."
        )
    table.require_columns(data, [name])
    column = table.as_numbers(data[name])
    values, gaps = column.to_numpy(dtype=float, na_value=np.nan), table.gaps(column)
    usable = ~np.any(list(gaps.values()), axis=0)
    if argument == "weights" and (wrong := usable & (values <= 0)).any():
        raise InputError(
            f"The weights in {name!r} are zero or negative in rows {listing(data.index[wrong])}. "
            "A row's noise variance is sigma_y² / weight, so correct them or leave those rows out."
        )
    faults = {"negative": values < 0}
    if argument == "trials":
        faults["not a whole number"] = values != np.round(values)
    for fault, wrong in faults.items():
        if (wrong := wrong & usable).any():
            logged = " Give the exposure itself, not its logarithm." * (argument == "exposure")
            raise InputError(
                f"The {argument} column {name!r} is {fault} in rows {listing(data.index[wrong])}. "
                f"Correct them or leave them out.{logged}"
            )
    return values, gaps


def check_range(weights: Array, name: str | None) -> None:
    """Refuse weights too unequal for one model's arithmetic."""
    if weights.max() > _WIDEST_RATIO * weights.min():
        raise InputError(
            f"The weights in {name!r} run from {weights.min():.3g} to {weights.max():.3g}, which "
            f"is more than a factor of {_WIDEST_RATIO:.0e}. Cap them, or leave the lightest out."
        )
