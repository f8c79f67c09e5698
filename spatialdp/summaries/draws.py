"""Draws as plain arrays, whichever container they come in."""

import math
from typing import Any

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing

GOLDEN = (math.sqrt(5) - 1) / 2
"""The fractional parts of its multiples spread evenly between 0 and 1."""


def as_draws(source: Any, group: str, name: str) -> Array:
    """A draws × items array, from an array (chains may come first) or from ArviZ data."""
    if hasattr(source, "groups") and not isinstance(source, pd.DataFrame):
        if not hasattr(source, group):
            raise InputError(f"These ArviZ data have no {group} group. Pass the array itself.")
        source = source[group]
    if hasattr(source, "data_vars"):
        names = list(source.data_vars)
        if name not in names and len(names) != 1:
            raise InputError(f"Cannot tell which of {listing(names)} to use. Pass that variable.")
        source = source[name if name in names else names[0]]
    dims = getattr(source, "dims", ())
    if along := [dim for dim in ("chain", "draw", "sample") if dim in dims]:
        if len(along) == len(dims):
            raise InputError(
                f"{source.name!r} has one value for each draw, and this needs one for each item. "
                "A joint log likelihood, such as PyMC gives for a spatial model, cannot be split "
                "by row: use model.fit(), whose log_likelihood is each row's given the others."
            )
        source = source.transpose(*along, ...).to_numpy()
        source = source.reshape(math.prod(source.shape[: len(along)]), -1)
    array = np.asarray(source)
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(
            f"Expected draws × items or chains × draws × items, not shape {array.shape}."
        )
    return array.reshape(-1, array.shape[-1])


def evenly(total: int, most: int) -> Array:
    """The positions of at most `most` of `total` things, evenly spread."""
    return np.arange(min(total, most)) * total // min(total, most)


def blocks(total: int, cells_each: int, budget: int = 4_000_000) -> list[slice]:
    """Slices of `total` things, few enough at a time that a block has about `budget` cells."""
    step = max(1, budget // max(cells_each, 1))
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]
