"""Move whole patches of sites between clusters, with the clusters' coefficients integrated out."""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import NO_SPARSE, MarginalFactor, times
from spatialdp.priors.votes import Tally, Votes, tally_for
from spatialdp.sampling import products
from spatialdp.sampling.following import Patch, follow, patch_for, propose_label, settle
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.products import Change, Products, Quadratic
from spatialdp.sampling.target import State, Target


class Patches(NamedTuple):
    """The state's own labels, which the moves change in place, and all that bears on them."""

    labels: Array
    model: Quadratic
    products: Products
    votes: Votes
    tally: Tally
    change: Change
    patch: Patch


def patches_for(target: Target, state: State, model: Quadratic) -> Patches:
    assert target.partition is not None
    votes, tally = target.partition.votes(state.partition), tally_for(state.partition.log_weights)
    sums, change = products.products_for(state.beta, state.base)
    return Patches(state.labels, model, sums, votes, tally, change, patch_for(state.labels, votes))


def move_patches(target: Target, state: State, tries: Array, rng: Generator) -> None:
    """Make the `tries` given the weights and the base measure, with the effect integrated out.

    The coefficients of the empty components are left stale.

    Under a latent covariance `S⁻¹` is not at hand. The tries then take the log density's gradient
    at the target's anchor, and an approximate curvature `Q`. They are drawn independently, so a
    run of them is reversible, and one Metropolis step on what `Q` omits corrects them all.
    """
    factor, noise = target.factor(state.theta), target.hyperparameters.noise(state.theta)
    rows, near = target.likelihood.rows(state.shared, noise), factor.sparse
    if isinstance(factor, MarginalFactor):
        model = Quadratic(rows, near, factor.solve(rows.y))
        try_patches(patches_for(target, state, model), tries, rng)
        return
    anchor = rows.y - rows.x @ state.base.mu if target.anchor is None else target.anchor

    model = Quadratic(rows, near, factor.solve(anchor) + times(near, rows.y - anchor))
    before, labels, beta = _omitted(target, state, anchor), state.labels.copy(), state.beta.copy()
    try_patches(patches_for(target, state, model), tries, rng)
    if not -rng.standard_exponential() < _omitted(target, state, anchor) - before:
        state.labels, state.beta = labels, beta


def _omitted(target: Target, state: State, anchor: Array) -> float:
    """`gap' (Q - S⁻¹) gap / 2`, for the residuals' gap from the anchor."""
    factor, gap = target.factor(state.theta), target.residual(state).sites - anchor
    return float(gap @ (times(factor.sparse, gap) - factor.solve(gap))) / 2


def move_patches_given_effect(target: Target, state: State, tries: Array, rng: Generator) -> None:
    """The same given a draw of the effect, which is reversible too."""
    rows, grouping = rows_given_effect(target, state, rng), target.likelihood
    root = np.sqrt(grouping.row_weights[grouping.order] / target.hyperparameters.noise(state.theta))
    rows = rows._replace(within_x=root[:, None] * rows.within_x, within_y=root * rows.within_y)
    try_patches(patches_for(target, state, Quadratic(rows, NO_SPARSE, rows.y)), tries, rng)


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
    """Work out the products, and then make the tries, each of which is a founder and a limit."""
    labels, model, sums, votes, tally, change, patch = patches
    products.fill(model, labels, sums, change)
    for i in range(len(tries)):
        gain = propose_label(labels, patch.labels, tries[i, 0], votes, tally, rng)
        moved = follow(labels, patch, tries[i, 0], tries[i, 1], votes, tally, rng)
        if moved > 0:
            judge_patch(patches, moved, gain, rng)


@compiled_in_place
def judge_patch(patches: Patches, moved: int, gain: float, rng: Generator) -> None:
    """Accept or refuse the patch's labels, with new coefficients for the clusters that it touches.

    `gain` is the log of their prior ratio over the proposal's ratio.
    """
    labels, model, sums, _, _, change, patch = patches
    accepted = products.gather(model, patch.moved[:moved], labels, patch.labels, change)
    if accepted:
        gain += products.gain_in_fit(sums, change) - products.log_volume(model, sums, change, 0.0)
        gain += products.log_volume(model, sums, change, 1.0)
        accepted = -rng.standard_exponential() < gain
    if accepted:
        products.accept(sums, change)
        products.draw_touched(model, sums, change, rng)
    products.clear(change)
    settle(labels, patch, moved, accepted)
