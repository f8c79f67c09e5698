"""Integrate the sites' own slopes out of other updates, which they would hold in place.

That is for the continuous families. A state whose drift lacks those slopes has them integrated out.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Factor, Parameters
from spatialdp.families.normal import Normal
from spatialdp.priors.drift import without_own_slopes
from spatialdp.sampling.likelihood import Residual
from spatialdp.sampling.own_slopes import OwnSlopesLikelihood
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target, ThetaPosterior


def integrate_own_slopes(target: Target, state: State) -> None:
    state.drift = without_own_slopes(state.drift)
    target.take_drift(state)


def restore_own_slopes(target: Target, state: State, rng: Generator) -> None:
    """Draw them, by way of a draw of the spatial effect."""
    assert target.drift is not None
    assert isinstance(target.likelihood, OwnSlopesLikelihood)
    effect = target.draw_effect(state, rng)[target.design.site_of_row]
    errors = target.rows.response - target.trend(state) - effect
    slopes = target.likelihood.draw_slopes(errors, target.hyperparameters.noise(state.theta), rng)
    logs = state.drift[target.drift.nugget_key]
    state.drift = state.drift | target.drift.write_nugget(logs, slopes)
    target.take_drift(state)


class NuggetPosterior(ThetaPosterior):
    """With one row a site, its own slopes add `Σ z² nugget²` to its variance.

    A position is `theta`, `gamma`, and then an `a` for each term:

        nugget = c softplus(a)².

    The root of the nugget is half-normal under its prior, so `a` is far rounder than its log is.
    """

    def __init__(self, target: Target, state: State, rng: Generator) -> None:
        assert isinstance(target.family, Normal)
        assert target.drift is not None
        self._drift, self._noise, self._rng = target.drift, target.family.noise, rng
        self._state = replace(state)
        integrate_own_slopes(target, self._state)
        super().__init__(target, state, target.factor(state.theta).draw_probe(rng))
        shape, rate = self._drift.nugget_prior.parameters
        self._log_c = np.log(shape / rate / 16)
        roots = np.exp((state.drift[self._drift.nugget_key] - self._log_c) / 2)
        parts = state.theta, self._noise.gamma(state.latent), roots + np.log(-np.expm1(-roots))
        self.start, self._cuts = np.concatenate(parts), np.cumsum([len(part) for part in parts[:2]])
        self._first, self._at = self._state, self.start

    def move(self, state: State, position: Array) -> None:
        self._go(position)
        vars(state).update(vars(self._state))
        restore_own_slopes(self._target, state, self._rng)

    def log_density(self, position: Array) -> float:
        _, gamma, a = np.split(position, self._cuts)
        if not np.all(abs(a) < 500):
            return -np.inf
        logs, slopes = self._logs(a)
        prior = sum(self._drift.nugget_prior.log_density(log)[0] for log in logs)
        return super().log_density(position) + prior + np.log(slopes).sum() - gamma @ gamma / 2

    def gradient(self, position: Array) -> Array:
        _, gamma, a = np.split(position, self._cuts)
        residual, factor, noise, probe = self._arguments(position)
        by_variance, by_amplitude, by_phi = factor.gradient(residual.sites, probe)
        by_noise = by_variance / self._target.rows.row_weights
        logs, slopes = self._logs(a)
        by_log = 2 * np.exp(2 * logs) * (by_variance @ self._drift.squares)
        by_log += [self._drift.nugget_prior.log_density(log)[1] for log in logs]
        return np.concatenate(
            [
                self._by_theta(position, Parameters(by_noise.sum(), by_amplitude, by_phi)),
                2 * noise * by_noise @ self._noise.z - gamma,
                (by_log - 0.5) * slopes + special.expit(-a),
            ]
        )

    def _logs(self, a: Array) -> tuple[Array, Array]:
        """The nuggets' logs, and their derivatives in `a`."""
        softplus = np.logaddexp(0, a)
        return self._log_c + 2 * np.log(softplus), 2 * special.expit(a) / softplus

    def _go(self, position: Array) -> None:
        if position is self._at:
            return
        (theta, gamma, a), self._at, first = np.split(position, self._cuts), position, self._first
        self._state = first
        if position is not self.start:
            latent = first.latent | dict.fromkeys(self._noise.keys, gamma)
            drift = first.drift | {self._drift.nugget_key: self._logs(a)[0]}
            self._state = replace(first, theta=theta, latent=latent, drift=drift)
        self._target.take_drift(self._state, same_offset=True)

    def _arguments(self, position: Array) -> tuple[Residual, Factor, float, Array | None]:
        self._go(position)
        return super()._arguments(self._state.theta)
