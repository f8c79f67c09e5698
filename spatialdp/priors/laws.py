"""Priors on one positive quantity, stated once for PyMC and once for the sampler."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from spatialdp._jit import leaf
from spatialdp._types import Generator
from spatialdp.errors import InputError

_ARGUMENTS = {
    "HalfNormal": ("sigma",),
    "HalfCauchy": ("beta",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Uniform": ("lower", "upper"),
    "Normal": ("mu", "sigma"),
}
_HALF_NORMAL, _HALF_CAUCHY, _GAMMA, _INVERSE_GAMMA, _LOG_NORMAL, _UNIFORM = range(6)


@dataclass(frozen=True)
class Law:
    """A PyMC distribution for `quantity ** power`; a power of -2 puts it on a precision.

    The methods work on PyMC's unconstrained value: the logarithm of the variable's excess over
    `floor`, or its log-odds within the bounds of a uniform prior.
    """

    family: str
    parameters: tuple[float, ...]
    power: int = 1
    floor: float = 0.0
    """The distribution is truncated below this. Only for a power of 1."""

    def __str__(self) -> str:
        values = ", ".join(f"{value:.4g}" for value in self.parameters)
        return f"{self.family}({values})" + (" on the precision" if self.power == -2 else "")

    @property
    def is_gamma(self) -> bool:
        return self.family == "Gamma"

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest quantity."""
        uniform = self.family == "Uniform"
        return (self.parameters[0], self.parameters[1]) if uniform else (self.floor, math.inf)

    def above(self, floor: float) -> "Law":
        """The law truncated below `floor`, or below its own lowest decile if that is less."""
        a, b = self.parameters[0], self.parameters[-1]
        deciles = {
            "HalfNormal": lambda: stats.halfnorm.ppf(0.1, scale=a),
            "HalfCauchy": lambda: stats.halfcauchy.ppf(0.1, scale=a),
            "Gamma": lambda: stats.gamma.ppf(0.1, a, scale=1 / b),
            "InverseGamma": lambda: stats.invgamma.ppf(0.1, a, scale=b),
            "LogNormal": lambda: stats.lognorm.ppf(0.1, b, scale=math.exp(a)),
        }
        if self.family == "Uniform":
            return replace(self, parameters=(max(a, min(floor, a + (b - a) / 10)), b))
        return replace(self, floor=min(floor, float(deciles[self.family]())))

    def in_units_of(self, unit: float) -> "Law":
        """The law of `quantity / unit`."""
        c, a, b = unit**self.power, self.parameters[0], self.parameters[-1]
        special = {
            "Gamma": (a, b * c),
            "InverseGamma": (a, b / c),
            "LogNormal": (a - math.log(c), b),
        }
        scaled = special.get(self.family, tuple(value / c for value in self.parameters))
        return replace(self, parameters=scaled)

    def declare(self, name: str, **options: Any) -> Any:
        """Add the variable to the open PyMC model, and return the quantity."""
        arguments = dict(
            zip(_ARGUMENTS[self.family], np.array(self.parameters, float), strict=True)
        )
        if self.floor:
            whole = getattr(pm, self.family).dist(**arguments)
            return pm.Truncated(self.variable(name), whole, lower=self.floor, **options)
        variable = getattr(pm, self.family)(self.variable(name), **arguments, **options)
        return variable if self.power == 1 else variable ** (1 / self.power)

    def variable(self, name: str) -> str:
        """The name of the PyMC variable behind the quantity `name`."""
        return f"{name}_precision" if self.power == -2 else f"{name}_scaled"

    def key(self, name: str) -> str:
        """The name of that variable's unconstrained value."""
        bounded = self.family == "Uniform" or self.floor
        return self.variable(name) + ("_interval__" if bounded else "_log__")

    def quantity(self, value: float) -> tuple[float, float]:
        """The quantity at an unconstrained value, and its derivative."""
        if self.family == "Uniform":
            lower, upper = self.parameters
            share = 1 / (1 + math.exp(-value))
            return lower + (upper - lower) * share, (upper - lower) * share * (1 - share)
        excess = math.exp(value / self.power)
        return self.floor + excess, excess / self.power

    def value(self, quantity: float) -> float:
        """The unconstrained value of a quantity."""
        if self.family == "Uniform":
            lower, upper = self.parameters
            return math.log((quantity - lower) / (upper - quantity))
        return self.power * math.log(quantity - self.floor)

    def value_near(self, quantity: float, rng: Generator) -> float:
        """A starting value: within a factor of about two of `quantity`, and inside any bounds."""
        if self.family == "Uniform":
            lower, upper = self.parameters
            margin = 0.01 * (upper - lower)
            quantity = min(max(quantity, lower + margin), upper - margin)
        quantity = max(quantity, 1.5 * self.floor)
        return self.value(quantity) + abs(self.power) * rng.uniform(-0.7, 0.7)

    def log_density(self, value: float) -> tuple[float, float]:
        """The log density of the unconstrained value, up to a constant, and its derivative."""
        if self.family == "Uniform":
            return -abs(value) - 2 * math.log1p(math.exp(-abs(value))), -math.tanh(value / 2)
        if not self.floor:
            return log_density(*self.compiled, value)
        log = math.log(self.floor + math.exp(value))
        density, slope = log_density(*self.compiled, log)
        return density + value - log, 1 + (slope - 1) * math.exp(value - log)

    @cached_property
    def compiled(self) -> tuple[int, float, float]:
        """The law as the leading arguments of the compiled `log_density`."""
        family = list(_ARGUMENTS).index(self.family)
        return family, float(self.parameters[0]), float(self.parameters[-1])


@leaf
def log_density(family: int, a: float, b: float, value: float) -> tuple[float, float]:
    """The log density of a variable's logarithm, `value`, within its bounds, and its derivative."""
    if family == _UNIFORM:
        return value, 1.0
    if family == _LOG_NORMAL:
        return -0.5 * ((value - a) / b) ** 2, (a - value) / b**2
    x = math.exp(value)
    if family == _GAMMA:
        return a * value - b * x, a - b * x
    if family == _INVERSE_GAMMA:
        return -a * value - b / x, b / x - a
    square = (x / a) ** 2
    if family == _HALF_NORMAL:
        return value - square / 2, 1 - square
    return value - math.log1p(square), (1 - square) / (1 + square)


def as_law(name: str, prior: Any, positive: bool = True) -> Law:
    """Read a user's `pm.<Distribution>.dist(...)`."""
    law = prior if isinstance(prior, Law) else _from_pymc(prior)
    if not positive:
        if law is None or law.family != "Normal":
            raise InputError(f"The prior for {name} must be a pm.Normal.dist(mu, sigma).")
        return law
    if law is None or law.family == "Normal" or (law.family == "Uniform" and law.parameters[0] < 0):
        raise InputError(
            f"The prior for {name} must be a PyMC distribution on positive numbers with fixed "
            "parameters, such as pm.HalfNormal.dist(2). Use HalfNormal, HalfCauchy, Exponential, "
            "Gamma, InverseGamma, LogNormal or Uniform."
        )
    return law


def _from_pymc(prior: Any) -> Law | None:
    node = getattr(prior, "owner", None)
    if node is None or prior.ndim != 0 or not hasattr(node.op, "dist_params"):
        return None
    arguments = node.op.dist_params(node)
    if pm.pytensorf.rvs_in_graph(arguments):
        return None
    values = [float(argument.eval(mode="FAST_COMPILE")) for argument in arguments]
    a, b = values[0], values[-1]
    if not all(map(math.isfinite, values)) or b <= 0:
        return None
    # PyTensor stores a gamma's scale, and a location for the half-normal.
    laws = {
        "halfnormal": Law("HalfNormal", (b,)),
        "halfcauchy": Law("HalfCauchy", (b,)),
        "exponential": Law("Gamma", (1.0, 1 / b)),
        "gamma": Law("Gamma", (a, 1 / b)) if a > 0 else None,
        "invgamma": Law("InverseGamma", (a, b)) if a > 0 else None,
        "lognormal": Law("LogNormal", (a, b)),
        "uniform": Law("Uniform", (a, b)) if a < b else None,
        "normal": Law("Normal", (a, b)),
    }
    return laws.get(node.op.name)
