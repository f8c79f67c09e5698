"""Where to try patches, and how large to let them grow.

An *attempt* is a founder and a limit. Each scale of limits gets its share of the time. Within a
scale, tuning learns which founders lie between clusters that differ, since moves there change most.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Votes
from spatialdp.sampling.proposals.following import chance_of_fresh_offer

_GROWTH = 4
"""From one scale to the next."""
_EVEN_SHARE = 0.25
"""Of a scale's attempts, those that go to all its founders alike, for borders yet to come."""
_IDLE_COST = 0.05
"""The time of an attempt that offers a founder its own label, against that of one that does not."""

_LEAST_FOUNDERS = 8
"""Every scale has at least this many."""
_REPEATS = 8
"""How often a founder of average interest stands in its scale's table."""
_FULL_TIME_LIMIT, _TIME_POWER = 256, 0.3
"""A scale's share of the time grows as this power of its limit, up to that limit."""
_MOVES_A_SITE = 0.3
"""For an effort of 1, the sum of the limits of the attempts that are not idle, for each site."""


class _Table(NamedTuple):
    founders: Array
    start: Array
    """Scale `i` draws evenly from `founders[start[i]:start[i + 1]]`, which has repeats."""
    attempts: Array
    """For an effort of 1, cumulated over the scales."""


class Founders:
    """A patch is about as large as its founder's territory, or smaller."""

    remembered = "_seen", "draws"

    def __init__(self, territory: Array, votes: Votes, leader: Array | None) -> None:
        """If sites move in units, each has a `leader`."""
        sites = len(territory)
        self._led = (
            np.zeros(sites, np.int64) if leader is None else np.bincount(leader, None, sites)
        )
        """A founder's own unit is added to its limit, or a large one could never move."""
        scales = math.ceil(math.log(sites + 1, _GROWTH))
        self._limits = np.minimum(_GROWTH ** np.arange(1, scales + 1), sites)
        able = (territory >= self._limits[1:, None] / _GROWTH).sum(axis=1).clip(_LEAST_FOUNDERS)
        by_territory = np.argsort(-territory, kind="stable")
        by_territory = by_territory[territory[by_territory] > 0]
        self._able = [by_territory[:count] for count in (sites, *able)]
        self._neighbors = np.where(votes.neighbors < 0, np.arange(sites)[:, None], votes.neighbors)
        self._fresh = np.array([chance_of_fresh_offer(own, sites) for own in votes.fresh])
        self.draws = 0
        """How many tuning draws it has seen."""
        self._seen = np.full((2, len(self._fresh)), 0.25)
        """By site, over the tuning draws: the share of its neighbours that have another label, and
        how far their coefficients lie from its own."""
        self._table = self._seen, self._tabulate()

    @property
    def border_sites(self) -> float:
        """About how many sites have lain on a border in the later tuning draws."""
        return float(self._seen[0].sum())

    def learn(self, labels: Array, beta: Array) -> None:
        """Later draws count for more."""
        used, own = np.unique(labels, return_inverse=True)
        gaps = np.linalg.norm(beta[used, None] - beta[used], axis=2)
        theirs = own[self._neighbors]
        now = np.array([theirs != own[:, None], gaps[own[:, None], theirs]]).mean(axis=2)
        self._seen = self._seen + 3 / (self.draws + 3) * (now - self._seen)
        self.draws += 1

    def attempts(self, effort: float, rng: Generator) -> Array:
        """Attempts × (founder, limit), independent of all else.

        Together they may move each site about `effort` times.
        """
        if self._table[0] is not self._seen:
            self._table = self._seen, self._tabulate()
        founders, start, attempts = self._table[1]
        first, second = rng.random((2, math.ceil(effort * attempts[-1])))
        scale = np.searchsorted(attempts, attempts[-1] * first)
        places = start[scale] + (np.diff(start)[scale] * second).astype(np.int64)
        chosen = founders[places]
        return np.column_stack([chosen, self._limits[scale] + self._led[chosen]])

    def _tabulate(self) -> _Table:
        (border, contrast), tables = self._seen, []
        for able in self._able:
            heed = contrast[able] + 1e-12
            repeats = _REPEATS * (_EVEN_SHARE + (1 - _EVEN_SHARE) * heed / heed.mean())
            tables.append(able.repeat(repeats.round().astype(np.int64)))
        busy = np.minimum(border + self._fresh + _IDLE_COST, 1)
        costs = self._limits * np.array([busy[table].mean() for table in tables])
        time = np.minimum(self._limits, _FULL_TIME_LIMIT) ** _TIME_POWER
        attempts = _MOVES_A_SITE * len(border) * time / (time.sum() * costs)
        return _Table(np.concatenate(tables), np.cumsum([0, *map(len, tables)]), attempts.cumsum())
