"""Move patches of sites between the clusters that there are, by the true likelihood."""

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import effect_given_others, move_effect
from spatialdp.priors.votes import Tally, Votes
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.following import Patch, follow, patch_for, propose_label, settle
from spatialdp.sampling.linked.sites import SiteRows, log_fit, site_rows
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.memory import Mixture, mix
from spatialdp.sampling.state import State


def move_borders(target: LinkedTarget, state: State, tries: Array, rng: Generator) -> None:
    """Make the `tries`, given the weights and the coefficients.

    Each site's effect follows. A proposal that would found a cluster, or empty one, is refused.
    """
    assert target.partition is not None
    (mixture, memory), votes = mix(state), target.partition.votes(state.partition)
    patch = patch_for(state.labels, votes)
    _move(site_rows(target, state), mixture, patch, tries, votes, memory.tally, rng)


@compiled_in_place
def _move(
    rows: SiteRows,
    mixture: Mixture,
    patch: Patch,
    tries: Array,
    votes: Votes,
    tally: Tally,
    rng: Generator,
) -> None:
    labels = mixture.labels
    for i in range(len(tries)):
        founder, limit = tries[i, 0], tries[i, 1]
        gain = propose_label(labels, patch.labels, founder, votes, tally, rng)
        if mixture.counts[patch.labels[founder]] == 0:
            patch.labels[founder] = labels[founder]
        moved = follow(labels, patch, founder, limit, votes, tally, rng)
        if moved == 0:
            continue
        for site in patch.moved[:moved]:
            gain += _relabel(rows, mixture, site, labels[site], patch.labels[site], True)
        for site in patch.moved[:moved]:
            gain = gain if mixture.counts[labels[site]] else -np.inf
        accepted = -rng.standard_exponential() < gain
        for site in patch.moved[: 0 if accepted else moved]:
            _relabel(rows, mixture, site, patch.labels[site], labels[site], False)
        settle(labels, patch, moved, accepted)


@compiled_in_place
def _relabel(rows: SiteRows, mixture: Mixture, site: int, old: int, new: int, weigh: bool) -> float:
    """Move a site's effect and the counts. If asked to `weigh`, returns the gain in log density."""
    beta, gain = mixture.beta, 0.0
    change = dot(rows.guide, site, beta, old) - dot(rows.guide, site, beta, new)
    if weigh:
        expected = effect_given_others(rows.effect, site)
        gain = log_fit(rows, site, beta, new, change, expected)
        gain -= log_fit(rows, site, beta, old, 0.0, expected)
    move_effect(rows.effect, site, change)
    mixture.counts[old] -= 1
    mixture.counts[new] += 1
    return gain
