"""The normal law `N(A⁻¹ b, A⁻¹)` of a *system*, which has `A` and then `b` as a last row.

With `A = L L'`, integrating its unknowns out leaves the log evidence `|L⁻¹ b|² / 2 − log |L|`.
`Normal` is for many unknowns. The functions are for a few in compiled loops, where LAPACK is slow.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from spatialdp._jit import inlined, inner
from spatialdp._types import Array, Generator


class Normal:
    def __init__(self, system: Array) -> None:
        """The system is symmetric, and is used up."""
        system[-1, -1] = 1e300  # Far from singular, so that the factor's last row is `L⁻¹ b`.
        self.lower = cholesky(system)
        self._centre = centre = self.lower[-1, :-1]
        self.log_root = float(np.log(self.lower.diagonal()[:-1]).sum())
        """`log |L|`."""
        self.log_evidence = float(centre @ centre / 2) - self.log_root

    def colour(self, normals: Array | float) -> Array:
        """The unknowns for some standard normals; for 0, their mean."""
        return blas.dtrsv(self.lower, np.append(self._centre + normals, 0), lower=1, trans=1)[:-1]

    def whiten(self, values: Array) -> Array:
        """The inverse of `colour`."""
        return blas.dtrmv(self.lower, np.append(values, -1), lower=1, trans=1)[:-1]

    def draw(self, rng: Generator) -> Array:
        return self.colour(rng.standard_normal(len(self._centre)))


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is used up."""
    lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("The coefficients' posterior is degenerate.")
    return lower


@inlined
def dot(matrix: Array, row: int, other: Array, other_row: int) -> float:
    """`matrix[row] @ other[other_row]`."""
    total = 0.0
    for a in range(matrix.shape[1]):
        total += matrix[row, a] * other[other_row, a]
    return total


@inner
def factorise(system: Array) -> float:
    """The log evidence; NaN unless `A` is positive definite. Only its lower triangle is read.

    It leaves `L`, with the inverses of its diagonal, and under that `L⁻¹ b`.
    """
    size, log, product = system.shape[1], 0.0, 1.0
    for j in range(size):
        pivot = system[j, j]
        for c in range(j):
            pivot -= system[j, c] ** 2
        system[j, j] = inverse = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
        for i in range(j + 1, size + 1):
            value = system[i, j]
            for c in range(j):
                value -= system[i, c] * system[j, c]
            system[i, j] = value * inverse
        log, product = log + system[size, j] ** 2 / 2, product * inverse
        if not 1e-100 < product < 1e100:
            log, product = log + math.log(product), 1.0
    log += math.log(product)
    return log if abs(log) < np.inf else np.nan


@inner
def draw_step(system: Array, length: float, out: Array, rng: Generator) -> None:
    """From a factorised system, `out = L'⁻¹ (h L⁻¹ b + √(h (2 − h)) normal)` for a `length` `h`.

    For `h = 1` that is a draw. Any `h` below 2 leaves the law invariant, if the system is measured
    from the unknowns' present values, and one above 1 overrelaxes (Adler 1981).
    """
    size, sd = system.shape[1], math.sqrt(length * (2 - length))
    for i in range(size - 1, -1, -1):
        value = length * system[size, i] + sd * rng.standard_normal()
        for j in range(i + 1, size):
            value -= system[j, i] * out[j]
        out[i] = value * system[i, i]
