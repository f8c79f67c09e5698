"""Coordinates in which the posterior of the covariance's parameters is nearly round."""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spatialdp._types import Array
from spatialdp.families.normal import Normal
from spatialdp.sampling.target import Target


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

    remembered = "metric", "fitted", "_history"

    def __init__(self, target: Target, tune: int) -> None:
        self._reach, self._smoothness = target.reach, target.smoothness
        priors, noise = target.hyperparameters.priors, target.hyperparameters.noise_name
        self._phi, self.phi_index = priors.get("phi"), len(priors) - 1
        both = noise is not None and "sigma_w" in priors and not target.family.has_latent_rows
        self._powers = tuple(prior.power for prior in priors.values())[:2] if both else None
        self.gammas, self.nuggets, self.rhos = 0, 0, int(target.autoregression is not None)
        """How many of each follow `theta` in a position of `scores/theta.py`."""
        if (target.drift is not None or self.rhos) and isinstance(target.family, Normal):
            self.gammas = target.family.noise.z.shape[1]
            self.nuggets = len(target.drift.nugget_priors) if target.drift else 0
        more = np.zeros(self.gammas + self.nuggets + self.rhos)
        self._ridge = np.append(target.hyperparameters.ridge, more)
        self.size, last = len(self._ridge), int(0.75 * tune)
        self._checkpoints = {last >> halvings for halvings in range(12) if last >> halvings >= 6}
        self.metric = np.eye(self.size) * min(0.5, 4 / math.sqrt(len(target.design.x)))
        """A square root of the mass matrix's inverse."""
        self.fitted: tuple[Array, Array, Array, float] | None = None
        """The draws' mean, a root of their covariance, its inverse, and a step for `jump_theta`."""
        self._history: Any = []
        """None once the last checkpoint is past, so that bookmarks stay small."""

    @property
    def learning(self) -> bool:
        return self._history is not None

    def widen(self) -> None:
        """Take up a bookmark of format 7, in which a panel's nuggets were no part of a position."""
        if (missing := self.size - len(self.metric)) > 0:
            self.metric, self.fitted = block_diag(self.metric, 0.3 * np.eye(missing)), None
            self._history = [] if self.learning else None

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

    def pull_back(self, theta: Array, gradient: Array) -> Array:
        """Turn a gradient at `theta` into one in the straight coordinates, in place."""
        shear, slope = self._shear(theta)
        gradient[self.phi_index] -= slope * (gradient @ self._ridge)
        if self._powers is not None:
            first, second = self._powers
            share = (1 + math.tanh(theta[1] / second + shear - theta[0] / first)) / 2
            total = first * gradient[0] + second * gradient[1]
            gradient[0], gradient[1] = total, second * gradient[1] - share * total
        return gradient

    def learn(self, theta: Array, gradient: Array) -> bool:
        """Take note of a tuning draw. Returns whether the metric changed.

        The metric is the geometric mean of the draws' covariance and the inverse of the
        gradients' covariance. For a normal posterior that is exact after a handful of draws, even
        before the chain has settled (Seyboldt, Carlson and Carpenter's Fisher adaptation).
        """
        history = self._history
        history.append((self.straighten(theta), self.pull_back(theta, gradient)))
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
            self.fitted = recent[:, 0].mean(axis=0), scale, np.linalg.inv(scale), stride
        return True

    def _shear(self, theta: Array) -> tuple[float, float]:
        """The shear, which depends on the value of `phi` alone, and its derivative in it."""
        if self._phi is None or not self._reach:
            return 0.0, 0.0
        value = float(theta[self.phi_index])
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
