"""The posterior of `theta` given all else, with the spatial effect integrated out.

If the covariance `draws_effect`, its auxiliary variables are held instead. Under a link the
gradient is then the surrogate's alone, which only steers, so NUTS stays exact.

Beside a drift or `time=`, the rest of the rows' covariance trades off with `theta` and moves with
it. A *position* is then `theta`, the `gamma` of `noise=`, an `a` for each own slope, and
`2 artanh(rho)`. The own slopes are integrated out, and

    nugget = c softplus(a)².

The root of the nugget is half-normal under its default prior, so `a` is far rounder than its log
is. Under a prior with bounds, the formula gives the nugget's odds between them.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from spatialdp._types import Array
from spatialdp.covariance.interface import Factor, kept_factors
from spatialdp.covariance.varying import Varying, VaryingFactor
from spatialdp.families.normal import Normal
from spatialdp.families.serial import Autoregression
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.likelihood import FilteredLikelihood, Residual
from spatialdp.sampling.state import State

_MOST_SERIAL = 25.0
"""Beyond this, `rho` is within 10⁻¹⁰ of ±1, and differences are lost in rounding."""
_FRESH = object()


class _Nuggets(NamedTuple):
    sds: Array
    slopes: Array
    """Their derivatives in `a`."""
    log_prior: float
    of_log_prior: Array
    """That of `a`, and its derivatives."""


class ThetaPosterior:
    def __init__(self, chain: Chain, auxiliary: Any = _FRESH) -> None:
        """Unless they are given, the effect's `auxiliary` variables are drawn."""
        state, geometry = chain.state, chain.tuning.geometry
        self._size, self._family = len(state.theta), cast(Normal, chain.target.family)
        ends = np.cumsum([self._size, geometry.gammas, geometry.nuggets])
        self._gammas, self._nuggets = slice(*ends[:2]), slice(*ends[1:])
        self._geometry, parts = geometry, [state.theta]
        if geometry.gammas:
            parts.append(self._family.noise.gamma(state.latent))
        if geometry.nuggets:
            chain = chain.at(replace(state, own_slopes=None))
            self._priors = chain.drift.nugget_priors
            self._log_c = np.array([prior.value(prior.typical) for prior in self._priors])
            self._log_c -= np.log(16)
            values = list(map(ScalarPrior.value, self._priors, np.exp(state.log_nuggets)))
            roots = np.exp((values - self._log_c) / 2)
            parts.append(roots + np.log(-np.expm1(-roots)))
        self.start = np.concatenate(parts + [[state.serial]] * geometry.rhos)
        self._origin = chain
        self._visited: dict[bytes, Chain] = {}
        self.auxiliary = auxiliary
        if auxiliary is _FRESH and chain.target.linked:
            given = chain.residual().sites, state.effect, chain.rng
            self.auxiliary = chain.explicit_factor.auxiliary_for(*given)
        elif auxiliary is _FRESH:
            self.auxiliary = chain.factor.draw_auxiliary(chain.rng)

    def at(self, position: Array) -> Chain:
        """The chain at a position. The latest few are kept, with their factors."""
        if position is self.start:
            return self._origin
        if (chain := self._visited.get(key := position.tobytes())) is None:
            while len(self._visited) + 1 >= kept_factors(len(self._origin.state.labels)):
                del self._visited[next(iter(self._visited))]
            chain = self._origin.at(state := self.state_at(position))
            if chain.target.linked:
                residual = chain.residual().sites
                state.effect = chain.explicit_factor.effect_at(residual, self.auxiliary)
            self._visited[key] = chain
        return chain

    def state_at(self, position: Array) -> State:
        """Any effect is left as it was."""
        state = replace(self._origin.state, theta=position[: self._size])
        if self._geometry.gammas:
            gamma = dict.fromkeys(self._family.noise.keys, position[self._gammas])
            state.latent = state.latent | gamma
        if self._geometry.nuggets:
            state.log_nuggets = np.log(self._nuggets_at(position).sds)
        if self._geometry.rhos:
            state.serial = np.array(position[-1])
        return state

    def log_density(self, position: Array) -> float:
        """Up to a constant; minus infinity wherever the arithmetic fails."""
        density = self.log_normal_density(position)
        if self._origin.target.linked and density > -np.inf:
            density += self.at(position).remainder()
        return density if np.isfinite(density) else -np.inf

    def log_normal_density(self, position: Array) -> float:
        """The same without a link's remainder."""
        if self._geometry.nuggets and not np.all(abs(position[self._nuggets]) < 300):
            return -np.inf
        if self._geometry.rhos and not abs(position[-1]) < _MOST_SERIAL:
            return -np.inf
        try:
            chain = self.at(position)
            density = chain.likelihood.log_density(*self._arguments(chain))
            density += self._log_prior(position)
            density -= np.log1p(-chain.differences.a).sum() if self._geometry.rhos else 0
        except (np.linalg.LinAlgError, ArithmeticError):
            return -np.inf
        return density if np.isfinite(density) else -np.inf

    def gradient(self, position: Array) -> Array:
        """The gradient of `log_normal_density`, where that is finite."""
        chain, hyperparameters = self.at(position), self._origin.target.hyperparameters
        geometry, arguments = self._geometry, self._arguments(chain)
        residual, rest = arguments[0], arguments[1:]
        if geometry.rhos or isinstance(chain.likelihood, FilteredLikelihood):
            errors = _errors(chain)
            z = chain.drift.own_z if geometry.nuggets else np.empty((len(errors), 0))
            natural, by_error, by_products = chain.likelihood.derivatives(errors, z, *rest)
            by_variances = np.einsum("ij,ij->j", z, by_products)
        else:
            natural = chain.likelihood.gradient(residual, *rest)
            by_variances = natural.noise @ chain.drift.squares if geometry.nuggets else None
        by_noise, theta = natural.noise / chain.rows.row_weights, chain.state.theta
        by_theta = hyperparameters.pullback(theta, natural._replace(noise=by_noise.sum()))
        parts = [hyperparameters.log_prior(theta)[1] + by_theta]
        if geometry.gammas:
            parts.append(2 * chain.noise * by_noise @ self._family.noise.z - position[self._gammas])
        if geometry.nuggets:
            nuggets = self._nuggets_at(position)
            parts.append(2 * nuggets.sds * by_variances * nuggets.slopes + nuggets.of_log_prior)
        if geometry.rhos:
            by_columns = [by_error[:, None]]
            by_columns += [2 * nuggets.sds**2 * by_products] if geometry.nuggets else []
            if isinstance(chain.factor, VaryingFactor):
                by_columns.append(chain.factor.gradient_in_x(residual.sites))
            parts.append(self._by_serial(chain, np.hstack(by_columns), chain.noise * by_noise))
        return np.concatenate(parts)

    def _by_serial(self, chain: Chain, by_columns: Array, by_log_variance: Array) -> Array:
        """From the derivatives in the differenced `_columns`, and in each row's log variance."""
        times, rho = cast(Autoregression, chain.target.autoregression).times, chain.rho
        a, slopes = chain.differences.a, chain.differences.slopes(self._columns)
        by_a = np.einsum("ij,ij->i", by_columns, slopes) + (2 * by_log_variance + 1 + a) / (
            1 - a**2
        )
        by_log_rho = (by_a * a)[times.later] @ times.gaps[times.later]
        return np.array([by_log_rho / (rho or 1.0) * (1 - rho**2) / 2 - rho])

    @cached_property
    def _columns(self) -> Array:
        """Before they are differenced: the errors, and the covariates of the rows' covariance."""
        chain = self._origin.at(replace(self._origin.state, serial=None))
        columns = [_errors(chain)] + ([chain.drift.own_z] if self._geometry.nuggets else [])
        varying = [chain.covariance.x] if isinstance(chain.covariance, Varying) else []
        return np.column_stack(columns + varying)

    def _arguments(self, chain: Chain) -> tuple[Residual, Factor, float, Array | None]:
        return chain.residual(), chain.factor, chain.noise, self.auxiliary

    def _log_prior(self, position: Array) -> float:
        gamma, theta = position[self._gammas], position[: self._size]
        density = self._origin.target.hyperparameters.log_prior(theta)[0] - gamma @ gamma / 2
        if self._geometry.nuggets:
            density += self._nuggets_at(position).log_prior
        if self._geometry.rhos:
            density -= 2 * np.logaddexp(position[-1] / 2, -position[-1] / 2)
        return float(density)

    def _nuggets_at(self, position: Array) -> _Nuggets:
        """A nugget's unconstrained value is `log c + 2 log softplus(a)`."""
        softplus = np.logaddexp(0, a := position[self._nuggets])
        values = self._log_c + 2 * np.log(softplus)
        rates = 2 * special.expit(a) / softplus
        pairs = list(zip(self._priors, values.tolist(), strict=True))
        sds, by_value = np.array([prior.quantity(value) for prior, value in pairs]).T
        densities, slopes = np.array([prior.log_density(value) for prior, value in pairs]).T
        of_log_prior = (slopes - 0.5) * rates + special.expit(-a)
        return _Nuggets(sds, by_value * rates, np.sum(densities + np.log(rates)), of_log_prior)


def _errors(chain: Chain) -> Array:
    """What the coefficients and the `offset` leave of each row."""
    return chain.rows.response - chain.predictor(np.zeros(len(chain.state.labels)))
