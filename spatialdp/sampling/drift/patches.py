"""Move patches between two clusters, with the fields and their coefficients integrated out.

With `Σ` the fields' covariance given the coefficients, the units have the precision
`G = Q − Q F Σ F' Q`. A patch with the design `X` touches few knots, so its products under `G` cost
the same on a map of any size:

    X' G X = X' Q X − Δ' Σ Δ,      X' G Z = X' Q Z − Δ' W,      Δ = F' Q X,      W = Σ F' Q Z.

`Z` has each component's design and, as a last column, the response.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled
from spatialdp._types import Array, Generator
from spatialdp.priors.base_measure import BaseState
from spatialdp.sampling.drift.units import Units, Weighted
from spatialdp.sampling.following import follow, propose_label, settle
from spatialdp.sampling.memory import Mixture
from spatialdp.sampling.regroup import Proposals, propose_regrouping

REGROUP = -1
"""In place of a founder: a try of a split or a merge."""


class Collapsed(NamedTuple):
    """The regression with the fields integrated out. The moves keep the last two up to date."""

    units: Units
    weighted: Weighted
    score: Array
    """`Q` times what `mu` and the shared terms leave of the response."""
    base: BaseState
    covariance: Array
    """`Σ`."""
    pulls: Array
    """`W'`."""
    products: Array
    """`Z' G Z`."""


@compiled
def try_patches(
    model: Collapsed,
    mixture: Mixture,
    proposals: Proposals,
    tries: Array,
    power: float,
    rng: Generator,
) -> None:
    """A split or merge takes this `power` of the evidence. Empty components are left stale."""
    labels, (votes, tally, patch) = mixture.labels, proposals
    for i in range(len(tries)):
        if tries[i, 0] == REGROUP:
            moved, gain = propose_regrouping(mixture, proposals, rng)
        else:
            gain = propose_label(labels, patch.labels, tries[i, 0], votes, tally, rng)
            moved = follow(labels, patch, tries[i, 0], tries[i, 1], votes, tally, rng)
        if moved == 0:
            continue
        sites = patch.moved[:moved]
        source, destination, accepted = labels[sites[0]], patch.labels[sites[0]], True
        for site in sites:
            accepted &= labels[site] == source and patch.labels[site] == destination
        least = (-rng.standard_exponential() - gain) / (power if tries[i, 0] == REGROUP else 1.0)
        accepted = accepted and _move_if_likely(model, mixture, patch.labels, sites, least, rng)
        settle(labels, patch, moved, accepted)


@compiled
def _move_if_likely(
    model: Collapsed, mixture: Mixture, new: Array, sites: Array, least: float, rng: Generator
) -> bool:
    """Give sites of one cluster their one `new` label, if the log evidence gains over `least`."""
    p, counts = model.base.mu.size, mixture.counts
    source, destination = mixture.labels[sites[0]], new[sites[0]]
    # The lines of `Z` that matter: the pair's, the other clusters', and the response's.
    lines, first, used = np.empty(len(model.products), np.int64), np.full(counts.size, -1), 0
    for turn in range(counts.size + 2):
        k = turn - 2 if turn > 1 else destination if turn else source
        if first[k] < 0 and (turn < 2 or counts[k] > 0):
            first[k] = used
            for a in range(p):
                lines[used], used = k * p + a, used + 1
    lines[used] = len(lines) - 1
    lines = lines[: used + 1]

    direct = _direct_products(model, mixture.labels, new, sites, first, used)
    places, change = _change(model, sites)
    whole = places.size == len(model.covariance)
    among = model.covariance if whole else _take(model.covariance, places, places)
    across = np.dot(change, _take(model.pulls, lines, places).T)
    within = np.dot(np.dot(change, among), change.T)
    before = _take(model.products, lines[: 2 * p], lines)
    after = before.copy()
    for i in range(2 * p):  # The source's design loses `X`, and the destination's gains it.
        a, sign = i % p, -1.0 if i < p else 1.0
        for j in range(used + 1):
            after[i, j] += sign * (direct[a, j] - across[a, j])
        for j in range(2 * p):
            b, other_sign = j % p, -1.0 if j < p else 1.0
            own = direct[a, used + 1 + b] - within[a, b]
            after[i, j] += other_sign * (sign * own + direct[b, i] - across[b, i])
    lower = np.empty((2 * p + 1, 2 * p))
    least += _log_evidence(before, lines, mixture.beta, model.base, lower)
    if not _log_evidence(after, lines, mixture.beta, model.base, lower) > least:
        return False

    counts[source], counts[destination] = (
        counts[source] - sites.size,
        counts[destination] + sites.size,
    )
    pull = np.dot(change, _take(model.covariance, places, np.arange(len(model.covariance))))
    for i in range(2 * p):
        for place in range(pull.shape[1]):
            model.pulls[lines[i], place] += (-1.0 if i < p else 1.0) * pull[i % p, place]
        for j in range(used + 1):
            model.products[lines[i], lines[j]] = model.products[lines[j], lines[i]] = after[i, j]
    for line in lines[: 0 if counts[source] else p]:  # No rounding is left in an empty component.
        model.pulls[line], model.products[line], model.products[:, line] = 0.0, 0.0, 0.0
    drawn = lower[2 * p]
    for i in range(2 * p - 1, -1, -1):
        drawn[i] += rng.standard_normal()
        for j in range(i + 1, 2 * p):
            drawn[i] -= lower[j, i] * drawn[j]
        drawn[i] /= lower[i, i]
        mixture.beta[lines[i] // p, i % p] = model.base.mu[i % p] + drawn[i]
    return True


@compiled
def _direct_products(
    model: Collapsed, old: Array, new: Array, sites: Array, first: Array, used: int
) -> Array:
    """`X' Q [Z X]`. A label's columns start at `first`, and the response's is at `used`."""
    site_of, start, (row, others, q), x, _, _, _ = model.units
    p = model.base.mu.size
    out, weighted = np.zeros((p, used + 1 + p)), np.empty(used + 1 + p)
    for site in sites:
        for turn in range(start[site] - 1, start[site + 1]):
            unit = site if turn < start[site] else turn
            weighted[:] = 0.0
            for entry in range(row[unit], row[unit + 1]):
                other, value = others[entry], q[entry]
                theirs = site_of[other]
                # The patch's own units go last for now.
                place = np.uint64(first[old[theirs]] if old[theirs] == new[theirs] else used + 1)
                for a in range(p):
                    weighted[place + np.uint64(a)] += value * x[other, a]
            for a in range(p):
                weighted[a] += weighted[used + 1 + a]
            weighted[used] = model.score[unit]
            for a in range(p):
                for j in range(weighted.size):
                    out[a, j] += x[unit, a] * weighted[j]
    return out


@compiled
def _change(model: Collapsed, sites: Array) -> tuple[Array, Array]:
    """The places that the sites touch, or all if that is most of them; and `Δ'` at those."""
    (row, knots, values), start, x = model.weighted, model.units.start, model.units.x
    fields, p, size = values.shape[1], model.base.mu.size, len(model.covariance)
    slot, places, used = np.full(size // fields, -1), np.empty(size, np.int64), 0
    for site in sites:  # Its deviations touch no more knots than its mean.
        for knot in knots[row[site] : row[site + 1]]:
            if slot[knot] < 0:
                slot[knot] = used
                for j in range(fields):
                    places[used], used = knot * fields + j, used + 1
    if 3 * used > 2 * size:
        slot, places, used = np.arange(0, size, fields), np.arange(size), size
    change = np.zeros((used, p))
    for site in sites:
        for turn in range(start[site] - 1, start[site + 1]):
            unit = site if turn < start[site] else turn
            for entry in range(row[unit], row[unit + 1]):
                for j in range(fields):
                    place, value = np.uint64(slot[knots[entry]] + j), values[entry, j]
                    for a in range(p):
                        change[place, a] += value * x[unit, a]
    return places[:used], change.T


@compiled
def _take(matrix: Array, lines: Array, columns: Array) -> Array:
    out = np.empty((lines.size, columns.size))
    for i in range(lines.size):
        line = matrix[lines[i]]
        for j in range(columns.size):
            out[i, j] = line[np.uint64(columns[j])]
    return out


@compiled
def _log_evidence(
    products: Array, lines: Array, beta: Array, base: BaseState, lower: Array
) -> float:
    """That of the pair's lines of `Z' G Z`, given the other clusters' coefficients.

    It leaves their Cholesky factor in `lower`, and under that their whitened linear term.
    """
    size, p, log = len(products), base.mu.size, 0.0
    for i in range(size):
        linear = products[i, -1]
        for j in range(size, lines.size - 1):
            linear -= products[i, j] * (beta[lines[j] // p, j % p] - base.mu[j % p])
        for j in range(i + 1):
            value = products[i, j] + (base.precision[i % p] if j == i else 0.0)
            for c in range(j):
                value -= lower[i, c] * lower[j, c]
            lower[i, j] = value / lower[j, j] if j < i else math.sqrt(value)
        for c in range(i):
            linear -= lower[i, c] * lower[size, c]
        lower[size, i] = linear / lower[i, i]
        log += lower[size, i] ** 2 / 2 - math.log(lower[i, i])
    return log
