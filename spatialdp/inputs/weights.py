"""A column of known precisions: a row's noise variance is `sigma_y² / weight`."""

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import table

_WIDEST_RATIO = 1e12
"""Beyond this, the lightest rows are lost in the rounding of the heaviest."""


def read_weights(data: pd.DataFrame, name: str | None) -> tuple[Array, dict[str, Array]]:
    """Each row's weight, 1 if no column is named, and masks of the rows that have none."""
    if name is None:
        return np.ones(len(data)), {}
    weights, gaps, usable = table.named_numbers(data, "weights", name)
    if (wrong := usable & (weights <= 0)).any():
        raise InputError(
            f"The weights in {name!r} are zero or negative in rows {listing(data.index[wrong])}. "
            "A row's noise variance is sigma_y² / weight, so correct them or leave those rows out."
        )
    return weights, gaps


def check_range(weights: Array, name: str | None) -> None:
    """Refuse weights too unequal for one model's arithmetic."""
    if weights.max() > _WIDEST_RATIO * weights.min():
        raise InputError(
            f"The weights in {name!r} run from {weights.min():.3g} to {weights.max():.3g}, which "
            f"is more than a factor of {_WIDEST_RATIO:.0e}. Cap them, or leave the lightest out."
        )
