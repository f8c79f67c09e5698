"""One draw's worth of updates to everything that NUTS does not move."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.priors.partition import PartitionState
from spatialdp.sampling.base import draw_empty_components
from spatialdp.sampling.centres import move_centres
from spatialdp.sampling.collapsed_nugget import integrate_own_slopes, restore_own_slopes
from spatialdp.sampling.drift.interweave import interweave
from spatialdp.sampling.drift.moves import move_drift
from spatialdp.sampling.drift.nugget import move_nugget
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.joint import draw_jointly
from spatialdp.sampling.latent_rows import draw_latent_variables
from spatialdp.sampling.linked import corrected, effect
from spatialdp.sampling.linked import rounds as linked_rounds
from spatialdp.sampling.linked.start import settle_start
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.marginal_patches import move_patches
from spatialdp.sampling.patch_rounds import run_patch_rounds
from spatialdp.sampling.rounds import run_rounds, sweep_labels_alone
from spatialdp.sampling.schedule import Drifting, Schedule
from spatialdp.sampling.selection import draw_rates, draw_states
from spatialdp.sampling.split_merge import split_or_merge
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Moves(NamedTuple):
    """The updates that depend on the kind of family."""

    latent: Callable[..., None]
    rounds: Callable[..., None]
    patches: Callable[..., None]
    split_merge: Callable[..., Array]
    joint: Callable[..., None]
    sweep: Callable[..., None]
    start: Callable[..., None]
    states: Callable[..., None]


_NORMAL = Moves(
    lambda geometry, state, share, rng: draw_latent_variables(geometry.target, state, rng),
    run_rounds,
    move_patches,
    split_or_merge,
    draw_jointly,
    sweep_labels_alone,
    draw_jointly,
    draw_states,
)
_LINKED = Moves(
    effect.move_effect_and_family,
    linked_rounds.run_rounds,
    corrected.move_patches,
    corrected.split_or_merge,
    corrected.draw_jointly,
    linked_rounds.sweep_labels_alone,
    settle_start,
    corrected.draw_states,
)


def moves_for(target: Target) -> Moves:
    return _LINKED if isinstance(target, LinkedTarget) else _NORMAL


def advance(geometry: Geometry, state: State, schedule: Schedule, rng: Generator) -> None:
    """Update a state in place, leaving the posterior invariant and nothing stale."""
    target, moves = geometry.target, moves_for(geometry.target)
    share = 1 / max(schedule.latent_draws, 1)
    if target.partition is None:
        if schedule.drifting.rounds:
            _move_drift(target, state, schedule.drifting, rng)
        for _ in range(schedule.latent_draws):
            moves.latent(geometry, state, share, rng)
        geometry.jump(state, rng)
        select_terms(target, state, rng)
        moves.joint(target, state, rng)
        move_centres(target, state, moves.joint, rng)
        return
    for cycle in range(schedule.cycles):
        if schedule.is_due(cycle, schedule.drifting.rounds):
            _move_drift(target, state, schedule.drifting, rng)
        if schedule.is_due(cycle, schedule.latent_draws):
            moves.latent(geometry, state, share, rng)
        if schedule.is_due(cycle, schedule.jumps):
            geometry.jump(state, rng)
        moves.rounds(target, state, schedule.rounds, rng)
        _move_patches(target, state, schedule, cycle, rng)
        counts = target.partition.counts(state.labels, state.partition, rng)
        attempted = rng.random() * schedule.cycles < schedule.split_merges
        if attempted:
            counts = moves.split_merge(target, state, counts, rng)
        # An attempt ends with a joint draw, which under a latent covariance has two clusters only.
        if (cycle == 0 or len(state.shared)) and (target.covariance.latent or not attempted):
            moves.joint(target, state, rng)
        move_centres(target, state, moves.joint, rng)
        draw_partition_prior(target, state, counts, rng)
        if schedule.is_due(cycle, schedule.selections):
            select_terms(target, state, rng)
    update_base_measure(target, state, rng)
    draw_empty_components(state, rng)


def _move_drift(target: Target, state: State, plan: Drifting, rng: Generator) -> None:
    """The fields and then the nugget."""
    if target.integrates_own_slopes:
        integrate_own_slopes(target, state)
    move_drift(target, state, plan, rng)
    if target.integrates_own_slopes:
        restore_own_slopes(target, state, rng)
    if not plan.holds_spectra:
        move_nugget(target, state, rng)
        if target.likelihood.spare_rows:  # One row seldom fixes its site's slopes.
            interweave(target, state, rng)


def _move_patches(
    target: Target, state: State, schedule: Schedule, cycle: int, rng: Generator
) -> None:
    founders, patching = target.founders, schedule.patching
    if founders is None:
        return
    if schedule.is_due(cycle, patching.batches):
        moves_for(target).patches(target, state, founders.tries(patching.effort, rng), rng)
    if patching.rounds:
        tries = founders.tries(patching.effort_of_rounds, rng)
        run_patch_rounds(target, state, tries, patching.rounds, rng)


def draw_discrete(target: Target, state: State, rng: Generator) -> None:
    """Update what NUTS cannot, for when it has every continuous variable."""
    if target.partition is not None:
        moves_for(target).sweep(target, state, rng)
        target.partition.update_discrete(state.labels, state.partition, rng)
    select_terms(target, state, rng)


def select_terms(target: Target, state: State, rng: Generator) -> None:
    """Draw which terms are in use, if the base measure chooses."""
    if state.selection is not None:
        draw_rates(target, state, rng)
        moves_for(target).states(target, state, rng)


def draw_partition_prior(target: Target, state: State, counts: Array, rng: Generator) -> None:
    """Draw its parameters, the components' order and their weights, given the partition."""
    assert target.partition is not None
    state.relabel(target.partition.update(counts, state.partition, rng))
    target.partition.update_given_labels(state.labels, state.partition, rng)


def update_base_measure(target: Target, state: State, rng: Generator) -> None:
    """Its own update given the clusters' coefficients, with the empty components integrated out."""
    target.base.update(state.base, state.beta[np.unique(state.labels)], rng)


def starting_state(target: Target, labels: Array, rng: Generator) -> State:
    """A dispersed start from given labels, with coefficients that suit them."""
    latent = target.family.start(rng)
    added = {} if target.extension is None else target.extension.start(rng)
    drift = {} if target.drift is None else target.drift.start(rng)
    target.reset()
    target.take_offset(added | drift, latent)
    target.use(None)
    likelihood, prior = target.likelihood, target.partition
    root = np.sqrt(np.minimum(likelihood.site_weights / np.median(likelihood.site_weights), 1))
    x, y = root[:, None] * likelihood.means[:, :-1], root * likelihood.means[:, -1]
    fitted = np.linalg.lstsq(x, y)[0]
    scale = float(np.std(y - x @ fitted)) + 0.01 * float(np.std(y)) or 1.0
    if isinstance(target, LinkedTarget):  # The working response of a rare event lies far out.
        fitted, scale = np.zeros_like(fitted), target.family.typical
    partition = PartitionState(np.zeros(1), {})
    if prior is not None:
        partition = prior.start(np.bincount(labels, minlength=prior.size), rng)
    beta, shared, base, selection = target.base.start(fitted, scale, rng)
    theta = target.hyperparameters.start(scale, rng)
    state = State(labels, beta, shared, base, partition, theta, latent, selection=selection)
    state.extension, state.drift = added, drift
    target.use(selection)
    moves_for(target).start(target, state, rng)
    draw_empty_components(state, rng)
    return state
