"""The one form that the likelihoods of all counts and yes-or-no outcomes take.

With `u = predictor + shift`, a row's log likelihood is `y u - size b(u)` plus a constant, where
`b(u)` is `exp(u)` or, if `logistic`, `log(1 + exp(u))`. Both are concave in the predictor.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled, compiled_in_place, inlined
from spatialdp._types import Array

_HIGHEST = 300.0
"""`exp(u)` is held here, so that a size of 0 times it is still 0."""


class Counts(NamedTuple):
    y: Array
    size: Array
    shift: Array
    logistic: bool

    def take(self, rows: Array) -> "Counts":
        return Counts(self.y[rows], self.size[rows], self.shift[rows], self.logistic)


@inlined
def log_likelihood(counts: Counts, row: int, predictor: float) -> float:
    u = predictor + counts.shift[row]
    if counts.logistic:
        return counts.y[row] * u - counts.size[row] * (max(u, 0.0) + math.log1p(math.exp(-abs(u))))
    return counts.y[row] * u - counts.size[row] * math.exp(min(u, _HIGHEST))


@inlined
def derivatives(counts: Counts, row: int, predictor: float) -> tuple[float, float]:
    """The slope of a row's log likelihood, and its curvature with the sign reversed."""
    odds = math.exp(min(predictor + counts.shift[row], _HIGHEST))
    rest = 1 / (1 + odds) if counts.logistic else 1.0
    mean = counts.size[row] * odds * rest
    return counts.y[row] - mean, mean * rest


@compiled_in_place
def total_log_likelihood(counts: Counts, predictor: Array) -> float:
    total = 0.0
    for row in range(predictor.size):
        total += log_likelihood(counts, row, predictor[row])
    return total


@compiled
def slopes_and_curvatures(counts: Counts, predictor: Array) -> Array:
    """2 × rows: each row's `derivatives`."""
    out = np.empty((2, predictor.size))
    for row in range(predictor.size):
        out[0, row], out[1, row] = derivatives(counts, row, predictor[row])
    return out


def log_likelihoods(counts: Counts, predictors: Array) -> Array:
    """`log_likelihood` of arrays that broadcast, with the rows along the last axis."""
    u = predictors + counts.shift
    b = np.logaddexp(0, u) if counts.logistic else np.exp(np.minimum(u, _HIGHEST))
    return counts.y * u - counts.size * b
