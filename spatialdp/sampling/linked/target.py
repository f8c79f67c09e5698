"""The posterior under a family with a link: the surrogate's, times the remainder."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import ExplicitFactor
from spatialdp.families.canonical import Counts, total_log_likelihood
from spatialdp.families.interface import WorkingRows
from spatialdp.families.link import LinkFamily
from spatialdp.sampling.linked.surrogate import Surrogate
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target, ThetaPosterior

EFFECT = "w_scaled"
"""The spatial effect's name in the PyMC model."""


@dataclass
class LinkedTarget(Target):
    """Its `likelihood` is the surrogate's, and `counts` the true one."""

    family: LinkFamily
    surrogate: Surrogate = field(default_factory=Surrogate, init=False)
    counts: Counts = field(init=False)
    remembered = ("surrogate", "founders", "templates", "anchor")

    @property
    def has_effect(self) -> bool:
        return "sigma_w" in self.hyperparameters.priors

    def condition_on(self, latent: Point) -> None:
        super().condition_on(latent)
        counts = self.family.working_counts(latent)
        self.counts = counts._replace(shift=counts.shift + self.offset)

    def _working_rows(self, latent: Point) -> WorkingRows:
        return self.surrogate.rows(self.family, latent)

    def learn(self, state: State) -> None:
        self.surrogate.learn(self.family, state.latent, self.predictor(state) + self.offset)
        self.condition_on(state.latent)
        super().learn(state)

    def reset(self) -> None:
        super().reset()
        self.surrogate = Surrogate()

    def factor(self, theta: Array) -> ExplicitFactor:
        return cast(ExplicitFactor, super().factor(theta))

    def predictor(self, state: State) -> Array:
        return self.trend(state) + state.effect.take(self.design.site_of_row)

    def remainder(self, predictor: Array) -> float:
        """The log likelihood less the surrogate's, up to a constant."""
        misfit = self.rows.response - predictor
        return total_log_likelihood(self.counts, predictor) + self.rows.row_weights @ misfit**2 / 2

    def draw_effect(self, state: State, rng: Generator) -> Array:
        """The state's own, which is a draw given all else."""
        return state.effect

    def theta_posterior(self, state: State, rng: Generator) -> "LinkedPosterior":
        probe = self.factor(state.theta).probe_for(self.residual(state).sites, state.effect, rng)
        return LinkedPosterior(self, state, probe)

    def read(self, point: Point) -> State:
        state = super().read(point)
        state.effect = point[EFFECT] if self.has_effect else np.zeros(self.covariance.size)
        return state

    def write_covariance(self, state: State) -> Point:
        return super().write_covariance(state) | ({EFFECT: state.effect} if self.has_effect else {})


class LinkedPosterior(ThetaPosterior):
    """The posterior of `theta` given the effect's probe.

    The gradient is the surrogate's alone. That only steers, so NUTS stays exact.
    """

    _target: LinkedTarget
    _probe: Array

    def __init__(self, target: LinkedTarget, state: State, probe: Array) -> None:
        super().__init__(target, state, probe)
        self._trend = target.trend(state)

    def move(self, state: State, theta: Array) -> None:
        state.theta, state.effect = theta, self._effect(theta)

    def _log_likelihood(self, theta: Array) -> float:
        predictor = self._trend + self._effect(theta).take(self._target.design.site_of_row)
        return super()._log_likelihood(theta) + self._target.remainder(predictor)

    def _effect(self, theta: Array) -> Array:
        return self._target.factor(theta).effect_at(self._residual.sites, self._probe)
