"""Sparse lower-triangular matrices with the same number of entries in every row.

A matrix is an array `values` of rows × width on a `Pattern`. Row `i` has `values[i, a]` in column
`members[i, a]`, and its last entry is on the diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled, compiled_in_place
from spatialdp._types import Array


class Pattern(NamedTuple):
    members: Array
    """Rows × width, rising along each row. A short row is padded in front with column 0."""
    slots: Array
    """Rows × pairs `b < a` of a row's neighbours: where row `members[a]` has the column
    `members[b]`, or `width` if it has not."""


def pattern_of(members: Array) -> Pattern:
    """`members` is rows × width, rising along each row, with -1 for padding."""
    rows, width = members.shape
    slots = np.full((rows, (width - 1) * (width - 2) // 2), width, dtype=np.uint16)
    _find_slots(members, slots)
    return Pattern(np.maximum(members, 0).astype(np.uint32), slots)


@compiled
def _find_slots(members: Array, slots: Array) -> None:
    rows, width = members.shape
    place = np.full(rows + 1, width)
    for i in range(rows):
        for a in range(1, width - 1):
            theirs = members[members[i, a]]
            for c in range(width):
                place[theirs[c]] = c
            for b in range(a):
                if members[i, b] >= 0:
                    slots[i, a * (a - 1) // 2 + b] = place[members[i, b]]
            for c in range(width):
                place[theirs[c]] = width


@compiled
def local_order(neighbors: Array, preferred: Array) -> Array:
    """An order near `preferred` in which each item still comes after its `neighbors` (-1: none)."""
    count = preferred.size
    order, waiting = np.empty(count, np.int64), np.empty(count, np.int64)
    placed, done = np.zeros(count, np.bool_), 0
    for item in preferred:
        waiting[0], depth = item, 0 if placed[item] else 1
        while depth:
            top, missing = waiting[depth - 1], -1
            for other in neighbors[top]:
                if other >= 0 and not placed[other]:
                    missing = other
            if missing < 0:
                order[done], placed[top] = top, True
                done, depth = done + 1, depth - 1
            else:
                waiting[depth], depth = missing, depth + 1
    return order


@compiled
def multiply(members: Array, values: Array, x: Array) -> Array:
    """`L x`."""
    out = np.empty(x.size)
    for i in range(x.size):
        total = 0.0
        for a in range(members.shape[1]):
            total += values[i, a] * x[members[i, a]]
        out[i] = total
    return out


@compiled
def multiply_transposed(members: Array, values: Array, x: Array) -> Array:
    """`L' x`."""
    out = np.zeros(x.size)
    for i in range(x.size):
        for a in range(members.shape[1]):
            out[members[i, a]] += values[i, a] * x[i]
    return out


@compiled
def solve(members: Array, values: Array, b: Array) -> Array:
    """`L⁻¹ b`."""
    x, last = b.copy(), members.shape[1] - 1
    for i in range(x.size):
        total = x[i]
        for a in range(last):
            total -= values[i, a] * x[members[i, a]]
        x[i] = total / values[i, last]
    return x


@compiled
def solve_transposed(members: Array, values: Array, b: Array) -> Array:
    """`L'⁻¹ b`."""
    x, last = b.copy(), members.shape[1] - 1
    for i in range(x.size - 1, -1, -1):
        x[i] = own = x[i] / values[i, last]
        for a in range(last):
            x[members[i, a]] -= values[i, a] * own
    return x


@compiled_in_place
def _add_row(target: Array, row: int, scale: float, source: Array, other_row: int) -> None:
    for j in range(target.shape[1]):
        target[row, j] += scale * source[other_row, j]


@compiled_in_place
def solve_columns(members: Array, values: Array, x: Array) -> None:
    """Replace the matrix `x` with `(L' L)⁻¹ x`."""
    rows, last = members.shape[0], members.shape[1] - 1
    for i in range(rows - 1, -1, -1):
        inverse = 1 / values[i, last]
        for j in range(x.shape[1]):
            x[i, j] *= inverse
        for a in range(last):
            _add_row(x, members[i, a], -values[i, a], x, i)
    for i in range(rows):
        for a in range(last):
            _add_row(x, i, -values[i, a], x, members[i, a])
        inverse = 1 / values[i, last]
        for j in range(x.shape[1]):
            x[i, j] *= inverse


@compiled_in_place
def multiply_columns(members: Array, values: Array, x: Array) -> None:
    """Replace the matrix `x` with `L x`."""
    last = members.shape[1] - 1
    for i in range(members.shape[0] - 1, -1, -1):
        for j in range(x.shape[1]):
            x[i, j] *= values[i, last]
        for a in range(last):
            _add_row(x, i, values[i, a], x, members[i, a])


@compiled
def incomplete_cholesky(pattern: Pattern, u: Array, d: Array) -> tuple[Array, Array]:
    """`V` on the pattern of `U`, with `V' V = U' U + diag(d)` at the entries of that pattern.

    Rows are eliminated from last to first (Schäfer, Katzfuss and Owhadi 2021). `E` holds what `d`
    and the eliminated rows add to the rest of `U' U`, so that with `l` the diagonal's place

        v[l]² = u[l]² + e[l],   v = (u[l] u + e) / v[l],   E += u u' - v v'.

    Entries of that update outside the pattern are dropped. Should that leave `e[l]` negative, the
    row forgets `e`. Returns `V` and a mask of such rows.
    """
    members, slots = pattern
    rows, width = u.shape
    last = width - 1
    v, extra, forgot = np.empty_like(u), np.zeros((rows, width + 1)), np.zeros(rows, np.bool_)
    extra[:, last] = d
    for i in range(rows - 1, -1, -1):
        forgot[i] = extra[i, last] < 0
        kept = 0.0 if forgot[i] else 1.0
        inverse = 1 / math.sqrt(u[i, last] ** 2 + kept * extra[i, last])
        for a in range(width):
            v[i, a] = (u[i, last] * u[i, a] + kept * extra[i, a]) * inverse
        for a in range(last):
            row, first, ua, va = members[i, a], a * (a - 1) // 2, u[i, a], v[i, a]
            extra[row, last] += ua * ua - va * va
            for b in range(a):
                extra[row, slots[i, first + b]] += ua * u[i, b] - va * v[i, b]
    return v, forgot


@compiled
def pull_back_cholesky(
    pattern: Pattern, u: Array, v: Array, forgot: Array, by_u: Array, by_v: Array
) -> Array:
    """Reverse-mode derivative of `incomplete_cholesky`.

    Given a function's partial derivatives `by_v`, which are used up, it adds those through `V` to
    `by_u` and returns those in `d`.
    """
    members, slots = pattern
    rows, width = u.shape
    last = width - 1
    by_extra = np.zeros((rows, width + 1))
    for i in range(rows):
        for a in range(last):
            row, first, ua, va = members[i, a], a * (a - 1) // 2, u[i, a], v[i, a]
            along_u, along_v = 2 * by_extra[row, last] * ua, 2 * by_extra[row, last] * va
            for b in range(a):
                weight = by_extra[row, slots[i, first + b]]
                along_u += weight * u[i, b]
                along_v += weight * v[i, b]
                by_u[i, b] += weight * ua
                by_v[i, b] -= weight * va
            by_u[i, a] += along_u
            by_v[i, a] -= along_v
        inverse, kept = 1 / v[i, last], 0.0 if forgot[i] else 1.0
        by_pivot = by_v[i, last]
        for a in range(last):
            share = by_v[i, a] * inverse
            by_pivot -= share * v[i, a]
            by_u[i, a] += share * u[i, last]
            by_u[i, last] += share * u[i, a]
            by_extra[i, a] = kept * share
        by_u[i, last] += by_pivot * inverse * u[i, last]
        by_extra[i, last] = kept * by_pivot * inverse / 2
    return by_extra[:, last].copy()


@compiled
def product(
    first: Array, entries: Array, members: Array, u: Array, start: Array, columns: Array
) -> Array:
    """The values of `U' U`, whose row `s` has the `columns[start[s]:start[s + 1]]`.

    Column `s` of `U` has the flat `entries[first[s]:first[s + 1]]`.
    """
    values, line, width = np.empty(columns.size), np.zeros(len(u)), u.shape[1]
    for s in range(len(u)):
        for entry in entries[first[s] : first[s + 1]]:
            row = entry // width
            own = u[row, entry - row * width]
            for a in range(width):
                line[members[row, a]] += own * u[row, a]
        for entry in range(start[s], start[s + 1]):
            values[entry], line[columns[entry]] = line[columns[entry]], 0.0
    return values
