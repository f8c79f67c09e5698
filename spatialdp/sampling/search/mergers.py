"""Which cluster each of a map's regions would merge with, and along what outline."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.moves.regions.toggle import collapsed
from spatialdp.sampling.scores.equations import Equations
from spatialdp.sampling.scores.jumps import jumps_at, regression_at, solve
from spatialdp.sampling.search.centres import Centres
from spatialdp.sampling.search.outlines import Polisher, log_prior
from spatialdp.sampling.tuning.survey import Outline, Shift


class Merger(NamedTuple):
    log_odds: float
    """Of the present border against none, at the present variances."""
    child: int
    parent: int

    def toggle(self, centres: Centres, polisher: Polisher) -> tuple[Outline, Shift] | None:
        """`centres` are those of the map."""
        labels = centres.own.chain.state.labels
        region = labels == self.child
        merged = np.where(region, self.parent, labels)
        jumps = jumps_at(centres.own.chain, merged)
        if (outline := polisher.explore(jumps, region.astype(float), region)) is None:
            return None
        return outline, centres.shift_to(centres.of(merged)).inverse()


def mergers(chain: Chain, least: int) -> list[Merger]:
    """For each of the `lesser_clusters`, that with a larger one which costs least; least first."""
    labels = chain.state.labels
    if not (children := lesser_clusters(labels, least)):
        return []
    chain, sizes = collapsed(chain), np.bincount(labels)
    regression = regression_at(chain)

    def log_density(labels: Array) -> float:
        evidence = solve(chain, Equations(regression, labels)).log_evidence
        return evidence + log_prior(chain.partition, labels)

    present, found = log_density(labels), []
    for child in children:
        larger = [int(k) for k in np.flatnonzero(sizes >= sizes[child]) if k != child]
        logs = [log_density(np.where(labels == child, k, labels)) for k in larger]
        found.append(Merger(present - max(logs), child, larger[np.argmax(logs)]))
    return sorted(found)


def lesser_clusters(labels: Array, least: int) -> list[int]:
    """All but the largest, if they have at `least` so many sites."""
    sizes = np.bincount(labels)
    return [int(k) for k in np.flatnonzero(sizes >= least) if k != sizes.argmax()]
