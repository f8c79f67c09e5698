"""Moves of patches, under each of the scores."""

import math
from typing import NamedTuple, cast

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.families.normal import Normal
from spatialdp.families.scales import Scales, draw_scales
from spatialdp.sampling.algebra import dot
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Hyperpriors, Mixture, draw_base, draw_weights
from spatialdp.sampling.move import EMPTY, NOTHING, STICKS, move
from spatialdp.sampling.proposals.following import Patch, patch_for
from spatialdp.sampling.proposals.patches import REGROUP, try_patches
from spatialdp.sampling.scores import collapsed
from spatialdp.sampling.scores.correction import Quadratic
from spatialdp.sampling.scores.equations import Equations, Regression
from spatialdp.sampling.scores.link import link_score
from spatialdp.sampling.scores.marginal import Marginal, marginal_score
from spatialdp.sampling.scores.within import Within, sees_within

_COSTLY_ROUNDS = 6
"""At most this many also regroup and draw the weights, which take longer than the rest."""
_SURROGATE_SHARE = 0.3
"""Of the attempts, those under the surrogate. The fewer they are, the likelier they all stand."""


class _Memory(NamedTuple):
    patch: Patch
    rows: collapsed.Rows
    scales: Scales
    """Its precisions are those of the rows."""
    errors: Array


@move("patches", "regrouping", integrates=EMPTY | STICKS)
def run_patch_rounds(chain: Chain, rounds: int, effort: float) -> tuple[float, ...]:
    """Under one draw of the effect, update the noise's law, the labels and all of the mixture.

    A few rows that lie far off a line may be outliers, or a region of their own. Their weights hold
    the labels to whichever they are now, and the labels hold the weights. Given the effect, new
    weights need no factorisation, so the two can take many turns.
    """
    state, family, mixture = chain.state, cast(Normal, chain.family), chain.mixture()
    scales, patch = family.scales(state.latent, chain.noise), patch_for(mixture)
    rows = collapsed.rows_given_effect(chain)._replace(precisions=scales.precisions)
    attempts = chain.tuning.founders.attempts(effort, chain.rng)
    attempts[:: math.ceil(len(attempts) / min(rounds, _COSTLY_ROUNDS))] = REGROUP
    score = collapsed.collapsed_score(mixture)
    memory = _Memory(patch, rows, scales, np.empty(len(rows.y)))
    _rounds(score, mixture, memory, chain.hyperpriors(), attempts, rounds, chain.rng)
    state.latent, variance = family.read_scales(scales, state.latent)
    state.theta = chain.target.hyperparameters.with_noise(state.theta, variance)
    return patch.acceptance()


@compiled_in_place
def _rounds(
    score: collapsed.Collapsed,
    mixture: Mixture,
    memory: _Memory,
    priors: Hyperpriors,
    attempts: Array,
    rounds: int,
    rng: Generator,
) -> None:
    patch, rows, scales, errors = memory
    for turn in range(rounds):
        for site in range(mixture.labels.size):
            for row in rows.order[rows.first[site] : rows.first[site + 1]]:
                errors[row] = rows.y[row] - dot(rows.x, row, mixture.beta, mixture.labels[site])
        draw_scales(scales, errors, rng)
        collapsed.fill(score, rows, mixture)
        share = attempts[len(attempts) * turn // rounds : len(attempts) * (turn + 1) // rounds]
        try_patches(score, mixture, patch, share, rng)
        collapsed.draw_coefficients(score, mixture, True, rng)
        draw_base(mixture, priors.groups, rng)
        if turn * _COSTLY_ROUNDS % rounds < _COSTLY_ROUNDS:
            draw_weights(mixture, priors, rng)


@move("marginal_patches", given=NOTHING, integrates=EMPTY)
def move_marginal_patches(chain: Chain, effort: float) -> float:
    """With the spatial effect integrated out, as well as the coefficients of two clusters."""
    quadratic = Within(chain) if sees_within(chain) else Quadratic(chain)
    attempts = chain.tuning.founders.attempts(effort, chain.rng)
    regression = Regression(chain, quadratic.precision, quadratic.pull)
    score = marginal_score(Equations(regression, chain.state.labels), chain.state)
    return try_batches(chain, score, quadratic, [attempts])[0]


def try_batches(
    chain: Chain, score: Marginal, quadratic: Quadratic, batches: list[Array]
) -> tuple[float, ...]:
    """Each batch stands or falls as one. Any fields follow their mean given the coefficients."""
    outcomes = np.zeros((2, 2))
    for attempts in batches:
        state, trial = chain.state.copy(), score.copy() if len(batches) > 1 else score
        before = trial.fields and trial.pull(state)
        patch = patch_for(mixture := chain.at(state).mixture())
        try_patches(trial, mixture, patch, attempts, chain.rng)
        if trial.fields:
            change = (before - trial.pull(state)).reshape(-1, len(state.fields))
            state.fields = state.fields + (chain.drift.knots.projection @ change).T
        accepted = quadratic.accepts(state)
        score, outcomes = trial if accepted else score, outcomes + patch.outcomes * [accepted, 1]
    return patch._replace(outcomes=outcomes).acceptance()


@move("border_patches", "patches", integrates=EMPTY)
def move_link_patches(chain: Chain, effort: float) -> tuple[float, float]:
    """Move borders by the true likelihood. Then move larger patches under the surrogate.

    Those are given the effect, with the coefficients integrated out, and the remainder decides.
    """
    attempts, rng = chain.tuning.founders.attempts(effort, chain.rng), chain.rng
    mixture = chain.mixture()
    few, borders = np.split(attempts, [math.ceil(_SURROGATE_SHARE * len(attempts))])
    try_patches(link_score(chain), mixture, first := patch_for(mixture), borders, rng)
    proposal = chain.at(chain.state.copy())
    score, second = collapsed.collapsed_score(mixture := proposal.mixture()), patch_for(mixture)
    collapsed.fill(score, collapsed.rows_given_effect(proposal), mixture)
    try_patches(score, mixture, second, few[few[:, 1] > attempts[:, 1].min()], rng)
    collapsed.draw_coefficients(score, mixture, False, rng)
    if accepted := chain.accepts(proposal.remainder() - chain.remainder()):
        chain.adopt(proposal)
    return first.acceptance()[0], accepted * second.acceptance()[0]
