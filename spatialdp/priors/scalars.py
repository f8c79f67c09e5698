"""Priors on one positive quantity, stated once for PyMC and once for the sampler."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from spatialdp._types import Array, Generator
from spatialdp.priors.densities import DISTRIBUTIONS, CompiledPrior, log_density_of_log

_ARGUMENTS = {
    "HalfNormal": ("sigma",),
    "HalfCauchy": ("beta",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Uniform": ("lower", "upper"),
}
_LEAST_MASS = 0.005


@dataclass(frozen=True)
class ScalarPrior:
    """A PyMC distribution for `quantity ** power`; a power of -2 puts it on a precision.

    The methods work on PyMC's unconstrained value: the logarithm of the variable's excess over
    `floor`, or its log-odds within the bounds, if it has an upper one.
    """

    distribution: str
    parameters: tuple[float, ...]
    power: int = 1
    floor: float = 0.0
    """The distribution is truncated below this. Only for a power of 1."""

    def __str__(self) -> str:
        values = ", ".join(f"{value:.4g}" for value in self.parameters)
        return f"{self.distribution}({values})" + (" on the precision" if self.power == -2 else "")

    @property
    def is_gamma(self) -> bool:
        return self.distribution == "Gamma"

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest quantity."""
        uniform = self.distribution == "Uniform"
        return (self.parameters[0], self.parameters[1]) if uniform else (self.floor, math.inf)

    @cached_property
    def typical(self) -> float:
        """A gamma's mean, or else the median."""
        if self.is_gamma:
            return self.parameters[0] / self.parameters[1]
        return float(self._law().ppf(0.5))

    def draw(self, rng: Generator) -> float:
        """For a prior on the quantity itself, without a floor of ours."""
        if self.is_gamma:
            return rng.gamma(self.parameters[0], 1 / self.parameters[1]) + 1e-150
        return self.inside(float(self._law().ppf(rng.random())), 1e-12)

    def inside(self, quantity: float, margin: float = 0.01) -> float:
        """The nearest quantity that is clear of the bounds, by this share of their distance."""
        lower, upper = self.bounds
        room = margin * (upper - lower if upper < math.inf else lower) + 1e-150
        return min(max(quantity, lower + room), upper - room)

    def log_density_at(self, log: float) -> float:
        """The log density of the quantity's logarithm, up to a constant."""
        if not self.bounds[0] < (quantity := math.exp(log)) < self.bounds[1]:
            return -math.inf
        value = self.value(quantity)
        return self.log_density(value)[0] + log - math.log(abs(self.quantity(value)[1]))

    def above(self, floor: float) -> "ScalarPrior":
        """The prior truncated below `floor`.

        One that lies all but wholly below it says that less is meant, and loses its lowest decile.
        """
        if (whole := self._law()).sf(floor) < _LEAST_MASS:
            floor = max(float(whole.ppf(0.1)), 1e-6 * floor)
        a, b = self.bounds
        floor = max(a, min(floor, (a + 199 * b) / 200))
        if self.distribution == "Uniform":
            return replace(self, parameters=(floor, b))
        return replace(self, floor=floor)

    def in_units_of(self, unit: float) -> "ScalarPrior":
        """The prior of `quantity / unit`."""
        c, a, b = unit**self.power, self.parameters[0], self.parameters[-1]
        special = {
            "Gamma": (a, b * c),
            "InverseGamma": (a, b / c),
            "LogNormal": (a - math.log(c), b),
        }
        scaled = special.get(self.distribution, tuple(value / c for value in self.parameters))
        return replace(self, parameters=scaled)

    def declare(self, name: str, **options: Any) -> Any:
        """Add the variable to the open PyMC model, and return the quantity."""
        arguments = dict(
            zip(_ARGUMENTS[self.distribution], np.array(self.parameters, float), strict=True)
        )
        if self.floor:
            whole = getattr(pm, self.distribution).dist(**arguments)
            return pm.Truncated(self.variable(name), whole, lower=self.floor, **options)
        variable = getattr(pm, self.distribution)(self.variable(name), **arguments, **options)
        return variable if self.power == 1 else variable ** (1 / self.power)

    def variable(self, name: str) -> str:
        """The name of the PyMC variable behind the quantity `name`."""
        return f"{name}_precision" if self.power == -2 else f"{name}_scaled"

    def key(self, name: str) -> str:
        """The name of that variable's unconstrained value."""
        bounded = self.bounds[1] < math.inf or self.floor
        return self.variable(name) + ("_interval__" if bounded else "_log__")

    def quantity(self, value: float) -> tuple[float, float]:
        """The quantity at an unconstrained value, and its derivative."""
        lower, upper = self.bounds
        if upper < math.inf:
            share = 1 / (1 + math.exp(-value))
            return lower + (upper - lower) * share, (upper - lower) * share * (1 - share)
        excess = math.exp(value / self.power)
        return self.floor + excess, excess / self.power

    def value(self, quantity: float) -> float:
        """The unconstrained value of a quantity."""
        lower, upper = self.bounds
        if upper < math.inf:
            return math.log((quantity - lower) / (upper - quantity))
        return self.power * math.log(quantity - self.floor)

    def value_near(self, quantity: float, rng: Generator) -> float:
        """A starting value: within a factor of about two of `quantity`, and inside any bounds."""
        quantity = self.inside(quantity, 0.01 if self.bounds[1] < math.inf else 0.5)
        return self.value(quantity) + abs(self.power) * rng.uniform(-0.7, 0.7)

    def log_density(self, value: float) -> tuple[float, float]:
        """The log density of the unconstrained value, up to a constant, and its derivative."""
        if self.distribution == "Uniform":
            return self._logistic(value)
        if not self.floor:
            return log_density_of_log(*self.compiled[:3], value)
        log = math.log(self.floor + math.exp(value))
        density, slope = log_density_of_log(*self.compiled[:3], log)
        return density + value - log, 1 + (slope - 1) * math.exp(value - log)

    @cached_property
    def compiled(self) -> CompiledPrior:
        return self._compile(self.parameters[0], self.parameters[-1], np.empty((0, 5)))

    def _compile(self, a: float, b: float, pieces: Array) -> CompiledPrior:
        least, greatest = self.bounds
        numbers = float(a), float(b), float(self.power), float(least), float(greatest)
        return CompiledPrior(DISTRIBUTIONS.index(self.distribution), *numbers, pieces)

    @staticmethod
    def _logistic(value: float) -> tuple[float, float]:
        """The log density of a uniform variable's log-odds, and its derivative."""
        return -abs(value) - 2 * math.log1p(math.exp(-abs(value))), -math.tanh(value / 2)

    def _law(self) -> Any:
        """The distribution without its floor, with SciPy's `sf` and `ppf`."""
        a, b = self.parameters[0], self.parameters[-1]
        return {
            "HalfNormal": lambda: stats.halfnorm(scale=a),
            "HalfCauchy": lambda: stats.halfcauchy(scale=a),
            "Gamma": lambda: stats.gamma(a, scale=1 / b),
            "InverseGamma": lambda: stats.invgamma(a, scale=b),
            "LogNormal": lambda: stats.lognorm(b, scale=math.exp(a)),
            "Uniform": lambda: stats.uniform(a, b - a),
        }[self.distribution]()
