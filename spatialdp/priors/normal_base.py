"""The paper's base measure: one standard deviation, `sigma_beta`, for all clustered terms."""

import math
from typing import Any

import numpy as np
import pymc as pm

from spatialdp._types import Array, Generator, Point
from spatialdp.priors.base_measure import BaseMeasure, BaseState, Coefficients, PrecisionGroups
from spatialdp.priors.calibration import WorkingPriors

_STEP_SIZES = np.geomspace(3, 0.003, 7)


class NormalBase(BaseMeasure):
    """`beta[k] ~ N(mu, sigma_beta² I)`, with a fixed normal prior on `mu` and the shared terms."""

    def __init__(self, priors: WorkingPriors, clustered: Array, components: int) -> None:
        self.order = order = np.argsort(~clustered, kind="stable")
        """The user's column at each place in the sampler's order."""
        self._components = components
        self.mean, self.sd = priors.common_mean[order], priors.common_sd[order]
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
            mu = self._declare_common("mu_scaled", slice(p), "clustered_term")
            sigma_beta = self._prior.declare("sigma_beta")
            beta = pm.Normal("beta_scaled", mu, sigma_beta, dims=("component", "clustered_term"))
        if p < len(self.mean):
            dims = "shared_term" if p else "term"
            shared = self._declare_common("shared_scaled", slice(p, None), dims)
        return beta, shared

    def _declare_common(self, name: str, terms: slice, dims: str) -> Any:
        return pm.Normal(name, self.mean[terms], self.sd[terms], dims=dims)

    def columns(self, selection: Any) -> tuple[Array, Array]:
        return np.arange(self._size), np.arange(self._size, len(self.mean))

    def read(self, point: Point) -> Coefficients:
        shared = np.array(point.get("shared_scaled", ()), dtype=float)
        if not self._size:
            return Coefficients(np.empty((1, 0)), shared, self._state(np.empty(0), 0.0))
        base = self._state(np.array(point["mu_scaled"]), float(point[self._key]))
        return Coefficients(np.array(point["beta_scaled"]), shared, base)

    def write(self, coefficients: Coefficients) -> Point:
        beta, shared, base, _ = coefficients
        point = {"shared_scaled": shared} if len(shared) else {}
        if self._size:
            value = np.array(self._prior.value(base.precision[0] ** -0.5))
            point |= {"mu_scaled": base.mu, self._key: value, "beta_scaled": beta}
        return point

    def start(self, fitted: Array, scale: float, rng: Generator) -> Coefficients:
        mu, shared = np.split(fitted.copy(), [self._size])
        base = self._state(mu, self._prior.value_near(scale, rng))
        return Coefficients(np.tile(mu, (self._components, 1)), shared, base)

    def update(self, state: BaseState, beta: Array, rng: Generator) -> None:
        """Unless its prior is conjugate, move `sigma_beta` given `beta` and `mu`."""
        if beta.size and not self._conjugate:
            value = self._prior.value(state.precision[0] ** -0.5)
            value = self._move_sigma_beta(value, (beta - state.mu).ravel(), rng)
            state.precision[:] = self._prior.quantity(value)[0] ** -2

    def _move_sigma_beta(self, value: float, gaps: Array, rng: Generator) -> float:
        """Metropolis steps of many sizes serve any prior and any `gaps` without tuning."""
        prior, squares = self._prior, float(gaps @ gaps)

        def log_density(value: float) -> float:
            sd = prior.quantity(value)[0]
            return prior.log_density(value)[0] - gaps.size * math.log(sd) - squares / (2 * sd**2)

        for step in _STEP_SIZES * rng.standard_normal(len(_STEP_SIZES)):
            if -rng.standard_exponential() < log_density(value + step) - log_density(value):
                value += step
        return value

    def _state(self, mu: Array, value: float) -> BaseState:
        precision = np.full(self._size, self._prior.quantity(value)[0] ** -2)
        return BaseState(mu, precision, self.mean, self.sd**-2)
