"""Coordinates in which the posterior of the covariance's parameters is nearly round."""

import math

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.families.normal import Normal
from spatialdp.sampling.collapsed_nugget import NuggetPosterior
from spatialdp.sampling.noise_posterior import NoisePosterior
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target, ThetaPosterior

_DEGREES_OF_FREEDOM = 6


class Geometry:
    """Straightens two ridges in the posterior, and learns the remaining shape while tuning.

    The data fix how much the spatial effect changes over a short distance `reach` far better
    than they fix `sigma_w` or `phi`. So `log sigma_w` gives way to the log of that change,
    `b = log sigma_w + log(1 - exp(-(reach / phi) ** smoothness)) / 2`.

    They also fix the sum of that change and the noise better than either part. So with
    `a = log sigma_y`, the sampler moves `log(exp(2 a) + exp(2 b)) / 2` and `b - a`. Under t
    noise the rows' factors hold `a` tightest of all, so there it stays the first coordinate.

    Both maps have a constant Jacobian.
    """

    remembered = "metric", "_history", "_proposal"

    def __init__(self, target: Target, reach: float, smoothness: float, tune: int) -> None:
        self.target, self._reach, self._smoothness = target, reach, smoothness
        priors, noise = target.hyperparameters.priors, target.hyperparameters.noise_name
        self._phi, self._phi_index = priors.get("phi"), len(priors) - 1
        both = noise is not None and "sigma_w" in priors and not target.family.has_latent_rows
        self._powers = tuple(prior.power for prior in priors.values())[:2] if both else None
        # Chains saved without a drift go on under a metric of `theta` alone.
        self._variance_terms = 0
        self._one_row_a_site = len(target.whole.x) == target.covariance.size
        if target.drift is not None and isinstance(target.family, Normal):
            self._variance_terms = target.family.noise.z.shape[1]
            self._variance_terms += len(target.drift.columns) * self._one_row_a_site
        self._ridge = np.append(target.hyperparameters.ridge, np.zeros(self._variance_terms))
        self.size = len(self._ridge)
        last = int(0.75 * tune)
        self._checkpoints = {last >> halvings for halvings in range(12) if last >> halvings >= 6}
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        size, rows = self.size, len(self.target.design.x)
        self.metric = np.eye(size) * min(0.5, 4 / math.sqrt(rows))
        """A square root of the mass matrix's inverse."""
        self._history: list[tuple[Array, Array]] | None = []
        """None once the last checkpoint is past, so that bookmarks stay small."""
        self._proposal: tuple[Array, Array, Array, float] | None = None

    def posterior(self, state: State, rng: Generator) -> ThetaPosterior:
        """That of `theta`, and under `drift=` of the rest of the rows' variances too."""
        if self._variance_terms and self._one_row_a_site:
            return NuggetPosterior(self.target, state, rng)
        if self._variance_terms:
            return NoisePosterior(self.target, state, rng)
        return self.target.theta_posterior(state, rng)

    def straighten(self, theta: Array) -> Array:
        straight = theta + self._shear(theta)[0] * self._ridge
        if self._powers is not None:
            a, b = straight[0] / self._powers[0], straight[1] / self._powers[1]
            straight[0], straight[1] = a + _half_softplus(b - a), b - a
        return straight

    def bend(self, straight: Array) -> Array:
        """The inverse of `straighten`."""
        theta = straight.copy()
        if self._powers is not None:
            a = straight[0] - _half_softplus(straight[1])
            theta[0], theta[1] = a * self._powers[0], (a + straight[1]) * self._powers[1]
        return theta - self._shear(theta)[0] * self._ridge

    def gradient(self, theta: Array, posterior: ThetaPosterior) -> Array:
        """The gradient of the log density in the straight coordinates."""
        gradient = posterior.gradient(theta)
        shear, slope = self._shear(theta)
        gradient[self._phi_index] -= slope * (gradient @ self._ridge)
        if self._powers is not None:
            first, second = self._powers
            share = (1 + math.tanh(theta[1] / second + shear - theta[0] / first)) / 2
            total = first * gradient[0] + second * gradient[1]
            gradient[0], gradient[1] = total, second * gradient[1] - share * total
        return gradient

    def learn(self, theta: Array, posterior: ThetaPosterior) -> bool:
        """Take note of a tuning draw. Returns whether the metric changed.

        The metric is the geometric mean of the draws' covariance and the inverse of the
        gradients' covariance. For a normal posterior that is exact after a handful of draws, even
        before the chain has settled (Seyboldt, Carlson and Carpenter's Fisher adaptation).
        """
        if (history := self._history) is None:
            return False
        history.append((self.straighten(theta), self.gradient(theta, posterior)))
        if len(history) not in self._checkpoints:
            return False
        if len(history) == max(self._checkpoints):
            self._history = None
        recent: Array = np.array(history[len(history) // 3 :])
        if len(np.unique(recent[:, 0, 0])) < 3:
            self.metric = self.metric / 3
            return True
        draws, gradients = _covariance(recent[:, 0]), _covariance(recent[:, 1])
        root = _power(gradients, 0.5)
        inverse = np.linalg.inv(root)
        self.metric = _power(inverse @ _power(root @ draws @ root, 0.5) @ inverse, 0.5)
        if len(recent) >= 10 * len(theta):
            scale = np.linalg.cholesky(draws)
            stride = 0.6 / math.sqrt(gradients[0, 0] * draws[0, 0])
            self._proposal = recent[:, 0].mean(axis=0), scale, np.linalg.inv(scale), stride
        return True

    def jump(self, state: State, rng: Generator) -> None:
        """Move `theta` given labels and coefficients, with the spatial effect integrated out.

        Metropolis proposes a small step in the first coordinate, which the labels hold tightly,
        and fresh values of the others from a t distribution fitted during tuning. That costs one
        factorisation and no gradient, so it can alternate with the sweeps several times a draw.
        """
        if self._proposal is None:
            return
        centre, scale, inverse, stride = self._proposal
        new = rng.standard_normal(len(centre))
        new[1:] *= math.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM))
        posterior = self.posterior(state, rng)
        old = inverse @ (self.straighten(posterior.start) - centre)
        new[0] = old[0] + stride * new[0]
        ratio = (_DEGREES_OF_FREEDOM + new[1:] @ new[1:]) / (
            _DEGREES_OF_FREEDOM + old[1:] @ old[1:]
        )
        theta = self.bend(centre + scale @ new)
        gain = (_DEGREES_OF_FREEDOM + len(centre) - 1) / 2 * math.log(ratio)
        gain -= posterior.log_density(posterior.start)
        if -rng.standard_exponential() < gain + posterior.log_density(theta):
            posterior.move(state, theta)
        elif self._variance_terms:  # The target is left with the proposal's weights.
            self.target.take_drift(state)

    def _shear(self, theta: Array) -> tuple[float, float]:
        """The shear, which depends on the value of `phi` alone, and its derivative in it."""
        if self._phi is None:
            return 0.0, 0.0
        value = float(theta[self._phi_index])
        if not abs(value) < 100:
            return 0.0, 0.0
        phi, slope = self._phi.quantity(value)
        t = (self._reach / phi) ** self._smoothness
        gap = -math.expm1(-t)
        return 0.5 * math.log(gap), -0.5 * self._smoothness * t * (1 - gap) / gap * slope / phi


def _half_softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-2 * abs(x))) / 2


def _covariance(samples: Array) -> Array:
    """A sample covariance, shrunk towards its diagonal while there are few samples."""
    count, size = samples.shape
    covariance = np.atleast_2d(np.cov(samples.T))
    weight = size / (size + count)
    return (1 - weight) * covariance + weight * np.diag(covariance.diagonal() + 1e-12)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
