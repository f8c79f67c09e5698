"""The complete Cholesky factor `L` of a sparse symmetric matrix, on a pattern found once."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array


class Columns(NamedTuple):
    """Column `j` of `L` has the rising `rows[start[j]:start[j + 1]]`, from the diagonal down."""

    start: Array
    rows: Array


def analyse(matrix: sparse.csr_array) -> tuple[Array, Columns, Array]:
    """An order that keeps `L` sparse, its pattern, and the positive definite matrix on that."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    order = np.argsort(splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options).perm_c)
    lower = sparse.csc_array(sparse.tril(matrix[order][:, order]))
    # A column has the matrix's own rows, and those of its children in the elimination tree.
    parts = [[own] for own in np.split(lower.indices, lower.indptr[1:-1])]
    columns = []
    for own in parts:
        columns.append(rows := np.unique(np.concatenate(own)))
        if len(rows) > 1:
            parts[rows[1]].append(rows[1:])
    sizes = np.array(list(map(len, columns)))
    pattern = Columns(np.append(0, sizes.cumsum()), np.concatenate(columns).astype(np.uint32))
    values = sparse.csr_array(lower)[pattern.rows, np.arange(len(order)).repeat(sizes)]
    return order, pattern, np.ravel(values)


@compiled_in_place
def factorise(pattern: Columns, values: Array) -> bool:
    """Turn a matrix's lower triangle into `L`. Returns whether it is positive definite."""
    start, rows = pattern
    for j in range(start.size - 1):
        first, stop = np.uint64(start[j]), np.uint64(start[j + 1])
        if not 0 < values[first] < np.inf:
            return False
        inverse = 1 / math.sqrt(values[first])
        for a in range(first, stop):
            values[a] *= inverse
        for a in range(first + np.uint64(1), stop):
            place, weight = np.uint64(start[rows[a]]), values[a]
            for b in range(a, stop):
                while rows[place] != rows[b]:
                    place += np.uint64(1)
                values[place] -= weight * values[b]
                place += np.uint64(1)
    return True


@compiled_in_place
def invert(pattern: Columns, lower: Array, out: Array) -> None:
    """Add `(L L')⁻¹` on the pattern to zeros in `out`, by Takahashi's recurrence."""
    start, rows = pattern
    for j in range(start.size - 2, -1, -1):
        first, stop = np.uint64(start[j]), np.uint64(start[j + 1])
        inverse, total = 1 / lower[first], 0.0
        for a in range(first + np.uint64(1), stop):
            place, weight = np.uint64(start[rows[a]]), lower[a]
            own = out[a] - out[place] * weight
            for b in range(a + np.uint64(1), stop):
                place += np.uint64(1)
                while rows[place] != rows[b]:
                    place += np.uint64(1)
                own -= out[place] * lower[b]
                out[b] -= out[place] * weight
            out[a] = own * inverse
            total += out[a] * weight
        out[first] = (inverse - total) * inverse


@compiled_in_place
def solve(pattern: Columns, lower: Array, x: Array) -> None:
    """Replace the matrix `x` with `L⁻¹ x`."""
    start, rows = pattern
    for j in range(len(x)):
        for c in range(x.shape[1]):
            x[j, c] /= lower[start[j]]
        for a in range(np.uint64(start[j] + 1), np.uint64(start[j + 1])):
            row, weight = rows[a], lower[a]
            for c in range(x.shape[1]):
                x[row, c] -= weight * x[j, c]


@compiled_in_place
def solve_transposed(pattern: Columns, lower: Array, x: Array) -> None:
    """Replace the matrix `x` with `L'⁻¹ x`."""
    start, rows = pattern
    for j in range(len(x) - 1, -1, -1):
        for a in range(np.uint64(start[j] + 1), np.uint64(start[j + 1])):
            row, weight = rows[a], lower[a]
            for c in range(x.shape[1]):
                x[j, c] -= weight * x[row, c]
        for c in range(x.shape[1]):
            x[j, c] /= lower[start[j]]
