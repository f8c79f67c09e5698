"""Dahl's partition and the similarity matrix, from draws of labels."""

from typing import Any

import numpy as np
import pandas as pd

from spatialdp._jit import compiled
from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.summaries.draws import as_draws
from spatialdp.summaries.losses import mean_losses


def dahl(labels: Any) -> Array:
    """The draw whose co-clustering matrix is nearest the mean one, in least squares (Dahl 2006).

    Parameters
    ----------
    labels
        Draws × items, chains × draws × items, or ArviZ data with `labels` in the posterior.

    Returns
    -------
    The labels of the chosen draw, as they were given.
    """
    draws = as_draws(labels, "posterior", "labels")
    return draws[np.argmin(mean_losses(canonical(draws), "binder"))].copy()


def canonical(draws: Array) -> Array:
    """Number each draw's clusters from 0 in order of first appearance, which undoes switching."""
    if draws.dtype.kind not in "iu" or draws.min() < 0 or draws.max() > 10_000:
        codes = pd.factorize(draws.ravel())[0].reshape(draws.shape)
        if (codes < 0).any():
            raise InputError("Some labels are missing. Leave out those draws or items.")
        draws = codes
    out = np.empty(draws.shape, np.int16 if min(draws.shape[1], draws.max()) < 2**15 - 1 else int)
    _renumber(np.ascontiguousarray(draws), int(draws.max()) + 1, out)
    return out


def by_size(labels: Array) -> Array:
    """Number one partition's clusters from 0 by falling size, and ties by first appearance."""
    codes = pd.factorize(labels)[0]
    return np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]


def similarity(draws: Array) -> Array:
    """The share of draws in which each pair of items is together."""
    return _together(np.ascontiguousarray(draws.T)) / len(draws)


@compiled
def _renumber(draws: Array, size: int, out: Array) -> None:
    number = np.full(size, -1)
    for d in range(draws.shape[0]):
        used = 0
        for i in range(draws.shape[1]):
            if number[draws[d, i]] < 0:
                number[draws[d, i]] = used
                used += 1
            out[d, i] = number[draws[d, i]]
        for i in range(draws.shape[1]):
            number[draws[d, i]] = -1


@compiled
def _together(items: Array) -> Array:
    counts = np.empty((items.shape[0], items.shape[0]))
    for i in range(items.shape[0]):
        for j in range(i + 1):
            same = 0
            for d in range(items.shape[1]):
                same += items[i, d] == items[j, d]
            counts[i, j] = counts[j, i] = same
    return counts
