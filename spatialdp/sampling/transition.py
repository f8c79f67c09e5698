"""One draw's worth of updates to everything that NUTS does not move."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Generator
from spatialdp.priors.partition import Mixing
from spatialdp.sampling.coefficients import draw_empty_components, draw_jointly
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.split_merge import split_or_merge
from spatialdp.sampling.sweeps import sweep_rounds
from spatialdp.sampling.target import State, Target


class Schedule(NamedTuple):
    """How often each move runs in a draw."""

    cycles: int
    """Each cycle has `rounds` Gibbs rounds, then an update of the prior on partitions."""
    rounds: int
    jumps: int
    split_merges: float
    """The mean number of attempts, which is at most one a cycle."""


def default_schedule(target: Target) -> Schedule:
    """About as much time on the labels as on the covariance."""
    law = target.partition
    if law is None:
        return Schedule(cycles=0, rounds=0, jumps=1, split_merges=0)
    if target.covariance.size <= 1000:
        return Schedule(law.cycles, 32 // law.cycles, jumps=3, split_merges=law.split_merges)
    # Clusters of many sites seldom dissolve one site at a time.
    if target.covariance.size <= 20_000:
        return Schedule(cycles=3, rounds=7, jumps=2, split_merges=2)
    return Schedule(cycles=1, rounds=2, jumps=0, split_merges=1)


def advance(geometry: Geometry, state: State, schedule: Schedule, rng: Generator) -> None:
    """Update a state in place, leaving the posterior invariant."""
    target, law = geometry.target, geometry.target.partition
    if law is None:
        geometry.jump(state, rng)
        draw_jointly(target, state, rng)
        return
    for cycle in range(schedule.cycles):
        if cycle * schedule.jumps % schedule.cycles < schedule.jumps:  # Spread evenly.
            geometry.jump(state, rng)
        sweep_rounds(target, state, schedule.rounds, rng)
        counts = law.counts(state.labels, state.mixing, rng)
        attempted = rng.random() * schedule.cycles < schedule.split_merges
        if attempted:
            counts = split_or_merge(target, state, counts, rng)
        # An attempt ends with a joint draw, which under a latent covariance has two clusters only.
        if (cycle == 0 or target.likelihood.shared) and (target.covariance.latent or not attempted):
            draw_jointly(target, state, rng)
        state.relabel(law.update(counts, state.mixing, rng))
        law.update_given_labels(state.labels, state.mixing, rng)
    draw_empty_components(state, rng)


def starting_state(target: Target, labels: np.ndarray, rng: Generator) -> State:
    """A dispersed start from given labels, with coefficients that suit them."""
    likelihood, law = target.likelihood, target.partition
    x, y = likelihood.columns.x[:, :-1], likelihood.columns.y
    fitted = np.linalg.lstsq(x, y)[0]
    scale = float(np.std(y - x @ fitted)) + 0.01 * float(np.std(y)) or 1.0
    mixing = Mixing(np.zeros(1), {})
    if law is not None:
        mixing = law.start(np.bincount(labels, minlength=law.size), rng)
    spread = target.priors.sigma_beta
    state = State(
        labels,
        beta=np.tile(fitted[: likelihood.clustered], (len(mixing.log_weights), 1)),
        shared=fitted[likelihood.clustered :],
        mu=fitted[: likelihood.clustered],
        tau=spread.quantity(spread.value_near(scale, rng))[0] ** -2,
        mixing=mixing,
        values=target.hyperparameters.start(scale, rng),
    )
    draw_jointly(target, state, rng)
    draw_empty_components(state, rng)
    return state
