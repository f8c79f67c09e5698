"""An autoregression of each site's errors in time. For a row that comes `g` steps after another,

    error = a previous + √(1 − a²) noise,      a = Re(rho^g),      rho ~ Uniform(−1, 1).

The noise is the family's, and a site's first row has `a = 0`. So the *differenced* rows

    (row − a previous row) / (1 − a),      with their weights times (1 − a) / (1 + a),

are independent. Whatever is constant within a site stays as it was, such as the spatial effect, so
given `rho` the model is one without `time=`. That is Prais and Winsten's transformation, rescaled.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array
from spatialdp.inputs.times import Times

SERIAL = "rho_scaled"
"""The PyMC model's variable, which is `2 artanh(rho)`."""


def correlations(rho: Any, gaps: Array, math: Any = np) -> Any:
    """`a`, which is 0 at an infinite gap. `math` is NumPy or PyTensor's stand-in for it."""
    finite = np.isfinite(gaps)
    gaps = np.where(finite, gaps, 1.0)
    return finite * abs(rho) ** gaps * math.where(rho < 0, np.cos(np.pi * gaps), 1.0)


class Differences(NamedTuple):
    """The transformation at one value of `rho`. It works on PyTensor variables too."""

    a: Any
    previous: Array

    def of(self, values: Any) -> Any:
        """Rows lie along the first axis."""
        a = self.a if values.ndim == 1 else self.a[:, None]
        return values + a / (1 - a) * (values - values[self.previous])

    def pull_back(self, gradient: Array) -> Array:
        """Turn a gradient in the differenced rows into one in the rows."""
        scaled = gradient / (1 - self.a)
        return scaled - np.bincount(self.previous, self.a * scaled, len(scaled))

    def slopes(self, values: Array) -> Array:
        """The derivative of each differenced row of columns in its own `a`."""
        return (values - values[self.previous]) / (1 - self.a[:, None]) ** 2

    @property
    def factors(self) -> Any:
        """Of the rows' weights."""
        return (1 - self.a) / (1 + self.a)


class Autoregression:
    def __init__(self, times: Times) -> None:
        self.times = times
        self._gaps, self._gap_of_row = np.unique(times.gaps, return_inverse=True)

    def declare(self) -> Any:
        """Add `rho` to the open PyMC model, and return it."""
        return pm.Deterministic("rho", pt.tanh(pm.Logistic(SERIAL) / 2))

    def differences(self, rho: Any, math: Any = np) -> Differences:
        a = correlations(rho, self._gaps, math)[self._gap_of_row]
        return Differences(a, self.times.previous)

    def accumulate(self, innovations: Array, rho: Any) -> Array:
        """Errors from their innovations, `√(1 − a²) noise`. Rows lie along the last axis."""
        errors, gaps, previous = innovations.copy(), self.times.gaps, self.times.previous
        for rows in self.times.turns[1:]:
            errors[..., rows] += correlations(rho, gaps[rows]) * errors[..., previous[rows]]
        return errors
