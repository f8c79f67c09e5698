"""Many cheap rounds under one draw of the spatial effect, in which patches and noise take turns.

A few rows that lie far off a line may be outliers, or a region of their own. Their weights hold
the labels to whichever they are now, and the labels hold the weights. Given the effect, new weights
need no factorisation, so the two can drift together.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.families.normal import Normal
from spatialdp.families.scales import Scales, draw_scales
from spatialdp.priors.base_measure import BaseState, PrecisionGroups
from spatialdp.sampling import evidence
from spatialdp.sampling.base import draw_base
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.memory import Mixture
from spatialdp.sampling.patches import Patches, patches_for, rows_given_effect, try_patches
from spatialdp.sampling.regroup import regroup
from spatialdp.sampling.rounds import Sticks, draw_weights, sticks_for
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target

_COSTLY_ROUNDS = 6
"""At most this many also regroup and draw the weights, which take longer than the rest."""


class _Unweighted(NamedTuple):
    rows: Rows
    order: Array
    """The user's row for each of them."""
    errors: Array
    precisions: Array
    """Working memory: the rows' noise in the user's order, and its precisions in their own."""


class _Parameters(NamedTuple):
    beta: Array
    log_weights: Array
    sticks: Sticks
    base: BaseState
    groups: PrecisionGroups


def run_patch_rounds(
    target: Target, state: State, tries: Array, rounds: int, rng: Generator
) -> None:
    """Update the noise's law, the labels, the coefficients, the base measure and the weights.

    The rounds share the `tries`. Afterwards the empty components' coefficients are stale, and so
    is the partition prior's own record of the weights.
    """
    family, rows = target.family, rows_given_effect(target, state, rng)
    assert isinstance(family, Normal)
    scales = family.scales(state.latent, target.hyperparameters.noise(state.theta))
    plain = _Unweighted(rows, target.likelihood.order, *np.empty((2, len(rows.within_y))))
    log_weights, sticks = state.partition.log_weights, sticks_for(target, state)
    parameters = _Parameters(state.beta, log_weights, sticks, state.base, target.base.groups)
    _rounds(patches_for(target, state), plain, scales, parameters, tries, rounds, rng)
    state.latent, noise = family.read_scales(scales)
    state.theta = target.hyperparameters.with_noise(state.theta, noise)
    target.condition_on(state.latent)


@compiled_in_place
def _rounds(
    patches: Patches,
    plain: _Unweighted,
    scales: Scales,
    parameters: _Parameters,
    tries: Array,
    rounds: int,
    rng: Generator,
) -> None:
    beta, log_weights, sticks, base, groups = parameters
    sums, every = patches.evidence, rounds > 0  # Not the literal True, which Numba compiles apart.
    mixture = Mixture(patches.labels, beta, log_weights, sums.counts)
    for turn in range(rounds):
        costly = turn * _COSTLY_ROUNDS % rounds < _COSTLY_ROUNDS
        _draw_noise(plain, mixture, scales, rng)
        evidence.fill(sums, plain.rows, plain.precisions, base.mu, patches.labels)
        share = tries[len(tries) * turn // rounds : len(tries) * (turn + 1) // rounds]
        try_patches(patches, share, rng)
        if costly:
            regroup(patches, mixture, rng)
        evidence.draw_coefficients(sums, base.mu, beta, every, rng)
        draw_base(base, mixture, groups, rng)
        if costly:
            draw_weights(mixture, patches.votes, sticks, patches.tally, rng)


@compiled_in_place
def _draw_noise(plain: _Unweighted, mixture: Mixture, scales: Scales, rng: Generator) -> None:
    """Draw its law given the rows' errors, and fill in their precisions."""
    rows, order, errors, precisions = plain
    for site in range(mixture.labels.size):
        for row in range(rows.start[site], rows.start[site + 1]):
            fitted = dot(rows.within_x, row, mixture.beta, mixture.labels[site])
            errors[order[row]] = rows.within_y[row] - fitted
    draw_scales(scales, errors, rng)
    for row in range(order.size):
        precisions[row] = scales.precisions[order[row]]
