"""Normal distributions of a few coefficients, inside compiled loops where LAPACK is too slow."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.priors.base_measure import BaseState
from spatialdp.sampling.likelihood import Rows


class Belief(NamedTuple):
    """`beta ~ N(mean, covariance)`, for one component's `p` coefficients."""

    mean: Array
    covariance: Array
    gain: Array
    """Working memory: the covariance of `beta` with the value being absorbed."""


class SiteMean(NamedTuple):
    """What a site tells of its coefficients, given all other sites: `y ~ N(x beta, variance)`."""

    y: float
    variance: float
    within_variance: float
    """That of each of its rows' deviations."""


def belief_for(p: int) -> Belief:
    return Belief(np.empty(p), np.empty((p, p)), np.empty(p))


@compiled_in_place
def dot(matrix: Array, row: int, other: Array, other_row: int) -> float:
    """`matrix[row] @ other[other_row]`."""
    total = 0.0
    for a in range(matrix.shape[1]):
        total += matrix[row, a] * other[other_row, a]
    return total


@compiled_in_place
def cholesky(matrix: Array) -> None:
    """Replace the lower triangle with its Cholesky factor."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(value, 1e-300)) if i == j else value / matrix[j, j]


@compiled_in_place
def reset(belief: Belief, base: BaseState) -> None:
    """Set a belief to the base measure."""
    for a in range(base.mu.size):
        for b in range(base.mu.size):
            belief.covariance[a, b] = 0.0
        belief.covariance[a, a], belief.mean[a] = 1 / base.precision[a], base.mu[a]


@compiled_in_place
def copy(source: Belief, destination: Belief) -> None:
    for a in range(source.mean.size):
        destination.mean[a] = source.mean[a]
        for b in range(source.mean.size):
            destination.covariance[a, b] = source.covariance[a, b]


@compiled_in_place
def absorb(belief: Belief, x: Array, row: int, y: float, variance: float) -> float:
    """Condition on `y ~ N(x[row] @ beta, variance)`, by one step of the Kalman filter.

    Returns the log of the expected value of `exp(-(y - x[row] @ beta)² / (2 variance))`.
    """
    mean, covariance, gain = belief
    error, total = y, variance
    for a in range(mean.size):
        gain[a] = dot(covariance, a, x, row)
        error -= mean[a] * x[row, a]
        total += gain[a] * x[row, a]
    inverse = 1 / total
    for a in range(mean.size):
        step = gain[a] * inverse
        mean[a] += step * error
        for b in range(mean.size):
            covariance[a, b] -= step * gain[b]
    return 0.5 * (math.log(variance * inverse) - error**2 * inverse)


@compiled_in_place
def absorb_site(belief: Belief, rows: Rows, site: int, seen: SiteMean) -> float:
    """`absorb` a site's mean, and then each of its rows' deviations."""
    log_fit = absorb(belief, rows.x, site, seen.y, seen.variance)
    for row in range(rows.start[site], rows.start[site + 1]):
        log_fit += absorb(belief, rows.within_x, row, rows.within_y[row], seen.within_variance)
    return log_fit


@compiled_in_place
def draw(belief: Belief, beta: Array, component: int, rng: Generator) -> None:
    """Draw `beta[component]` from a belief, which this uses up."""
    cholesky(belief.covariance)
    for a in range(belief.mean.size):
        beta[component, a] = belief.mean[a]
    for b in range(belief.mean.size):
        normal = rng.standard_normal()
        for a in range(b, belief.mean.size):
            beta[component, a] += belief.covariance[a, b] * normal
