"""Move patches with the spatial effect integrated out, as well as the clusters' coefficients.

An effect that has taken up a region's departure leaves no evidence for that region. These moves
cost more than those given the effect, and can found it all the same.
"""

from typing import NamedTuple

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import MarginalFactor, times
from spatialdp.priors.votes import Tally, Votes, tally_for
from spatialdp.sampling import products
from spatialdp.sampling.following import Patch, follow, patch_for, propose_label, settle
from spatialdp.sampling.products import Change, Products, Quadratic
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class _Memory(NamedTuple):
    products: Products
    change: Change
    votes: Votes
    tally: Tally
    patch: Patch


def move_patches(target: Target, state: State, tries: Array, rng: Generator) -> None:
    """Make the `tries` given the weights and the base measure.

    The coefficients of the empty components are left stale.

    Under a latent covariance `S⁻¹` is not at hand. The tries then take the log density's gradient
    at the target's anchor, and an approximate curvature `Q`. They are drawn independently, so a
    run of them is reversible, and one Metropolis step on what `Q` omits corrects them all.
    """
    factor, noise = target.factor(state.theta), target.hyperparameters.noise(state.theta)
    rows, near = target.likelihood.rows(state.shared, noise), factor.sparse
    if isinstance(factor, MarginalFactor):
        try_under(Quadratic(rows, near, factor.solve(rows.y)), target, state, tries, rng)
        return
    anchor = rows.y - rows.x @ state.base.mu if target.anchor is None else target.anchor
    model = Quadratic(rows, near, factor.solve(anchor) + times(near, rows.y - anchor))
    before, labels, beta = _omitted(target, state, anchor), state.labels.copy(), state.beta.copy()
    try_under(model, target, state, tries, rng)
    if not -rng.standard_exponential() < _omitted(target, state, anchor) - before:
        state.labels, state.beta = labels, beta


def _omitted(target: Target, state: State, anchor: Array) -> float:
    """`gap' (Q - S⁻¹) gap / 2`, for the residuals' gap from the anchor."""
    factor, gap = target.factor(state.theta), target.residual(state).sites - anchor
    return float(gap @ (times(factor.sparse, gap) - factor.solve(gap))) / 2


def try_under(
    model: Quadratic, target: Target, state: State, tries: Array, rng: Generator
) -> Products:
    """Make the tries under a likelihood, and return the products that they leave."""
    assert target.partition is not None
    votes, tally = target.partition.votes(state.partition), tally_for(state.partition.log_weights)
    sums, change = products.products_for(state.beta, state.base)
    memory = _Memory(sums, change, votes, tally, patch_for(state.labels, votes))
    _try(model, state.labels, memory, tries, rng)
    return sums


@compiled_in_place
def _try(model: Quadratic, labels: Array, memory: _Memory, tries: Array, rng: Generator) -> None:
    sums, change, votes, tally, patch = memory
    products.fill(model, labels, sums, change)
    for i in range(len(tries)):
        gain = propose_label(labels, patch.labels, tries[i, 0], votes, tally, rng)
        moved = follow(labels, patch, tries[i, 0], tries[i, 1], votes, tally, rng)
        if moved == 0:
            continue
        accepted = products.gather(model, patch.moved[:moved], labels, patch.labels, change)
        if accepted:
            gain += products.gain_in_fit(sums, change) - products.log_volume(sums, change, 0.0)
            accepted = -rng.standard_exponential() < gain + products.log_volume(sums, change, 1.0)
        if accepted:
            products.accept(sums, change)
            products.draw_touched(sums, change, rng)
        products.clear(change)
        settle(labels, patch, moved, accepted)
