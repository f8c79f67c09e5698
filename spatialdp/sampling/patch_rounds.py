"""Many cheap rounds under one draw of the spatial effect, in which patches and noise take turns.

A few rows that lie far off a line may be outliers, or a region of their own. Their weights hold
the labels to whichever they are now, and the labels hold the weights. Given the effect, new weights
need no factorisation, so the two can drift together.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import NO_SPARSE
from spatialdp.families.normal import Normal
from spatialdp.families.scales import Scales, draw_scales
from spatialdp.priors.base_measure import BaseState, PrecisionGroups
from spatialdp.sampling import products
from spatialdp.sampling.base import draw_base
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.memory import Mixture
from spatialdp.sampling.patches import Patches, patches_for, rows_given_effect, try_patches
from spatialdp.sampling.products import Quadratic
from spatialdp.sampling.regroup import regroup
from spatialdp.sampling.rounds import Sticks, draw_weights, sticks_for
from spatialdp.sampling.target import State, Target


class _Unweighted(NamedTuple):
    rows: Rows
    order: Array
    """The user's row for each of them."""
    errors: Array
    """Working memory: each row's noise, in the user's order."""


class _Priors(NamedTuple):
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
    weighted = rows._replace(within_x=rows.within_x.copy(), within_y=rows.within_y.copy())
    patches = patches_for(target, state, Quadratic(weighted, NO_SPARSE, rows.y))
    scales = family.scales(state.latent, target.hyperparameters.noise(state.theta))
    plain = _Unweighted(rows, target.likelihood.order, np.empty_like(rows.within_y))
    priors = _Priors(
        state.partition.log_weights, sticks_for(target, state), state.base, target.base.groups
    )
    _rounds(patches, plain, scales, priors, tries, rounds, rng)
    state.latent, noise = family.read_scales(scales)
    state.theta = target.hyperparameters.with_noise(state.theta, noise)
    target.condition_on(state.latent)


@compiled_in_place
def _rounds(
    patches: Patches,
    plain: _Unweighted,
    scales: Scales,
    priors: _Priors,
    tries: Array,
    rounds: int,
    rng: Generator,
) -> None:
    sums = patches.products
    mixture = Mixture(patches.labels, sums.beta, priors.log_weights, sums.counts)
    for turn in range(rounds):
        _draw_noise(plain, mixture, scales, patches.model.rows, rng)
        share = tries[len(tries) * turn // rounds : len(tries) * (turn + 1) // rounds]
        try_patches(patches, share, rng)
        regroup(patches, rng)
        products.draw_each(patches.model, sums, patches.change, rng)
        draw_base(priors.base, mixture, priors.groups, rng)
        if turn % 2 == 0:  # They take as long as a round on a small map.
            draw_weights(mixture, patches.votes, priors.sticks, patches.tally, rng)


@compiled_in_place
def _draw_noise(
    plain: _Unweighted, mixture: Mixture, scales: Scales, weighted: Rows, rng: Generator
) -> None:
    """Draw its law given the rows' errors, and divide each row by its new sd."""
    rows, order, errors = plain
    for site in range(mixture.labels.size):
        for row in range(rows.start[site], rows.start[site + 1]):
            fitted = dot(rows.within_x, row, mixture.beta, mixture.labels[site])
            errors[order[row]] = rows.within_y[row] - fitted
    draw_scales(scales, errors, rng)
    for row in range(order.size):
        root = math.sqrt(scales.precisions[order[row]])
        weighted.within_y[row] = root * rows.within_y[row]
        for a in range(rows.within_x.shape[1]):
            weighted.within_x[row, a] = root * rows.within_x[row, a]
