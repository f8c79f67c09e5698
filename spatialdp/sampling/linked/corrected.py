"""The normal model's collapsed moves, as proposals that the remainder accepts or refuses.

Each is reversible for the surrogate's posterior, so Metropolis's ratio is the remainder's alone.
The effect's departure from its guide is held, which moves every row a little and none much. The
remainder's change therefore stays small on a map of any size.
"""

import math
from dataclasses import replace

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.families.slices import shrinking_angles
from spatialdp.sampling import patches, selection, split_merge
from spatialdp.sampling.joint import JointPosterior, NormalEquations
from spatialdp.sampling.linked.borders import move_borders
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State

_COLLAPSED_SHARE = 0.3
"""Of the tries, those that the surrogate makes. The fewer they are, the likelier they all stand."""


def split_or_merge(target: LinkedTarget, state: State, counts: Array, rng: Generator) -> Array:
    proposal = copy(state)
    new_counts = split_merge.split_or_merge(target, proposal, counts, rng)
    carry_effect(target, state, proposal)
    return new_counts if decide(target, state, proposal, rng) else counts


def move_patches(target: LinkedTarget, state: State, tries: Array, rng: Generator) -> None:
    """Move the borders. Then move patches with the coefficients integrated out.

    The tries are drawn independently, so a run of them is as likely as its reverse.
    """
    collapsed, borders = np.split(tries, [math.ceil(_COLLAPSED_SHARE * len(tries))])
    move_borders(target, state, borders, rng)
    large = collapsed[collapsed[:, 1] > tries[:, 1].min()]
    patches.move_patches_given_effect(target, proposal := copy(state), large, rng)
    decide(target, state, proposal, rng)


def draw_jointly(target: LinkedTarget, state: State, rng: Generator) -> None:
    """Move all coefficients and `mu` given the labels, by elliptical slices.

    The ellipse passes through the state and a draw from the surrogate's posterior (Murray, Adams
    and MacKay 2010). It always moves, even where that draw itself would seldom be accepted.
    """
    posterior = JointPosterior(state, state.labels, NormalEquations(target, state, rng))
    centre = replace(state)
    posterior.place(centre, None)
    carry_effect(target, state, centre)
    middle = target.predictor(centre)
    for _ in range(1 if target.partition else 3):
        drawn = replace(state)
        posterior.place(drawn, rng)
        carry_effect(target, state, drawn)
        here, there = target.predictor(state) - middle, target.predictor(drawn) - middle
        level = target.remainder(middle + here) - rng.standard_exponential()
        for angle in shrinking_angles(rng):
            if target.remainder(middle + math.cos(angle) * here + math.sin(angle) * there) > level:
                _turn(state, centre, drawn, angle)
                break


def draw_states(target: LinkedTarget, state: State, rng: Generator) -> None:
    """The state and the proposal use different columns, so each is weighed under its own."""
    residual, gain = target.residual(state).sites, -target.remainder(target.predictor(state))
    proposal = replace(state)
    selection.draw_states(target, proposal, rng)
    change = target.residual(proposal).sites - residual
    proposal.effect = state.effect + target.factor(state.theta).guide(change)
    if -rng.standard_exponential() < gain + target.remainder(target.predictor(proposal)):
        vars(state).update(vars(proposal))
    target.use(state.selection)


def copy(state: State) -> State:
    """With its own copy of all that a collapsed move changes in place."""
    return replace(state, labels=state.labels.copy(), beta=state.beta.copy())


def carry_effect(target: LinkedTarget, state: State, proposal: State) -> None:
    """Give a proposal the effect that departs from its guide as the state's does."""
    change = target.residual(proposal).sites - target.residual(state).sites
    proposal.effect = state.effect + target.factor(state.theta).guide(change)


def decide(target: LinkedTarget, state: State, proposal: State, rng: Generator) -> bool:
    gain = target.remainder(target.predictor(proposal)) - target.remainder(target.predictor(state))
    if accepted := bool(-rng.standard_exponential() < gain):
        vars(state).update(vars(proposal))
    return accepted


def _turn(state: State, centre: State, drawn: State, angle: float) -> None:
    def along(now: Array, middle: Array, other: Array) -> Array:
        return middle + np.cos(angle) * (now - middle) + np.sin(angle) * (other - middle)

    for name in "beta", "shared", "effect":
        setattr(state, name, along(*(getattr(each, name) for each in (state, centre, drawn))))
    state.base = state.base._replace(mu=along(state.base.mu, centre.base.mu, drawn.base.mu))
