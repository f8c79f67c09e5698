"""Metropolis updates of the labels, a patch at a time."""

from typing import Protocol

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.sampling.mixture import Mixture
from spatialdp.sampling.proposals.following import Patch, follow, propose_label
from spatialdp.sampling.proposals.regrouping import propose_regrouping

REGROUP = -1
"""In place of a founder: an attempt to split a region, or to merge two."""


class PatchScore(Protocol):
    def relabel(
        self, mixture: Mixture, sites: Array, new: Array, least: float, rng: Generator
    ) -> bool:
        """Whether the sites' `new` labels gain over `least` in log density.

        If so, all but the labels follows them, the counts included.
        """


@compiled_in_place
def try_patches(
    score: PatchScore, mixture: Mixture, patch: Patch, attempts: Array, rng: Generator
) -> None:
    """Make `attempts`, each a founder and a limit. If those are independent, this is reversible."""
    labels, new = mixture.labels, patch.labels
    for i in range(len(attempts)):
        founder, limit, kind = attempts[i, 0], attempts[i, 1], int(attempts[i, 0] == REGROUP)
        if kind:
            (moved, gain), limit = propose_regrouping(mixture, patch, rng), labels.size
        else:
            gain = propose_label(labels, new, founder, mixture.votes, mixture.tally, rng)
            moved = follow(mixture, patch, founder, limit, rng)
        sites, accepted = patch.moved[:moved], False
        if 0 < moved <= limit:
            least = -rng.standard_exponential() - gain
            accepted = score.relabel(mixture, sites, new, least, rng)
        patch.outcomes[kind, 0] += accepted
        patch.outcomes[kind, 1] += moved > 0
        for site in sites:
            new[site] = labels[site] = new[site] if accepted else labels[site]
