"""Two clusters' evidence, with the spatial effect and any fields integrated out.

An effect or a drift that has taken up a region's departure leaves no evidence for that region.
This score costs more than that of `collapsed.py`, and can found it all the same.

With `Σ` the fields' covariance given the coefficients, the units have the precision
`G = Q − Q F Σ F' Q`. A patch with the design `X` touches few knots, so its products under `G` cost
the same on a map of any size:

    X' G X = X' Q X − Δ' Σ Δ,      X' G Z = X' Q Z − Δ' W,      Δ = F' Q X,      W = Σ F' Q Z.

`Z` has the response in its first *line*, then `p` lines for the patch, and `p` for each *slot* that
a cluster may take.
"""

from typing import Any, NamedTuple

import numpy as np

from spatialdp._jit import allocating, inner, method
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Sparse
from spatialdp.sampling.algebra import draw_step, factorise
from spatialdp.sampling.mixture import Mixture
from spatialdp.sampling.scores.equations import Equations, Solution
from spatialdp.sampling.scores.fields import DriftRegression, Weighted, precision_of_units
from spatialdp.sampling.state import State


class Units(NamedTuple):
    site: Array
    start: Array
    """Site `s` has the unit `s`, and the deviations `start[s]:start[s + 1]`."""
    precision: Sparse
    x: Array
    solved: Array
    """The clustered terms; and `Q` times what `mu` and the shared terms leave of the response."""


class Fields(NamedTuple):
    weighted: Weighted
    covariance: Array
    pulls: Array
    """`Σ`, and `W'`."""


class Marginal(NamedTuple):
    units: Units
    fields: Any
    """`Fields`, or None."""
    component: Array
    first: Array
    """The component in each slot or -1, and the first line of each component."""
    products: Array
    """`Z' G Z`."""
    change: Array
    pair: Array
    system: Array
    step: Array
    """Working memory: `X' G Z`, and a row more; the lines of two clusters, and their system."""

    @method
    def relabel(
        self, mixture: Mixture, sites: Array, new: Array, least: float, rng: Generator
    ) -> bool:
        """Given the other clusters' coefficients. It refuses a patch that touches a third."""
        old, counts, p = mixture.labels, mixture.counts, mixture.base.mu.size
        source, destination, products, pair = old[sites[0]], new[sites[0]], self.products, self.pair
        for site in sites:
            if old[site] != source or new[site] != destination:
                return False
        slots, wanted = 0, counts[destination] == 0
        for slot in range(counts.size):
            if wanted and self.component[slot] < 0:
                self.first[destination], wanted, slots = 1 + p * (slot + 1), False, slot + 1
            slots = slot + 1 if self.component[slot] >= 0 else slots
        lines = 1 + p * (slots + 1)
        for a in range(p):
            pair[a], pair[p + a] = self.first[source] + a, self.first[destination] + a
        _direct_products(self.units, old, new, sites, self.first, self.change, lines)
        _subtract_fields(self.fields, self.units, sites, self.change, lines)
        least += _log_evidence(self, mixture, slots, 0.0)
        if not _log_evidence(self, mixture, slots, 1.0) > least:
            return False

        counts[source] -= sites.size
        counts[destination] += sites.size
        draw_step(self.system, 1.0, self.step, rng)
        for i in range(2 * p):  # The source's design loses `X`, and the destination's gains it.
            a, sign, k = (i, -1.0, source) if i < p else (i - p, 1.0, destination)
            mixture.beta[k, a] = mixture.base.mu[a] + self.step[i]
            self.component[(pair[i] - 1) // p - 1] = k if counts[k] else -1
            for j in range(lines):
                products[pair[i], j] += sign * self.change[a, j]
                products[j, pair[i]] += sign * self.change[a, j]
            for b in range(p):
                products[pair[i], pair[b]] -= sign * self.change[a, 1 + b]
                products[pair[i], pair[p + b]] += sign * self.change[a, 1 + b]
        for line in pair[: 0 if counts[source] else p]:  # No rounding is left in an empty slot.
            for j in range(lines):
                products[line, j] = products[j, line] = 0.0
        _move_pulls(self.fields, self.units, sites, pair, counts[source] > 0)
        return True

    def copy(self) -> "Marginal":
        kept = {name: getattr(self, name).copy() for name in ("component", "first", "products")}
        fields = self.fields and self.fields._replace(pulls=self.fields.pulls.copy())
        return self._replace(fields=fields, **kept)

    def pull(self, state: State) -> Array:
        """What the clusters' departures from `mu` take off the fields' mean at the places."""
        slots, p = np.flatnonzero(self.component >= 0), len(state.base.mu)
        lines = 1 + p * (slots[:, None] + 1) + np.arange(p)
        departures = state.beta[self.component[slots]] - state.base.mu
        return departures.ravel() @ self.fields.pulls[lines.ravel()]


def marginal_score(
    equations: Equations, state: State, solution: Solution | None = None
) -> Marginal:
    """Given the state's `mu` and shared coefficients. Fields need their `solution`."""
    regression, (size, p) = equations.regression, state.beta.shape
    clusters = len(equations.occupied)
    moved, modes, lines = equations.values_of(state), regression.modes, 1 + p * (clusters + 1)
    mu, shared = moved[:p], moved[lines - 1 :]
    net = np.eye(lines, len(equations.products) - modes, -1 - p)  # To the lines of `Z`.
    net[0] = np.concatenate([-np.tile(mu, clusters), -shared, [1.0]])
    products, fields = np.zeros((1 + p * (size + 1),) * 2), None
    products[:lines, :lines] = net @ equations.products[modes:, modes:] @ net.T
    if isinstance(regression, DriftRegression) and solution is not None:
        on_modes, at_places = regression.covariance(solution)
        across = equations.products[:modes, modes:] @ net.T
        fields = Fields(regression.weighted, at_places, np.zeros((len(products), len(at_places))))
        fields.pulls[:lines] = regression.to_places(pulls := on_modes @ across).T
        products[:lines, :lines] -= across.T @ pulls
    response = regression.columns @ np.concatenate([-mu, -shared, [1.0]])
    start = regression.sites + regression.start
    own = regression.columns[:, :p].copy(), regression.multiply(response[:, None])[:, 0]
    units = Units(regression.site, start, precision_of_units(regression), *own)
    component, first = np.full(size, -1), np.zeros(size, np.int64)
    component[:clusters] = equations.occupied
    first[equations.occupied] = 1 + p * np.arange(1, clusters + 1)
    change = np.empty((p + 1, len(products)))
    of_pair = np.empty(2 * p, np.int64), np.empty((2 * p + 1, 2 * p)), np.empty(2 * p)
    return Marginal(units, fields, component, first, products, change, *of_pair)


@inner
def _direct_products(
    units: Units, old: Array, new: Array, sites: Array, first: Array, out: Array, lines: int
) -> None:
    """`out = X' Q Z`."""
    site_of, start, (row, others, q), x, solved = units
    p, own = x.shape[1], first[old[sites[0]]]
    weighted = out[p]
    for a in range(p):
        for j in range(lines):
            out[a, j] = 0.0
    for site in sites:
        for turn in range(start[site] - 1, start[site + 1]):
            unit = site if turn < start[site] else turn
            for j in range(lines):
                weighted[j] = 0.0
            for entry in range(row[unit], row[unit + 1]):
                other, value = others[entry], q[entry]
                theirs = np.uint64(site_of[other])
                line = np.uint64(first[np.uint64(old[theirs])] if old[theirs] == new[theirs] else 1)
                for a in range(p):
                    weighted[line + np.uint64(a)] += value * x[other, a]
            weighted[0] = solved[unit]
            for a in range(p):  # The patch is still part of its old cluster.
                weighted[own + a] += weighted[1 + a]
            for a in range(p):
                for j in range(lines):
                    out[a, j] += x[unit, a] * weighted[j]


@inner
def _log_evidence(score: Marginal, mixture: Mixture, slots: int, share: float) -> float:
    """That of the `pair`, before the change if `share` is 0 and after it if 1."""
    products, change, pair, base = score.products, score.change, score.pair, mixture.base
    p = len(score.change) - 1
    for i in range(2 * p):
        a, sign, line = i if i < p else i - p, -share if i < p else share, pair[i]
        linear = products[line, 0] + sign * change[a, 0]
        for slot in range(slots):
            k, first = score.component[slot], 1 + p * (slot + 1)
            for b in range(p if k >= 0 and first != pair[0] and first != pair[p] else 0):
                product = products[line, first + b] + sign * change[a, first + b]
                linear -= product * (mixture.beta[k, b] - base.mu[b])
        score.system[2 * p, i] = linear
        for j in range(i + 1):
            b, other = j if j < p else j - p, -share if j < p else share
            added = sign * change[a, pair[j]] + other * (change[b, line] + sign * change[a, 1 + b])
            score.system[i, j] = products[line, pair[j]] + added
        score.system[i, i] += base.precision[a]
    return factorise(score.system)


@allocating
def _subtract_fields(fields: Any, units: Units, sites: Array, out: Array, lines: int) -> None:
    """Turn `X' Q Z` into `X' G Z`."""
    if fields is not None:
        places, delta = _delta(fields, units, sites)
        whole, p = places.size == len(fields.covariance), len(delta)
        among = fields.covariance if whole else _take(fields.covariance, places, places)
        pulls, own = _take(fields.pulls, np.arange(lines), places), np.dot(delta, among)
        for a in range(p):
            for place in range(places.size):
                pulls[1 + a, place] = own[a, place]
        across = np.dot(delta, pulls.T)
        for a in range(p):
            for j in range(lines):
                out[a, j] -= across[a, j]


@allocating
def _move_pulls(fields: Any, units: Units, sites: Array, pair: Array, remains: bool) -> None:
    """Move the patch's part of `W` to the second cluster. Unless the first `remains`, clear it."""
    if fields is not None:
        places, delta = _delta(fields, units, sites)
        pull = np.dot(delta, _take(fields.covariance, places, np.arange(len(fields.covariance))))
        for a in range(len(pull)):
            source, destination = fields.pulls[pair[a]], fields.pulls[pair[len(pull) + a]]
            for place in range(source.size):
                source[place] = remains * (source[place] - pull[a, place])
                destination[place] += pull[a, place]


@allocating
def _delta(fields: Fields, units: Units, sites: Array) -> tuple[Array, Array]:
    """The places that the sites touch, or all if that is most of them; and `Δ'` at those."""
    (row, knots, values), start, x = fields.weighted, units.start, units.x
    width, size = values.shape[1], len(fields.covariance)
    slot, places, used = np.full(size // width, -1), np.arange(size), 0
    for site in sites:  # Its deviations touch no more knots than its mean.
        for knot in knots[row[site] : row[site + 1]]:
            if slot[knot] < 0:
                slot[knot], used = used, used + width
    for knot in range(slot.size):
        slot[knot] = knot * width if 3 * used > 2 * size else slot[knot]
        for j in range(width if slot[knot] >= 0 else 0):
            places[slot[knot] + j] = knot * width + j
    delta = np.zeros((size if 3 * used > 2 * size else used, x.shape[1]))
    for site in sites:
        for turn in range(start[site] - 1, start[site + 1]):
            unit = site if turn < start[site] else turn
            for entry in range(row[unit], row[unit + 1]):
                for j in range(width):
                    place, value = np.uint64(slot[knots[entry]] + j), values[entry, j]
                    for a in range(x.shape[1]):
                        delta[place, a] += value * x[unit, a]
    return places[: len(delta)], delta.T


@allocating
def _take(matrix: Array, lines: Array, columns: Array) -> Array:
    out = np.zeros((lines.size, columns.size))
    for i in range(lines.size):
        line = matrix[lines[i]]
        for j in range(columns.size):
            out[i, j] = line[np.uint64(columns[j])]
    return out
