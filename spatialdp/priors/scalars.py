"""Priors on one positive quantity, stated once for PyMC and once for the sampler."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

from spatialdp._jit import compiled_in_place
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
_LEAST_MASS = 0.005


class CompiledPrior(NamedTuple):
    """A `ScalarPrior` as compiled code takes it."""

    distribution: int
    a: float
    b: float
    power: float
    least: float
    greatest: float


@dataclass(frozen=True)
class ScalarPrior:
    """A PyMC distribution for `quantity ** power`; a power of -2 puts it on a precision.

    The methods work on PyMC's unconstrained value: the logarithm of the variable's excess over
    `floor`, or its log-odds within the bounds of a uniform prior.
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

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest quantity."""
        uniform = self.distribution == "Uniform"
        return (self.parameters[0], self.parameters[1]) if uniform else (self.floor, math.inf)

    def above(self, floor: float) -> "ScalarPrior":
        """The prior truncated below `floor`.

        One that lies all but wholly below it says that less is meant, and loses its lowest decile.
        """
        a, b = self.parameters[0], self.parameters[-1]
        whole = {
            "HalfNormal": lambda: stats.halfnorm(scale=a),
            "HalfCauchy": lambda: stats.halfcauchy(scale=a),
            "Gamma": lambda: stats.gamma(a, scale=1 / b),
            "InverseGamma": lambda: stats.invgamma(a, scale=b),
            "LogNormal": lambda: stats.lognorm(b, scale=math.exp(a)),
            "Uniform": lambda: stats.uniform(a, b - a),
        }[self.distribution]()
        if whole.sf(floor) < _LEAST_MASS:
            floor = max(float(whole.ppf(0.1)), 1e-6 * floor)
        if self.distribution == "Uniform":
            return replace(self, parameters=(max(a, min(floor, (a + 199 * b) / 200)), b))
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
        bounded = self.distribution == "Uniform" or self.floor
        return self.variable(name) + ("_interval__" if bounded else "_log__")

    def quantity(self, value: float) -> tuple[float, float]:
        """The quantity at an unconstrained value, and its derivative."""
        if self.distribution == "Uniform":
            lower, upper = self.parameters
            share = 1 / (1 + math.exp(-value))
            return lower + (upper - lower) * share, (upper - lower) * share * (1 - share)
        excess = math.exp(value / self.power)
        return self.floor + excess, excess / self.power

    def value(self, quantity: float) -> float:
        """The unconstrained value of a quantity."""
        if self.distribution == "Uniform":
            lower, upper = self.parameters
            return math.log((quantity - lower) / (upper - quantity))
        return self.power * math.log(quantity - self.floor)

    def value_near(self, quantity: float, rng: Generator) -> float:
        """A starting value: within a factor of about two of `quantity`, and inside any bounds."""
        if self.distribution == "Uniform":
            lower, upper = self.parameters
            margin = 0.01 * (upper - lower)
            quantity = min(max(quantity, lower + margin), upper - margin)
        quantity = max(quantity, 1.5 * self.floor)
        return self.value(quantity) + abs(self.power) * rng.uniform(-0.7, 0.7)

    def log_density(self, value: float) -> tuple[float, float]:
        """The log density of the unconstrained value, up to a constant, and its derivative."""
        if self.distribution == "Uniform":
            return -abs(value) - 2 * math.log1p(math.exp(-abs(value))), -math.tanh(value / 2)
        if not self.floor:
            return log_density_of_log(*self.compiled[:3], value)
        log = math.log(self.floor + math.exp(value))
        density, slope = log_density_of_log(*self.compiled[:3], log)
        return density + value - log, 1 + (slope - 1) * math.exp(value - log)

    @cached_property
    def compiled(self) -> CompiledPrior:
        distribution = list(_ARGUMENTS).index(self.distribution)
        numbers = self.parameters[0], self.parameters[-1], self.power, *self.bounds
        return CompiledPrior(distribution, *map(float, numbers))


@compiled_in_place
def log_density_of_log_quantity(prior: CompiledPrior, quantity: float) -> float:
    """The log density of a quantity's logarithm, up to a constant."""
    if not prior.least <= quantity <= prior.greatest:
        return -np.inf
    log = prior.power * math.log(quantity)
    return log_density_of_log(prior.distribution, prior.a, prior.b, log)[0]


@compiled_in_place
def log_density_of_log(distribution: int, a: float, b: float, value: float) -> tuple[float, float]:
    """The log density of a variable's logarithm, `value`, within its bounds, and its derivative."""
    if distribution == _UNIFORM:
        return value, 1.0
    if distribution == _LOG_NORMAL:
        return -0.5 * ((value - a) / b) ** 2, (a - value) / b**2
    x = math.exp(value)
    if distribution == _GAMMA:
        return a * value - b * x, a - b * x
    if distribution == _INVERSE_GAMMA:
        return -a * value - b / x, b / x - a
    square = (x / a) ** 2
    if distribution == _HALF_NORMAL:
        return value - square / 2, 1 - square
    return value - math.log1p(square), (1 - square) / (1 + square)


def as_scalar_prior(name: str, prior: Any, positive: bool = True) -> ScalarPrior:
    """Read a user's `pm.<Distribution>.dist(...)`."""
    scalar = prior if isinstance(prior, ScalarPrior) else _from_pymc(prior)
    if not positive:
        if scalar is None or scalar.distribution != "Normal":
            raise InputError(f"The prior for {name} must be a pm.Normal.dist(mu, sigma).")
        return scalar
    if (
        scalar is None
        or scalar.distribution == "Normal"
        or (scalar.distribution == "Uniform" and scalar.parameters[0] < 0)
    ):
        raise InputError(
            f"The prior for {name} must be a PyMC distribution on positive numbers with fixed "
            "parameters, such as pm.HalfNormal.dist(2). Use HalfNormal, HalfCauchy, Exponential, "
            "Gamma, InverseGamma, LogNormal or Uniform."
        )
    return scalar


def _from_pymc(prior: Any) -> ScalarPrior | None:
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
    known = {
        "halfnormal": ScalarPrior("HalfNormal", (b,)),
        "halfcauchy": ScalarPrior("HalfCauchy", (b,)),
        "exponential": ScalarPrior("Gamma", (1.0, 1 / b)),
        "gamma": ScalarPrior("Gamma", (a, 1 / b)) if a > 0 else None,
        "invgamma": ScalarPrior("InverseGamma", (a, b)) if a > 0 else None,
        "lognormal": ScalarPrior("LogNormal", (a, b)),
        "uniform": ScalarPrior("Uniform", (a, b)) if a < b else None,
        "normal": ScalarPrior("Normal", (a, b)),
    }
    return known.get(node.op.name)
