"""The posterior that the moves sample. Nothing changes it, so all chains can share it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from threadpoolctl import threadpool_limits

from spatialdp import thresholds
from spatialdp._types import Array, Point
from spatialdp.covariance.interface import Covariance
from spatialdp.covariance.varying import Varying
from spatialdp.extension import DeclaredExtension
from spatialdp.families.interface import Family
from spatialdp.families.link import LinkFamily
from spatialdp.families.normal import Normal
from spatialdp.families.serial import SERIAL, Autoregression
from spatialdp.priors.base_measure import BaseMeasure, BaseState
from spatialdp.priors.drift import Drift
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.normal_base import NormalBase
from spatialdp.priors.partition import PartitionPrior, PartitionState
from spatialdp.priors.regions import RegionVoting
from spatialdp.priors.selection import SelectingBase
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
    known: Array | None
    """Each site's label, if those are given. There is then no `partition`."""
    extension: DeclaredExtension | None
    drift: Drift | None
    autoregression: Autoregression | None
    reach: float
    smoothness: float
    """Over a distance of `reach`, the effect's variogram grows as this power of the distance.

    The reach is 0 if `phi` is no range.
    """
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
    def given_labels(self) -> Array:
        """Those of a model without a `partition`."""
        return np.zeros(self.covariance.size, np.int64) if self.known is None else self.known.copy()

    @property
    def moves_sites(self) -> bool:
        """Whether one site alone can change its label."""
        return self.partition is not None and self.partition.leader is None

    @property
    def has_search(self) -> bool:
        """Whether regions can be sought: they must be compact, and their terms must be known."""
        return isinstance(self.partition, RegionVoting) and not isinstance(self.base, SelectingBase)

    @property
    def has_effect(self) -> bool:
        return "sigma_w" in self.hyperparameters.priors

    @property
    def integrates_own_slopes(self) -> bool:
        return self.drift is not None and isinstance(self.family, Normal)

    @cached_property
    def holds_shared(self) -> bool:
        """Whether the shared terms are so many that a state has them `held`."""
        many = self.design.x.shape[1] - self.design.clustered > thresholds.MANY_SHARED_COLUMNS
        return many and type(self.base) is NormalBase and not isinstance(self.covariance, Varying)

    @cached_property
    def site_effects(self) -> Array | None:
        """Sites × columns: coefficients that add 1 to one site's rows, if `held` ones can."""
        (x, p, site_of_row), sites = self.design, self.covariance.size
        if not (self.holds_shared and self.grouping.spare_rows) or x.shape[1] - p < sites - 1:
            return None
        dummies = np.eye(sites)[site_of_row]
        with threadpool_limits(1):
            found = np.linalg.lstsq(x, dummies)[0]
        return found.T if np.allclose(x @ found, dummies, rtol=0, atol=1e-6) else None

    def hold(self, state: State) -> State:
        """Make the shared coefficients an offset, if it `holds_shared`."""
        if not self.holds_shared:
            return state
        mu, precision, *common = state.base
        base = BaseState(mu, precision, *(part[: len(mu)] for part in common))
        return replace(state, shared=np.empty(0), held=state.shared, base=base)

    def join(self, state: State) -> State:
        """The inverse of `hold`."""
        if state.held is None:
            return state
        measure = cast(NormalBase, self.base)
        base = state.base._replace(common_mean=measure.mean, common_precision=measure.sd**-2)
        return replace(state, shared=state.held, held=None, base=base)

    def log_density(self, state: State) -> float:
        """The joint log density of the data and `write(state)`. It is exact, and slow."""
        return float(self._logp(self.write(state)))

    @cached_property
    def _logp(self) -> Callable[[Point], Array]:
        return self.pymc_model().compile_logp(mode="FAST_COMPILE")

    def read(self, point: Point) -> State:
        """The state that a PyMC point holds. Moving it leaves the point as it was."""
        labels, partition = self.given_labels, PartitionState(np.zeros(1), {})
        if self.partition is not None:
            labels, partition = np.array(point["labels"]), self.partition.read(point)
        state = State(
            labels,
            *self.base.read(point),
            partition,
            self.hyperparameters.read(point),
            {key: point[key] for key in self.family.keys},
            {key: point[key] for key in self.extension.keys} if self.extension else {},
            point.get(EFFECT, np.zeros(len(labels))) if self.linked else None,
            *(self.drift.read(point) if self.drift else ()),
        )
        state.serial = point.get(SERIAL)
        return self.hold(state)

    def write(self, state: State) -> Point:
        """The inverse of `read`."""
        point = self.write_variances(state) | state.extension
        point |= self.base.write(self.join(state).coefficients)
        if self.partition is not None:
            point |= {"labels": state.labels} | self.partition.write(state.partition)
        return point

    def write_variances(self, state: State) -> Point:
        """The part of a point that can move with `theta`."""
        point = self.hyperparameters.write(state.theta) | state.latent
        if state.serial is not None:
            point[SERIAL] = state.serial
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
        every[:, clustered], every[:, shared] = state.beta, self.join(state).shared
        return every
