"""Normal distributions of a few coefficients, inside compiled loops where LAPACK is too slow."""

import math

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.sampling.likelihood import Rows


@leaf
def dot(matrix: Array, row: int, other: Array, other_row: int) -> float:
    """`matrix[row] @ other[other_row]`."""
    total = 0.0
    for a in range(matrix.shape[1]):
        total += matrix[row, a] * other[other_row, a]
    return total


@leaf
def cholesky(matrix: Array, size: int) -> None:
    """Replace the lower triangle of the leading `size` rows with its Cholesky factor."""
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(value, 1e-300)) if i == j else value / matrix[j, j]


# A belief about p coefficients is one (p + 2) × p array: their covariance in the first p rows,
# their mean in row p, and scratch space in the last row.


@leaf
def reset(belief: Array, mu: Array, tau: float) -> None:
    """Set a belief to the base measure, `N(mu, I / tau)`."""
    p = mu.size
    for a in range(p):
        for b in range(p):
            belief[a, b] = 0.0
        belief[a, a], belief[p, a] = 1 / tau, mu[a]


@leaf
def forecast(belief: Array, x: Array, row: int) -> tuple[float, float]:
    """The mean and variance of `x[row] @ beta`. Leaves its covariance with `beta` in scratch."""
    p = x.shape[1]
    for a in range(p):
        belief[p + 1, a] = dot(belief, a, x, row)
    return dot(belief, p, x, row), dot(belief, p + 1, x, row)


@leaf
def absorb(belief: Array, x: Array, row: int, y: float, noise: float) -> float:
    """Condition on `y ~ N(x[row] @ beta, noise)`.

    Returns the log of the expected value of `exp(-(y - x[row] @ beta)² / (2 noise))`.
    """
    p = x.shape[1]
    mean, variance = forecast(belief, x, row)
    inverse = 1 / (variance + noise)
    for a in range(p):
        gain = belief[p + 1, a] * inverse
        belief[p, a] += gain * (y - mean)
        for b in range(p):
            belief[a, b] -= gain * belief[p + 1, b]
    return 0.5 * (math.log(noise * inverse) - (y - mean) ** 2 * inverse)


@leaf
def absorb_site(
    belief: Array, rows: Rows, site: int, y: float, spread: float, noise: float
) -> float:
    """Condition on a site: its mean `y`, of variance `spread`, and its rows' deviations."""
    score = absorb(belief, rows.x, site, y, spread)
    for row in range(rows.start[site], rows.start[site + 1]):
        score += absorb(belief, rows.within_x, row, rows.within_y[row], noise)
    return score


@leaf
def draw(belief: Array, beta: Array, component: int, rng: Generator) -> None:
    """Draw a component's coefficients from a belief, which this uses up."""
    p = beta.shape[1]
    cholesky(belief, p)
    for a in range(p):
        belief[p + 1, a] = rng.standard_normal()
        beta[component, a] = belief[p, a]
        for b in range(a + 1):
            beta[component, a] += belief[a, b] * belief[p + 1, b]
