"""The paper's base measure: one standard deviation, `sigma_beta`, for all clustered terms."""

import math
from typing import Any

import numpy as np
import pymc as pm

from spatialdp._types import Array, Generator, Point
from spatialdp.priors.base_measure import BaseMeasure, BaseState, PrecisionGroups
from spatialdp.priors.calibration import WorkingPriors

_STEP_SIZES = np.geomspace(3, 0.003, 7)


class NormalBase(BaseMeasure):
    """`beta[k] ~ N(mu, sigma_beta² I)`, with a fixed normal prior on `mu` and the shared terms."""

    def __init__(self, priors: WorkingPriors, clustered: Array) -> None:
        order = np.argsort(~clustered, kind="stable")
        self._mean, self._sd = priors.common_mean[order], priors.common_sd[order]
        self._prior, self._size = priors.sigma_beta, int(clustered.sum())
        self._key = self._prior.key("sigma_beta")
        self._conjugate = self._prior.is_gamma and self._prior.power == -2
        shape, rate = np.reshape(self._prior.parameters if self._conjugate else (), (2, -1))
        self.groups = PrecisionGroups(
            np.full(self._size, 0 if self._conjugate else -1), shape, rate
        )

    def declare(self) -> tuple[Any, Any]:
        p, beta, shared = self._size, None, None
        if p:
            mu = pm.Normal("mu_scaled", self._mean[:p], self._sd[:p], dims="clustered_term")
            sigma_beta = self._prior.declare("sigma_beta")
            beta = pm.Normal("beta_scaled", mu, sigma_beta, dims=("component", "clustered_term"))
        if p < len(self._mean):
            dims = "shared_term" if p else "term"
            shared = pm.Normal("shared_scaled", self._mean[p:], self._sd[p:], dims=dims)
        return beta, shared

    def read(self, point: Point) -> BaseState:
        if not self._size:
            return self._state(np.empty(0), 0.0)
        return self._state(np.array(point["mu_scaled"]), float(point[self._key]))

    def write(self, state: BaseState) -> Point:
        if not self._size:
            return {}
        value = self._prior.value(state.precision[0] ** -0.5)
        return {"mu_scaled": state.mu, self._key: np.array(value)}

    def start(self, mu: Array, scale: float, rng: Generator) -> BaseState:
        return self._state(mu.copy(), self._prior.value_near(scale, rng))

    def update(self, state: BaseState, beta: Array, rng: Generator) -> None:
        """Unless its prior is conjugate, move `sigma_beta` given `beta` and `mu` by Metropolis.

        Steps of many sizes serve any prior and any number of clusters without tuning.
        """
        if self._conjugate:
            return
        prior, squares = self._prior, float(((beta - state.mu) ** 2).sum())

        def log_density(value: float) -> float:
            sd = prior.quantity(value)[0]
            return prior.log_density(value)[0] - beta.size * math.log(sd) - squares / (2 * sd**2)

        value = prior.value(state.precision[0] ** -0.5)
        for step in _STEP_SIZES * rng.standard_normal(len(_STEP_SIZES)):
            if -rng.standard_exponential() < log_density(value + step) - log_density(value):
                value += step
        state.precision[:] = prior.quantity(value)[0] ** -2

    def _state(self, mu: Array, value: float) -> BaseState:
        precision = np.full(self._size, self._prior.quantity(value)[0] ** -2)
        return BaseState(mu, precision, self._mean, self._sd**-2)
