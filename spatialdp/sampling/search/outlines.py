"""Polish a region's border under the posterior, at given variances. Most false ones dissolve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.priors.partition import PartitionPrior, PartitionState
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.regions.annealing import Annealing, even_weights
from spatialdp.sampling.scores.jumps import Jumps
from spatialdp.sampling.search.atlas import Atlas, overlap
from spatialdp.sampling.tuning.survey import Outline, least_region

_BLEND = 0.85, 0.12, 0.03
"""Of a place's own share of the draws, its neighbours', and theirs."""
_DEPTH = 5
"""How many steps from the band an outline's two sure sites are sought."""
_DRAWS, _THINNING = 8, 3
_RESTARTS, _LONG_THINNING = 3, 15
"""Of the draws from which a region takes its last outline."""
_LARGE_SHARE, _CLASS_RATIO, _SMALL_SITES = 0.18, 3, 30
"""Regions vie only within a class of size, as a long border starts far from its best."""
_HEATS = (5, 15), (3, 30), (2, 60)
"""In each round of polishing: how many regions of a class take part, and the steps of annealing."""
SAME, ALIKE, RELATED = 0.8, 0.5, 0.25
"""Overlaps from which two rough regions count as one; two polished ones; and one may stand in."""
_ROOMY_BAND, _STRAY = 500, 0.002
"""A band is widened to this many places, which have that chance of lying on the other side."""


@dataclass(frozen=True)
class Polished:
    log_odds: float
    """At the given variances. On average it is too low."""
    shares: Array
    """Each site's, of some draws."""
    region: Array
    """The last of those."""

    @cached_property
    def members(self) -> Array:
        return self.shares > 0.5

    @cached_property
    def size_class(self) -> int:
        """0 for the largest."""
        bounds = _LARGE_SHARE * len(self.shares) / _CLASS_RATIO ** np.arange(10)
        return int(np.sum(bounds >= max(self.shares.sum(), _SMALL_SITES)))


class Polisher:
    def __init__(self, chain: Chain) -> None:
        self.prior, self._rng = cast(RegionVoting, chain.partition), chain.rng
        self.atlas = Atlas(self.prior)
        self.least = least_region(len(chain.state.labels))
        lines = min(len(chain.design.x) / len(self.atlas), chain.design.clustered)
        self._most_places = int(thresholds.MOST_BAND_LINES / lines)

    def best(self, jumps: Jumps, regions: list[Array]) -> list[Polished]:
        """Polish the first few masks of each size that differ. Fewer go on to each round."""
        found = [Polished(0.0, region, region) for region in regions]
        for heat, (count, steps) in enumerate(_HEATS):
            found = _distinct(found, count, ALIKE if heat else SAME)
            polished = [self._polish(jumps, each.shares.astype(float), steps) for each in found]
            lasting = [each for each in polished if each and each.members.sum() >= self.least]
            found = sorted(lasting, key=lambda each: -each.log_odds)
        return _distinct(found, len(found), ALIKE)

    def _polish(self, jumps: Jumps, shares: Array, steps: int) -> Polished | None:
        """One round, in which the border can move two places. None if the region has gone."""
        parent = np.bincount(jumps.labels, shares).argmax()
        if (outline := self._outline(shares, jumps.labels == parent)) is None:
            return None
        annealing = Annealing(jumps, self.prior, outline, self._rng)
        log_odds = -annealing.forwards(steps)
        log_odds += jumps.jump(annealing.region).log_evidence
        log_odds += log_prior(self.prior, annealing.labels) - log_prior(self.prior, jumps.labels)
        return Polished(log_odds, _shares(annealing, _THINNING), annealing.region)

    def explore(self, jumps: Jumps, shares: Array, region: Array | None = None) -> Outline | None:
        """An outline for the exact move, from longer runs. It has room for any given `region`."""
        cluster = jumps.labels == np.bincount(jumps.labels, shares).argmax()
        if region is None and shares[cluster].mean() > 0.5:
            shares = cluster - shares  # A region is its border's smaller side.
        runs = [shares]
        if (outline := self._outline(shares, cluster, region)) is None:
            return None
        annealing = Annealing(jumps, self.prior, self._widened(outline), self._rng)
        for _ in range(_RESTARTS):
            annealing.forwards(_HEATS[-1][1])
            runs.append(_shares(annealing, _LONG_THINNING))
        if (outline := self._outline(np.mean(runs, axis=0), cluster, region)) is None:
            return None
        most = np.where(cluster, 1.0, 0.5)  # Another cluster's sites are no members.
        return replace(outline, chances=np.minimum(self._widened(outline).chances, most))

    def _outline(
        self, shares: Array, cluster: Array, region: Array | None = None
    ) -> Outline | None:
        """Soften the sites' shares of some draws, in a `cluster` that holds the region.

        None unless it has sites on both sides. Other clusters' sites go by their neighbours.
        The two sure sites agree with any given `region`.
        """
        atlas, everywhere = self.atlas, np.ones(len(self.atlas), bool)
        own, among = shares[atlas.leaders], cluster[atlas.leaders]
        within = own > 0.5 if region is None else region[atlas.leaders]
        if within[among].all() or not within[among].any():
            return None
        around = atlas.spread(own, among)
        wider = atlas.spread(around, atlas.spread(everywhere, among) > 0)
        own = np.where(among, own, around)
        chances = (_BLEND @ np.array([own, around, wider])).round(4)
        settled = np.argsort(-chances * (1 - chances), kind="stable")[self._most_places :]
        chances[settled] = chances[settled].round()

        near_region, near_others = chances, 1.0 - among
        for _ in range(_DEPTH):
            near_region = atlas.spread(near_region, everywhere)
            near_others = atlas.spread(near_others, everywhere)
        inside = np.where(among & within, chances + near_region - near_others, -1).argmax()
        doubt = chances + near_region + near_others + (near_region == 0)
        outside = np.where(among & ~within, doubt, np.inf).argmin()
        chances[inside], chances[outside] = 1.0, 0.0
        return Outline(chances[atlas.of_site], *atlas.leaders[[inside, outside]].tolist())

    def _widened(self, outline: Outline) -> Outline:
        """With room for its border to wander, as a merge needs it to lie within the band."""
        atlas, everywhere = self.atlas, np.ones(len(self.atlas), bool)
        chances = outline.chances[atlas.leaders]
        band = (chances > 0) & (chances < 1)
        while True:
            wider = atlas.spread(band, everywhere) > 0
            if wider.sum() == band.sum() or wider.sum() > min(_ROOMY_BAND, self._most_places):
                break
            band = wider
        band[atlas.of_site[[outline.inside, outline.outside]]] = False
        chances[band] = chances[band].clip(_STRAY, 1 - _STRAY)
        return replace(outline, chances=chances[atlas.of_site])


def _shares(annealing: Annealing, thinning: int) -> Array:
    shares = np.zeros(len(annealing.labels))
    for _ in range(_DRAWS):
        annealing.stay(thinning)
        shares += annealing.region / _DRAWS
    return shares


def _distinct(found: list[Polished], count: int, most_overlap: float) -> list[Polished]:
    kept: list[Polished] = []
    for each in found:
        room = sum(other.size_class == each.size_class for other in kept) < count
        if room and all(overlap(each.members, other.members) < most_overlap for other in kept):
            kept.append(each)
    return kept


def log_prior(prior: PartitionPrior, labels: Array) -> float:
    """That of a partition, if its clusters have equal weights."""
    used, labels = np.unique(labels, return_inverse=True)
    return cast(RegionVoting, prior).log_chance(labels, PartitionState(even_weights(len(used)), {}))
