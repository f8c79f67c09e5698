"""Kalman's filter through each site's rows, `y[i] ~ N(u[i] @ a, noise[i])`, with `a ~ N(0, V)`.

Every site has an `a` of its own. With `C` its covariance given the earlier rows, a row has the
variance `noise + u' C u`, and its *innovation* is its error when predicted from those rows.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array
from spatialdp.sampling.algebra import dot


class Filter(NamedTuple):
    """Site `s` has the rows `order[first[s]:first[s + 1]]`. All else is by row."""

    order: Array
    first: Array
    u: Array
    noise: Array
    gains: Array
    """What a row's innovation adds to the mean of `a`."""
    variances: Array
    left_out: Array
    """A row's variance given its site's earlier rows, and given all its other rows."""


class Filtered(NamedTuple):
    innovations: Array
    errors: Array
    """Rows × columns: when predicted from the site's earlier rows, and from all its other rows."""
    means: Array
    """Of each site's `a`, given the first column."""


def filter_rows(
    order: Array, first: Array, u: Array, noise: Array, diagonal: Array, blocks: Array | None = None
) -> Filter:
    """`V` has each site's leading block from `blocks`, and then a `diagonal`.

    The blocks become those of `C` given all rows. A negative `noise` takes rows out of them.
    """
    sites, size = len(first) - 1, u.shape[1]
    kalman = Filter(order, first, u, noise, np.empty(u.shape), *np.empty((2, len(u))))
    blocks = np.empty((sites, 0, 0)) if blocks is None else blocks
    diagonal = np.zeros((sites, size - blocks.shape[1])) + diagonal
    _run(kalman, blocks, diagonal, np.empty((size, size)), np.empty((1, size)))
    return kalman


def filter_columns(kalman: Filter, columns: Array, leaves_out: bool = True) -> Filtered:
    """Unless it `leaves_out` rows, the `errors` are empty."""
    (sites, size), shape = (len(kalman.first) - 1, kalman.u.shape[1]), columns.shape
    errors = np.empty((shape[0] * leaves_out, shape[1]))
    found = Filtered(np.array(columns, float, order="C"), errors, np.empty((sites, size)))
    _apply(kalman, found, np.empty((size, shape[1])))
    return found


@inlined
def _quadratic(covariance: Array, u: Array, row: int, image: Array, line: int) -> float:
    """`u[row]' C u[row]`. It leaves `C u[row]` in `image[line]`."""
    for a in range(len(covariance)):
        image[line, a] = dot(covariance, a, u, row)
    return dot(image, line, u, row)


@compiled_in_place
def _run(kalman: Filter, blocks: Array, diagonal: Array, covariance: Array, spare: Array) -> None:
    order, first, u, noise, gains, variances, left_out = kalman
    size, leading = len(covariance), blocks.shape[1]
    for site in range(len(blocks)):
        rows = order[first[site] : first[site + 1]]
        for a in range(size):
            for b in range(size):
                covariance[a, b] = blocks[site, a, b] if max(a, b) < leading else 0.0
            covariance[a, a] += diagonal[site, a - leading] if a >= leading else 0.0
        for row in rows[:-1]:
            left_out[row] = noise[row] + _quadratic(covariance, u, row, spare, 0)
        for row in rows:
            variances[row] = noise[row] + _quadratic(covariance, u, row, spare, 0)
            for a in range(size):
                gains[row, a] = spare[0, a] / variances[row]
                for b in range(size):
                    covariance[a, b] -= gains[row, a] * spare[0, b]
        left_out[rows[-1]] = variances[rows[-1]]
        for row in rows[:-1]:  # The subtraction can lose every digit, so the prior bounds it.
            rest = noise[row] - _quadratic(covariance, u, row, spare, 0)
            left_out[row] = noise[row] ** 2 / max(rest, noise[row] ** 2 / left_out[row])
        for a in range(leading):
            for b in range(leading):
                blocks[site, a, b] = covariance[a, b]


@compiled_in_place
def _apply(kalman: Filter, out: Filtered, mean: Array) -> None:
    """The `innovations` start as the columns."""
    (order, first, u, noise, gains, _, left_out), (innovations, errors, _) = kalman, out
    size, columns = mean.shape
    for site in range(len(out.means)):
        rows = order[first[site] : first[site + 1]]
        for a in range(size):
            for c in range(columns):
                mean[a, c] = 0.0
        for row in rows:
            for c in range(columns if len(errors) else 0):
                errors[row, c] = innovations[row, c]
            _subtract(innovations, row, u, mean)
            for a in range(size):
                gain = gains[row, a]
                for c in range(columns):
                    mean[a, c] += gain * innovations[row, c]
        for row in rows[: len(errors) and len(rows) - 1]:
            _subtract(errors, row, u, mean)
            for c in range(columns):
                errors[row, c] *= left_out[row] / noise[row]
        for c in range(columns if len(errors) else 0):
            errors[rows[-1], c] = innovations[rows[-1], c]
        for a in range(size):
            out.means[site, a] = mean[a, 0]


@inlined
def _subtract(columns: Array, row: int, u: Array, mean: Array) -> None:
    for a in range(len(mean)):
        weight = u[row, a]
        for c in range(mean.shape[1]):
            columns[row, c] -= weight * mean[a, c]
