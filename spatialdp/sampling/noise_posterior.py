"""Move the coefficients of `noise=` together with `theta`.

The most precise rows' noise trades off with the spatial effect over short distances. Given a draw
of the effect, those coefficients therefore move slowly, and hold `sigma_w` and `phi` back too.
"""

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Factor
from spatialdp.families.normal import Normal
from spatialdp.sampling.likelihood import Residual
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target, ThetaPosterior


class NoisePosterior(ThetaPosterior):
    """A position is `theta` and then `gamma`, whose prior is standard normal."""

    def __init__(self, target: Target, state: State, rng: Generator) -> None:
        super().__init__(target, state, target.factor(state.theta).draw_probe(rng))
        assert isinstance(target.family, Normal)
        self._state, self._noise, self._size = state, target.family.noise, len(state.theta)
        self.start = np.append(state.theta, self._noise.gamma(state.latent))

    def move(self, state: State, position: Array) -> None:
        state.theta, state.latent = position[: self._size], self._latent(position)
        self._target.condition_on(state.latent)

    def log_density(self, position: Array) -> float:
        gamma = position[self._size :]
        return super().log_density(position) - float(gamma @ gamma) / 2

    def gradient(self, position: Array) -> Array:
        target, gamma = self._target, position[self._size :]
        arguments = self._arguments(position)
        by_sites = arguments[1].gradient(arguments[0].sites, self._probe)
        natural = target.likelihood.gradient(*arguments, by_sites)
        by_weight = target.likelihood.gradient_in_weights(*arguments[:3], by_sites)
        by_gamma = -2 * (by_weight * target.rows.row_weights) @ self._noise.z - gamma
        return np.append(self._by_theta(position, natural), by_gamma)

    def _latent(self, position: Array) -> dict[str, Array]:
        return self._state.latent | dict.fromkeys(self._noise.keys, position[self._size :])

    def _arguments(self, position: Array) -> tuple[Residual, Factor, float, Array | None]:
        self._target.condition_on(self._latent(position))
        self._residual = self._target.residual(self._state)
        return super()._arguments(position[: self._size])
