"""Correlation as a function of `r = distance / phi`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialdp._types import Array

JITTER = 1e-6
"""Added to the diagonal of `H` wherever it is factorised without noise, for sites that coincide and
for the smoothest kernels."""


@dataclass(frozen=True)
class Kernel:
    """A correlation function, and its derivative in `log phi` given `r` and the correlation."""

    name: str
    of_ratio: Callable[[Array], Array]
    slope_of_ratio: Callable[[Array, Array], Array]
    arc: bool = False
    """Whether it is valid with great-circle distance. The smoother kernels need chords."""

    def correlation(self, distance: Array, phi: float) -> Array:
        return self.of_ratio(distance * (1 / phi))

    def slope(self, distance: Array, phi: float, correlation: Array) -> Array:
        return self.slope_of_ratio(distance * (1 / phi), correlation)


def _decay(exponent: Array) -> Array:
    # Below exp(-100) a correlation is nothing, and products of it would be subnormal and slow.
    result = np.negative(exponent)
    if result.min(initial=0) < -100:
        np.maximum(result, -100.0, out=result)
    return np.exp(result, out=result)


def _exponential_slope(r: Array, correlation: Array) -> Array:
    return r * correlation


def _gaussian(r: Array) -> Array:
    return _decay(r * r)


def _gaussian_slope(r: Array, correlation: Array) -> Array:
    return 2 * r * r * correlation


def _matern32(r: Array) -> Array:
    a = np.sqrt(3) * r
    return (1 + a) * _decay(a)


def _matern32_slope(r: Array, correlation: Array) -> Array:
    a = np.sqrt(3) * r
    return correlation * a * a / (1 + a)


def _matern52(r: Array) -> Array:
    a = np.sqrt(5) * r
    return (1 + a + a * a / 3) * _decay(a)


def _matern52_slope(r: Array, correlation: Array) -> Array:
    a = np.sqrt(5) * r
    return correlation * a * a * (1 + a) / (3 + 3 * a + a * a)


def _same_place(r: Array) -> Array:
    return (r == 0).astype(float)


def _no_slope(r: Array, correlation: Array) -> Array:
    return np.zeros_like(r)


KERNELS = {
    "exponential": Kernel("exponential", _decay, _exponential_slope, arc=True),
    "gaussian": Kernel("gaussian", _gaussian, _gaussian_slope),
    "matern32": Kernel("matern32", _matern32, _matern32_slope),
    "matern52": Kernel("matern52", _matern52, _matern52_slope),
}
UNITY = Kernel("unity", _same_place, _no_slope)
"""`H = I`. It has no range, and needs distances that are 0 only from a site to itself."""
KERNEL_NAMES = (*KERNELS, "unity", "car")
