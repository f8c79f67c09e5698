"""How alike two partitions are."""

from typing import Any

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError


def rand_index(a: Any, b: Any) -> float:
    """The share of pairs of items on which two partitions agree (Rand 1971).

    Labels may be of any kind. Items are matched by position.
    """
    both, first, second, pairs = _pair_counts(a, b)
    return (pairs + 2 * both - first - second) / pairs if pairs else 1.0


def adjusted_rand_index(a: Any, b: Any) -> float:
    """The Rand index corrected for chance: 0 on average for unrelated partitions, 1 if equal."""
    both, first, second, pairs = _pair_counts(a, b)
    room = (first + second) * pairs - 2 * first * second
    return 2 * (both * pairs - first * second) / room if room else 1.0


def _pair_counts(a: Any, b: Any) -> tuple[int, int, int, int]:
    """The pairs together in both partitions, in the first, in the second, and all pairs."""
    first, second = _codes(a), _codes(b)
    if len(first) != len(second):
        raise InputError(
            f"The partitions have {len(first)} and {len(second)} items. Pass the same items."
        )

    def together(codes: Array) -> int:
        sizes = np.unique(codes, return_counts=True)[1]
        return int(sizes @ (sizes - 1)) // 2

    pairs = len(first) * (len(first) - 1) // 2
    return together(first * len(first) + second), together(first), together(second), pairs


def _codes(labels: Any) -> Array:
    values = np.asarray(labels)
    if values.ndim != 1:
        raise InputError(f"A partition is one label for each item, not shape {values.shape}.")
    codes = pd.factorize(values)[0]
    if (codes < 0).any():
        raise InputError("Some labels are missing. Leave those items out of both partitions.")
    return codes
