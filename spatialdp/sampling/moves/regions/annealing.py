"""Propose a region's border by annealing (Neal 2001; Karagiannis and Andrieu 2013).

The places of an outline's band start independent, with the law `q` that its chances give. They flip
one at a time under `q^(1 − t) π^t` as `t` rises to 1, where `π` is the labels' posterior under
`scores/jumps.py`. With the *excess* `e = log π − log q`, the whole path serves in a Metropolis
ratio as would a proposal of its last labels with the log chance

    log q + e − ∫ e dt.

A merge runs the path backwards, from the labels that it has, and finds the same quantity.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.regions import RegionVoting
from spatialdp.priors.votes import Tally, Votes, chance_of_label, tally_for
from spatialdp.sampling.algebra import factorise
from spatialdp.sampling.scores.jumps import Jumps
from spatialdp.sampling.tuning.survey import Outline

_REPEATS = 4
"""How often a place with even chances stands in the table of flips. Every place stands once."""


class _Places(NamedTuple):
    """Those of the band. Place `i` has `sites[start[i]:start[i + 1]]`, its leader first."""

    start: Array
    sites: Array
    log_odds: Array
    first: Array
    """Place `i` has the lines `first[i]:first[i + 1]`."""


class _Score(NamedTuple):
    """A place's design is `U x`, for some *lines* `U'`: its units, or its `p` terms if fewer."""

    x: Array
    g: Array
    """Lines × p, and `U' G U`."""
    own: Array
    """Places × (p + 1) × p: the system of a place alone."""
    across: Array
    """p × lines: `Z' G U`, for the region's design `Z`."""
    systems: Array
    """The region's; that after a flip; and the factor of that."""


class Annealing:
    """A region within the cluster of `outline.outside`, under the labels of some `jumps`.

    Its sites take the label after the last. It starts as `region`, a mask of sites, or else at
    random.
    """

    def __init__(
        self,
        jumps: Jumps,
        prior: RegionVoting,
        outline: Outline,
        rng: Generator,
        region: Array | None = None,
    ) -> None:
        self._pair = np.array([jumps.labels[outline.outside], jumps.labels.max() + 1])
        self._rng, self._votes = rng, prior.fixed_votes
        self._tally = tally_for(even_weights(self._pair[1] + 1))
        chances = outline.chances * (jumps.labels == self._pair[0])
        leader = np.arange(len(chances)) if prior.leader is None else prior.leader
        sites = np.flatnonzero((chances > 0) & (chances < 1))
        sites = sites[np.argsort(leader[sites], kind="stable")]
        self._leaders, start = np.unique(leader[sites], return_index=True)
        self._chances = chances[self._leaders]
        if region is None:
            region = rng.random(len(chances))[leader] < chances
        self.labels = np.where(region, self._pair[1], jumps.labels)

        place_of_site = np.full(len(chances), -1)
        place_of_site[sites] = np.searchsorted(self._leaders, leader[sites])
        lines, x, first = _lines(jumps, place_of_site[jumps.site])
        log_odds = np.log(self._chances) - np.log1p(-self._chances)
        self._places = _Places(np.append(start, len(sites)), sites, log_odds, first)
        self._score = _score(jumps, lines, x, first, region)
        doubt = 2 * np.sqrt(self._chances * (1 - self._chances))
        self._table = np.arange(len(doubt)).repeat(np.ceil(_REPEATS * doubt).astype(int))

    @property
    def region(self) -> Array:
        return self.labels == self._pair[1]

    def forwards(self, steps: int) -> float:
        """Anneal to the posterior. Returns the log chance of the labels at the end."""
        excess, integral = self._run(np.linspace(0, 1, steps + 2))
        return self._log_q() + excess - integral

    def backwards(self, steps: int) -> float:
        """Anneal from the posterior. Returns the log chance of the labels at the start."""
        return self._log_q() + self._run(np.linspace(1, 0, steps + 2))[1]

    def stay(self, steps: int) -> None:
        """Flip under the posterior."""
        self._run(np.ones(steps + 2))

    def _log_q(self) -> float:
        inside = self.region[self._leaders]
        return float(np.log(np.where(inside, self._chances, 1 - self._chances)).sum())

    def _run(self, powers: Array) -> tuple[float, float]:
        prior = self._votes, self._tally, self._pair
        return _anneal(
            self._places, self._score, self.labels, prior, self._table, powers, self._rng
        )


def even_weights(clusters: int) -> Array:
    """Log weights under which to compare labels, where the true ones are integrated out."""
    return np.full(clusters, -math.log(clusters))


def _lines(jumps: Jumps, place_of_unit: Array) -> tuple[sparse.csr_array, Array, Array]:
    """`U'`, `x`, and each place's first line."""
    units, p = np.flatnonzero(place_of_unit >= 0), jumps.x.shape[1]
    units = units[np.argsort(place_of_unit[units], kind="stable")]
    place, sizes = place_of_unit[units], np.bincount(place_of_unit[units])
    first = np.append(0, np.minimum(sizes, p).cumsum())
    x, many = np.zeros((first[-1], p)), sizes[place] > p

    turn = np.arange(len(units)) - (sizes.cumsum() - sizes)[place]
    by_unit = (first[place] + turn)[~many]
    x[by_unit] = jumps.x[units[~many]]
    by_term = first[place[many], None] + np.arange(p)
    x[by_term, np.arange(p)] = 1.0

    values = np.append(np.ones(len(by_unit)), jumps.x[units[many]])
    where = np.append(by_unit, by_term), np.append(units[~many], units[many].repeat(p))
    return sparse.csr_array((values, where), (len(x), len(jumps.x))), x, first


def _score(jumps: Jumps, lines: sparse.csr_array, x: Array, first: Array, region: Array) -> _Score:
    p, of_region = x.shape[1], jumps.lines_of(region)
    gram = jumps.gram(sparse.vstack([of_region, lines], format="csr"))
    g, places = gram[p:, p:].copy(), len(first) - 1
    own = np.zeros((places, p + 1, p))
    _add_own_systems(x, g, lines @ jumps.pull, first, own)
    system = np.vstack([gram[:p, :p] + np.diag(jumps.prior), of_region @ jumps.pull])
    return _Score(x, g, own, gram[:p, p:].copy(), np.array([system] * 3))


@compiled_in_place
def _add_own_systems(x: Array, g: Array, pull: Array, first: Array, own: Array) -> None:
    p = x.shape[1]
    for place in range(len(own)):
        for line in range(first[place], first[place + 1]):
            for a in range(p):
                own[place, p, a] += x[line, a] * pull[line]
                for other in range(first[place], first[place + 1]):
                    for b in range(p):
                        own[place, a, b] += x[line, a] * g[line, other] * x[other, b]


@compiled_in_place
def _anneal(
    places: _Places,
    score: _Score,
    labels: Array,
    prior: tuple[Votes, Tally, Array],
    table: Array,
    powers: Array,
    rng: Generator,
) -> tuple[float, float]:
    """The change in the excess, and its integral over the powers.

    At each but the first and last, it tries as many flips at random as the `table` is long.
    """
    votes, tally, pair = prior
    excess, integral, now = 0.0, 0.0, _log_evidence(score, 0)
    for step in range(1, powers.size):
        integral += (powers[step] - powers[step - 1]) * excess
        for _ in range(table.size if step < powers.size - 1 else 0):
            place = table[int(rng.random() * table.size)]
            sites = places.sites[places.start[place] : places.start[place + 1]]
            joins = int(labels[sites[0]] == pair[0])
            sign, first, last = 2.0 * joins - 1, places.first[place], places.first[place + 1]

            gain = -_log_votes(labels, votes, sites[0], tally)
            for site in sites:
                labels[site] = pair[joins]
            gain += _log_votes(labels, votes, sites[0], tally)
            _flip_system(score, place, first, last, sign)
            then, in_q = _log_evidence(score, 1), sign * places.log_odds[place]
            gain += then - now - in_q

            if in_q + powers[step] * gain > -rng.standard_exponential():
                excess, now = excess + gain, then
                _keep_flip(score, first, last, sign)
            else:
                for site in sites:
                    labels[site] = pair[1 - joins]
    return excess, integral


@inlined
def _log_votes(labels: Array, votes: Votes, site: int, tally: Tally) -> float:
    """The log prior of a site's label, and of those of the sites that it votes at."""
    log, product = 0.0, 1.0
    for link in range(votes.start[site] - 1, votes.start[site + 1]):
        voter = site if link < votes.start[site] else votes.links[link] // votes.neighbors.shape[1]
        product *= chance_of_label(labels, votes, voter, tally)
        if product < 1e-200:
            log, product = log + math.log(product), 1.0
    return log + math.log(product)


@inlined
def _flip_system(score: _Score, place: int, first: int, last: int, sign: float) -> None:
    x, across, systems, p = score.x, score.across, score.systems, score.x.shape[1]
    for a in range(p):
        systems[1, p, a] = systems[0, p, a] + sign * score.own[place, p, a]
        for b in range(a + 1):
            cross = 0.0
            for line in range(first, last):
                cross += x[line, a] * across[b, line] + x[line, b] * across[a, line]
            systems[1, a, b] = systems[0, a, b] + sign * cross + score.own[place, a, b]


@inlined
def _log_evidence(score: _Score, which: int) -> float:
    _copy_system(score.systems, which, 2)
    return factorise(score.systems[2])


@inlined
def _keep_flip(score: _Score, first: int, last: int, sign: float) -> None:
    _copy_system(score.systems, 1, 0)
    for line in range(first, last):
        g = score.g[line]
        for a in range(score.x.shape[1]):
            across, weight = score.across[a], sign * score.x[line, a]
            for other in range(g.size):
                across[other] += weight * g[other]


@inlined
def _copy_system(systems: Array, source: int, destination: int) -> None:
    for a in range(systems.shape[1]):
        for b in range(min(a + 1, systems.shape[2])):
            systems[destination, a, b] = systems[source, a, b]
