"""The posterior that the moves sample. Nothing changes it, so all chains can share it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spatialdp._types import Array, Point
from spatialdp.covariance.interface import Covariance
from spatialdp.extension import DeclaredExtension
from spatialdp.families.interface import Family
from spatialdp.families.link import LinkFamily
from spatialdp.families.normal import Normal
from spatialdp.priors.base_measure import BaseMeasure
from spatialdp.priors.drift import Drift
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.partition import PartitionPrior, PartitionState
from spatialdp.sampling.likelihood import Grouping
from spatialdp.sampling.state import State

EFFECT = "w_scaled"
"""The spatial effect's name in the PyMC model, if the family has a link."""


class WorkingDesign(NamedTuple):
    x: Array
    """Rows × terms, the clustered ones first."""
    clustered: int
    site_of_row: Array


@dataclass(frozen=True)
class Target:
    """The parts of the PyMC model. Tests hold every move to its density."""

    design: WorkingDesign
    family: Family
    covariance: Covariance
    hyperparameters: Hyperparameters
    base: BaseMeasure
    partition: PartitionPrior | None
    extension: DeclaredExtension | None
    drift: Drift | None
    reach: float
    smoothness: float
    """Over a distance of `reach`, the effect's variogram grows as this power of the distance."""
    pymc_model: Callable[[], Any]

    @cached_property
    def linked(self) -> bool:
        """Whether the family has a link, so that the spatial effect is part of the state."""
        return isinstance(self.family, LinkFamily)

    @cached_property
    def grouping(self) -> Grouping:
        """The rows by site, with equal weights."""
        return Grouping(self.design.site_of_row, np.ones(len(self.design.x)))

    @property
    def has_effect(self) -> bool:
        return "sigma_w" in self.hyperparameters.priors

    @property
    def integrates_own_slopes(self) -> bool:
        return self.drift is not None and isinstance(self.family, Normal)

    def log_density(self, state: State) -> float:
        """The joint log density of the data and `write(state)`. It is exact, and slow."""
        return float(self._logp(self.write(state)))

    @cached_property
    def _logp(self) -> Callable[[Point], Array]:
        return self.pymc_model().compile_logp(mode="FAST_COMPILE")

    def read(self, point: Point) -> State:
        """The state that a PyMC point holds. Moving it leaves the point as it was."""
        labels, partition = np.zeros(self.covariance.size, int), PartitionState(np.zeros(1), {})
        if self.partition is not None:
            labels, partition = np.array(point["labels"]), self.partition.read(point)
        return State(
            labels,
            *self.base.read(point),
            partition,
            self.hyperparameters.read(point),
            {key: point[key] for key in self.family.keys},
            {key: point[key] for key in self.extension.keys} if self.extension else {},
            point.get(EFFECT, np.zeros(len(labels))) if self.linked else None,
            *(self.drift.read(point) if self.drift else ()),
        )

    def write(self, state: State) -> Point:
        """The inverse of `read`."""
        point = self.write_variances(state) | self.base.write(state.coefficients) | state.extension
        if self.partition is not None:
            point |= {"labels": state.labels} | self.partition.write(state.partition)
        return point

    def write_variances(self, state: State) -> Point:
        """The part of a point that can move with `theta`."""
        point = self.hyperparameters.write(state.theta) | state.latent
        if self.linked and self.has_effect:
            point[EFFECT] = state.effect
        if self.drift is not None:
            drift = state.spectra, state.fields, state.log_nuggets, state.own_slopes
            point |= self.drift.write(*drift)
        return point

    def every_coefficient(self, state: State) -> Array:
        """Components × the columns of the `design`, with 0 for those not in use."""
        clustered, shared = self.base.columns(state.selection)
        every = np.zeros((len(state.beta), self.design.x.shape[1]))
        every[:, clustered], every[:, shared] = state.beta, state.shared
        return every
