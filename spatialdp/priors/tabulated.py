"""A prior of any continuous family, held as a table of its log density.

A table needs no PyTensor graph, so compiled updates can use it and a saved fit can keep it.
`densities.py` defines its coordinate `t`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy import integrate, special
from scipy.interpolate import PPoly

from spatialdp._types import Array, Generator
from spatialdp.priors.densities import CompiledPrior, log_density_by_table
from spatialdp.priors.scalars import ScalarPrior

_STEPS = 32
"""Into how many a piece is cut, to sum its mass."""


def quantity_at(t: Any, support: tuple[float, ...], centre: float, width: float) -> Array:
    if not support:
        return centre + width * np.sinh(t)
    if len(support) == 1:
        return support[0] + width * np.exp(t)
    return support[0] + (support[1] - support[0]) * special.expit(t)


def coordinate_of(
    quantity: Any, support: tuple[float, ...], centre: float, width: float, xp: Any = np
) -> tuple[Any, Any]:
    """The inverse of `quantity_at`, and the log of its derivative. `xp` is NumPy or PyTensor's."""
    if not support:
        gap = quantity - centre
        return xp.arcsinh(gap / width), -xp.log(gap**2 + width**2) / 2
    above = xp.log(quantity - support[0])
    if len(support) == 1:
        return above - math.log(width), -above
    below = xp.log(support[1] - quantity)
    return above - below, math.log(support[1] - support[0]) - above - below


@dataclass(frozen=True, repr=False)
class TabulatedPrior(ScalarPrior):
    """Its `parameters` are about its median, and the sd of a normal with the same quartiles."""

    text: str = ""
    """The user's distribution in words."""
    support: tuple[float, ...] = ()
    """Its finite ends: none, the lower, or both."""
    pieces: tuple[tuple[float, ...], ...] = ()

    def __repr__(self) -> str:
        return f"<{self.text}>"

    def __str__(self) -> str:
        return self.text

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return self.floor if self.support else -math.inf, (*self.support[1:], math.inf)[0]

    def in_units_of(self, unit: float) -> "TabulatedPrior":
        parameters, support = (
            tuple(v / unit for v in vs) for vs in (self.parameters, self.support)
        )
        return replace(self, parameters=parameters, support=support, floor=self.floor / unit)

    def declare(self, name: str, **options: Any) -> Any:
        least, greatest = (np.float64(end) if math.isfinite(end) else None for end in self.bounds)
        if self.support:
            plain = self.key(name).endswith("_log__")
            options["default_transform"] = (
                transforms.log if plain else transforms.Interval(least, greatest)
            )
        middle = float(self.ppf(1 - self.sf(self.bounds[0]) / 2))
        return pm.CustomDist(
            self.variable(name),
            logp=self._logp,
            random=self._random,
            support_point=lambda variable, size: pt.full_like(variable, np.float64(middle)),
            **options,
        )

    def value_near(self, quantity: float, rng: Generator) -> float:
        return super().value_near(float(np.clip(quantity, *self.ppf([0.001, 0.999]))), rng)

    def log_density(self, value: float) -> tuple[float, float]:
        quantity, rate = self.quantity(value)
        density, slope = log_density_by_table(self.compiled, quantity)
        jacobian, bend = self._logistic(value) if len(self.support) == 2 else (value, 1.0)
        return density + jacobian, slope * rate + bend

    @cached_property
    def compiled(self) -> CompiledPrior:
        origin = (*self.support, self.parameters[0])[0]
        return self._compile(origin, self.parameters[1], np.array(self.pieces))

    def sf(self, quantity: float) -> float:
        """The chance of more than this quantity, without regard to the floor."""
        quantities, masses = self.masses
        return 1 - float(np.interp(quantity, quantities, masses)) / masses[-1]

    def ppf(self, chance: Any) -> Any:
        """The quantity that has this chance below it."""
        quantities, masses = self.masses
        return np.interp(masses[-1] * np.asarray(chance), masses, quantities)

    @cached_property
    def masses(self) -> tuple[Array, Array]:
        """A grid of quantities, and the mass below each."""
        pieces = np.array(self.pieces)
        starts = pieces[:, 0]
        t = np.interp(np.arange(0, len(starts) - 1, 1 / _STEPS), np.arange(len(starts)), starts)
        density = np.exp(PPoly(pieces[:-1, :0:-1].T, starts)(t))
        masses = integrate.cumulative_simpson(density, x=t, initial=0)
        tail = density[0] / pieces[0, 2]
        return quantity_at(t, self.support, *self.parameters), tail + np.maximum.accumulate(masses)

    def _law(self) -> "TabulatedPrior":
        return self

    def _logp(self, quantity: Any) -> Any:
        pieces, (least, greatest) = pt.constant(np.array(self.pieces)), self.bounds
        centre, width = self.parameters
        t, log_rate = coordinate_of(quantity, tuple(np.array(self.support)), centre, width, pt)
        piece = pieces[pt.maximum((t[..., None] >= pieces[:, 0]).sum(axis=-1) - 1, 0)]
        u = t - piece[..., 0]
        density = piece[..., 1] + u * (piece[..., 2] + u * (piece[..., 3] + u * piece[..., 4]))
        inside = (quantity > np.float64(least)) & (quantity < np.float64(greatest))
        return pt.where(inside, density + log_rate - np.log(self.sf(least)), -np.inf)

    def _random(self, rng: Generator, size: Any) -> Array:
        return self.ppf(1 - self.sf(self.bounds[0]) * rng.random(size))
