"""Categorical Gibbs updates of the labels, one site at a time.

The components that no other site uses can be taken together, with their coefficients integrated
over the base measure (Neal 2000). That is faster, and new clusters are born to suit their site.
"""

import math
from typing import Any, Protocol

import numpy as np

from spatialdp._jit import compiled_in_place, inlined, inner
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import add_log_odds_of_votes
from spatialdp.sampling.mixture import Mixture, pick_empty_component


class SiteScore(Protocol):
    def weigh(self, site: int, mixture: Mixture, listed: int, rng: Generator) -> Any:
        """Add the site's log likelihood to the `odds` of the `listed` components and of a new one.

        The counts are without the site. What this returns goes to `place`.
        """

    def place(self, site: int, seen: Any, mixture: Mixture, born: bool, rng: Generator) -> None:
        """Follow the site's new label. If its cluster was just `born`, give that coefficients."""


@inner
def sweep(score: SiteScore, mixture: Mixture, collapse: bool, rng: Generator) -> float:
    """Draw each label given the others, the weights and the coefficients.

    With `collapse`, the empty components are integrated out. Returns the share that changed.
    """
    labels, _, log_weights, counts, _, votes, tally, components, odds = mixture
    (listed, log_rest), changed = _list(counts, log_weights, components, collapse), 0
    for site in range(labels.size):
        counts[labels[site]] -= 1
        if collapse and counts[labels[site]] == 0:
            listed, log_rest = _list(counts, log_weights, components, collapse)
        current, odds[listed] = listed, log_rest
        for option in range(listed):
            odds[option] = log_weights[components[option]]
            current = option if components[option] == labels[site] else current
        if votes.fresh.size:
            add_log_odds_of_votes(site, labels, votes, tally, components[:listed], odds)
        seen = score.weigh(site, mixture, listed, rng)
        option = current
        if collapse or odds[current] > -np.inf:  # A score may keep some components out of it.
            option = _choose(odds[: listed + 1], current, rng)
        born, changed = option == listed, changed + (option != current)
        if born:
            labels[site] = pick_empty_component(counts, log_weights, log_rest, rng.random())
        else:
            labels[site] = components[option]
        counts[labels[site]] += 1
        score.place(site, seen, mixture, born, rng)
        if born:
            listed, log_rest = _list(counts, log_weights, components, collapse)
    return changed / labels.size


@compiled_in_place
def plain_sweep(score: SiteScore, mixture: Mixture, rng: Generator) -> float:
    """One that is given the coefficients of every component."""
    return sweep(score, mixture, False, rng)


@inner
def _list(
    counts: Array, log_weights: Array, components: Array, collapse: bool
) -> tuple[int, float]:
    """List the clusters, or all `components`. Returns how many, and the others' log weight."""
    listed, rest = 0, 0.0
    for k in range(counts.size):
        if counts[k] > 0 or not collapse:
            components[listed], listed = k, listed + 1
        elif log_weights[k] > -700:
            rest += math.exp(log_weights[k])
    return listed, math.log(rest) if rest > 0 else -np.inf


@inlined
def _choose(odds: Array, current: int, rng: Generator) -> int:
    """From log `odds`, by Metropolised Gibbs (Liu 1996), which moves more often than a draw."""
    best, others = -np.inf, 0.0
    for value in odds:
        best = value if value > best else best
    for option in range(odds.size):
        odds[option] = math.exp(odds[option] - best) if odds[option] - best > -40 else 0.0
        others += odds[option] if option != current else 0.0
    u = rng.random() * others
    for option in range(odds.size):
        if option != current and odds[option] > 0:
            u -= odds[option]
            if u < 0:
                back = others - odds[option] + odds[current]
                return option if -u * back < odds[option] * others else current
    return current
