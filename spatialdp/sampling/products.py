"""Products of the design with the precision `Q`, which is where the Gibbs rounds spend most."""

from spatialdp._jit import leaf
from spatialdp._types import Array
from spatialdp.covariance.interface import Precision, add_column
from spatialdp.sampling.gaussian import dot
from spatialdp.sampling.likelihood import Rows


@leaf
def half_normal_equations(
    columns: Rows, precision: Precision, noise: float, slots: Array, p: int, row: Array, out: Array
) -> None:
    """Add `M` to `out`, where `M + M'` is `Z' Q Z` and `Z` is the design of all coefficients.

    A site's `p` clustered terms go in its cluster's slot of `Z`, and the rest at the end.
    """
    x, width, full = columns.x, columns.x.shape[1], precision.full.size > 0
    shift = row.size - width
    for site in range(slots.size):
        for a in range(row.size):
            row[a] = 0.0
        own = slots[site] * p
        for other in range(0 if full else site, site + 1):
            q = precision.diagonal[site] / 2 if other == site else precision.full[site, other]
            theirs = slots[other] * p
            for a in range(width):
                row[a + (theirs if a < p else shift)] += q * x[other, a]
        for a in range(width):
            line, value = out[a + (own if a < p else shift)], x[site, a]
            for b in range(row.size):
                line[b] += value * row[b]
            for r in range(columns.start[site], columns.start[site + 1]):
                for b in range(width):
                    product = columns.within_x[r, a] * columns.within_x[r, b]
                    line[b + (own if b < p else shift)] += 0.5 * product / noise


@leaf
def cluster_gram(
    x: Array, precision: Precision, labels: Array, k: int, spread: Array, out: Array
) -> None:
    """Add the lower triangle of `X' Q X` to `out`, for the rows `X` of cluster `k`.

    With a full `Q` it leaves `(Q X)'` in `spread`, for `shift_cluster`. `out` has two spare rows.
    """
    p = x.shape[1]
    if precision.full.size:
        _spread(x, precision, labels, k, spread)
    for site in range(labels.size):
        if labels[site] != k:
            continue
        for a in range(p):
            product = (
                spread[a, site] if precision.full.size else precision.diagonal[site] * x[site, a]
            )
            out[p + 1, a] = product / 2
        for a in range(p):
            for b in range(a + 1):
                out[a, b] += out[p + 1, a] * x[site, b] + out[p + 1, b] * x[site, a]


@leaf
def shift_cluster(
    x: Array, precision: Precision, labels: Array, k: int, spread: Array, change: Array, g: Array
) -> None:
    """`g -= Q X change[p]`, after cluster `k` has changed its coefficients."""
    p = x.shape[1]
    if precision.full.size == 0:
        for site in range(labels.size):
            if labels[site] == k:
                add_column(precision, site, -dot(x, site, change, p), g)
        return
    for a in range(p):
        step = change[p, a]
        for site in range(g.size):
            g[site] -= step * spread[a, site]


@leaf
def _spread(x: Array, precision: Precision, labels: Array, k: int, out: Array) -> None:
    """`out = (Q X)'`. Four columns of `Q` at a time save three quarters of the loads and stores."""
    for a in range(x.shape[1]):
        for site in range(labels.size):
            out[a, site] = 0.0
    q = precision.full
    held, first, second, third = 0, 0, 0, 0
    for site in range(labels.size):
        if labels[site] != k:
            continue
        if held < 3:
            held, first, second, third = held + 1, site, first, second
            continue
        held = 0
        q0, q1, q2, q3 = q[site], q[first], q[second], q[third]
        for a in range(x.shape[1]):
            x0, x1, x2, x3 = x[site, a], x[first, a], x[second, a], x[third, a]
            for n in range(labels.size):
                out[a, n] += x0 * q0[n] + x1 * q1[n] + x2 * q2[n] + x3 * q3[n]
    for position in range(held):
        site = (first, second, third)[position]
        for a in range(x.shape[1]):
            add_column(precision, site, x[site, a], out[a])
