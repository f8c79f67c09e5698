"""Move patches given the spatial effect, with the clusters' coefficients integrated out."""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, tally_for
from spatialdp.sampling import evidence
from spatialdp.sampling.evidence import Evidence, Trial, relabel_if_likely
from spatialdp.sampling.following import Patch, follow, patch_for, propose_label, settle
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Patches(NamedTuple):
    """The state's own labels, which the moves change in place, and all that bears on them."""

    labels: Array
    evidence: Evidence
    trial: Trial
    votes: Votes
    tally: Tally
    patch: Patch


def patches_for(target: Target, state: State) -> Patches:
    """Their evidence has yet to be filled in."""
    assert target.partition is not None
    votes, tally = target.partition.votes(state.partition), tally_for(state.partition.log_weights)
    sums = evidence.evidence_for(len(state.labels), len(state.beta), state.base)
    return Patches(state.labels, *sums, votes, tally, patch_for(state.labels, votes))


def move_patches_given_effect(target: Target, state: State, tries: Array, rng: Generator) -> None:
    """Draw the effect, make the `tries`, and draw the coefficients of the clusters that changed.

    That is reversible. The coefficients of the empty components are left stale.
    """
    patches, grouping = patches_for(target, state), target.likelihood
    precisions = grouping.row_weights[grouping.order] / target.hyperparameters.noise(state.theta)
    rows = rows_given_effect(target, state, rng)
    evidence.fill(patches.evidence, rows, precisions, state.base.mu, state.labels)
    try_patches(patches, tries, rng)
    evidence.draw_coefficients(patches.evidence, state.base.mu, state.beta, False, rng)


def rows_given_effect(target: Target, state: State, rng: Generator) -> Rows:
    """Given a draw of the effect no site needs a mean, and every row counts as a deviation.

    These are not yet divided by the sd of their noise.
    """
    (x, p, site_of_row), order = target.design, target.likelihood.order
    common = x[:, p:] @ state.shared + target.draw_effect(state, rng).take(site_of_row)
    deviations = x[:, :p].take(order, axis=0), (target.rows.response - common).take(order)
    return Rows(np.empty((0, p)), np.empty(0), *deviations, target.likelihood.first)


@compiled_in_place
def try_patches(patches: Patches, tries: Array, rng: Generator) -> None:
    labels, _, _, votes, tally, patch = patches
    for i in range(len(tries)):
        gain = propose_label(labels, patch.labels, tries[i, 0], votes, tally, rng)
        moved = follow(labels, patch, tries[i, 0], tries[i, 1], votes, tally, rng)
        if moved > 0:
            judge_patch(patches, moved, gain, rng)


@inlined
def judge_patch(patches: Patches, moved: int, gain: float, rng: Generator) -> None:
    """Accept or refuse its labels. `gain` is the log of their prior ratio over the proposal's."""
    labels, sums, trial, _, _, patch = patches
    least = -rng.standard_exponential() - gain
    accepted = relabel_if_likely(sums, trial, patch.moved[:moved], labels, patch.labels, least)
    settle(labels, patch, moved, accepted)
