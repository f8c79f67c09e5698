"""The posterior of `theta` given all else, with the spatial effect integrated out.

If the covariance `draws_effect`, its auxiliary variables are held instead. Under a link the
gradient is then the surrogate's alone, which only steers, so NUTS stays exact.

Beside a drift, the rest of the rows' variances trade off with `theta` and move with it. A
*position* is then `theta`, the `gamma` of `noise=`, and if each site has one row an `a` for each
term, whose own slopes are integrated out:

    nugget = c softplus(a)².

The root of the nugget is half-normal under its prior, so `a` is far rounder than its log is.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from spatialdp._types import Array
from spatialdp.covariance.interface import Factor, kept_factors
from spatialdp.families.normal import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.likelihood import Residual


class ThetaPosterior:
    def __init__(self, chain: Chain) -> None:
        state, geometry = chain.state, chain.tuning.geometry
        self._gammas, self._nuggets = geometry.gammas, geometry.nuggets
        self._family, self.start = cast(Normal, chain.target.family), state.theta
        if self._gammas:
            self.start = np.append(self.start, self._family.noise.gamma(state.latent))
        if self._nuggets:
            chain, self._prior = chain.at(replace(state, own_slopes=None)), chain.drift.nugget_prior
            self._log_c = np.log(self._prior.parameters[0] / self._prior.parameters[1] / 16)
            roots = np.exp((state.log_nuggets - self._log_c) / 2)
            self.start = np.append(self.start, roots + np.log(-np.expm1(-roots)))
        self._origin, self._size = chain, len(state.theta)
        self._visited: dict[bytes, Chain] = {}
        if chain.target.linked:
            given = chain.residual().sites, state.effect, chain.rng
            self._auxiliary: Any = chain.explicit_factor.auxiliary_for(*given)
        else:
            self._auxiliary = chain.factor.draw_auxiliary(chain.rng)

    def at(self, position: Array) -> Chain:
        """The chain at a position. The latest few are kept, with their factors."""
        if position is self.start:
            return self._origin
        if (chain := self._visited.get(key := position.tobytes())) is None:
            while len(self._visited) + 1 >= kept_factors(len(self._origin.state.labels)):
                del self._visited[next(iter(self._visited))]
            state = replace(self._origin.state, theta=position[: self._size])
            if self._gammas:
                gamma = dict.fromkeys(self._family.noise.keys, self._gamma(position))
                state.latent = state.latent | gamma
            if self._nuggets:
                state.log_nuggets = self._log_nuggets(position)[0]
            chain = self._origin.at(state)
            if chain.target.linked:
                residual = chain.residual().sites
                state.effect = chain.explicit_factor.effect_at(residual, self._auxiliary)
            self._visited[key] = chain
        return chain

    def log_density(self, position: Array) -> float:
        """Up to a constant; minus infinity wherever the arithmetic fails."""
        if self._nuggets and not np.all(abs(position[-self._nuggets :]) < 500):
            return -np.inf
        try:
            chain = self.at(position)
            density = chain.likelihood.log_density(*self._arguments(chain))
            density += self._log_prior(position) + (chain.remainder() if chain.target.linked else 0)
        except (np.linalg.LinAlgError, ArithmeticError):
            return -np.inf
        return density if np.isfinite(density) else -np.inf

    def gradient(self, position: Array) -> Array:
        """The gradient of `log_density`, where that is finite."""
        chain, hyperparameters = self.at(position), self._origin.target.hyperparameters
        natural = chain.likelihood.gradient(*self._arguments(chain))
        by_noise, theta = natural.noise / chain.rows.row_weights, chain.state.theta
        by_theta = hyperparameters.pullback(theta, natural._replace(noise=by_noise.sum()))
        parts = [hyperparameters.log_prior(theta)[1] + by_theta]
        if self._gammas:
            parts.append(2 * chain.noise * by_noise @ self._family.noise.z - self._gamma(position))
        if self._nuggets:
            logs, slopes = self._log_nuggets(position)
            by_log = 2 * np.exp(2 * logs) * (natural.noise @ chain.drift.squares)
            by_log += [self._prior.log_density(log)[1] for log in logs]
            parts.append((by_log - 0.5) * slopes + special.expit(-position[-self._nuggets :]))
        return np.concatenate(parts)

    def _arguments(self, chain: Chain) -> tuple[Residual, Factor, float, Array | None]:
        return chain.residual(), chain.factor, chain.noise, self._auxiliary

    def _log_prior(self, position: Array) -> float:
        gamma, theta = self._gamma(position), position[: self._size]
        density = self._origin.target.hyperparameters.log_prior(theta)[0] - gamma @ gamma / 2
        if self._nuggets:
            logs, slopes = self._log_nuggets(position)
            density += sum(self._prior.log_density(log)[0] for log in logs) + np.log(slopes).sum()
        return float(density)

    def _gamma(self, position: Array) -> Array:
        return position[self._size : self._size + self._gammas]

    def _log_nuggets(self, position: Array) -> tuple[Array, Array]:
        """The nuggets' logs, and their derivatives in `a`."""
        softplus = np.logaddexp(0, a := position[-self._nuggets :])
        return self._log_c + 2 * np.log(softplus), 2 * special.expit(a) / softplus
