"""How tuning brings a chain with regions and a drift to its posterior. None of this is exact.

A drift hides a border from moves that have to find it bit by bit, and a false border holds on to
the noise that it has fitted. So tuning first makes merges easy. It then looks for regions without
the drift, and keeps them as templates for `drift/exchange.py`.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from spatialdp._types import Generator
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.drift.leave_one_out import predictor_under_drift
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.schedule import Schedule, schedule_without_drift
from spatialdp.sampling.target import State, Target
from spatialdp.sampling.transition import advance

_PATIENCE, _MOST_DRAWS = 16, 100
"""The search ends this many draws after its last new cluster."""
_SETTLING, _WATCHED = 8, 16
_LEAST_POWER, _ANNEALING_DRAWS = 0.1, 20
_FAR_BETTER = 0.95
"""A chain goes on from the scout's state if that cuts its leave-one-out error to this share."""


def begin_tuning_draw(
    geometry: Geometry, state: State, schedule: Schedule, rng: Generator
) -> Schedule:
    """Scout if the annealing has just ended. Returns the draw's schedule."""
    target = geometry.target
    if target.templates is None or target.founders is None:
        return schedule
    if target.founders.draws == _ANNEALING_DRAWS:
        _scout(geometry, state, schedule, rng)
    power = _LEAST_POWER ** max(1 - target.founders.draws / _ANNEALING_DRAWS, 0)
    return replace(schedule, drifting=replace(schedule.drifting, power=power))


def _scout(geometry: Geometry, state: State, schedule: Schedule, rng: Generator) -> None:
    """Run a side chain without a drift, and then with one that is little more than a gradient.

    Exchanges bring in one region at a time, and cannot reach a mode that has a dozen. So the chain
    takes the scout's place if that is far better.
    """
    target, prior = geometry.target, geometry.target.partition
    assert target.drift is not None
    assert isinstance(prior, RegionVoting)
    own_error = _error(target, state, rng)
    side = target.read(target.write(state) | target.drift.gradients())
    target.partition, most, idle = prior.without_rarity(), 0, 0
    try:
        for _ in range(_MOST_DRAWS):
            advance(geometry, side, schedule_without_drift(target), rng)
            clusters = int((np.bincount(side.labels) > len(side.base.mu)).sum())
            most, idle = max(most, clusters), 0 if clusters > most else idle + 1
            if idle > _PATIENCE / 2:
                target.learn_templates(side)
            if idle >= _PATIENCE:
                break
    finally:
        target.partition = prior
    held = replace(schedule.drifting, rounds=1, exchanges=0, holds_spectra=True)
    for draw in range(_SETTLING + _WATCHED):
        advance(geometry, side, replace(schedule, drifting=held), rng)
        if draw >= _SETTLING:
            target.learn_templates(side)
    if _error(target, side, rng) < _FAR_BETTER * own_error:
        vars(state).update(vars(side))
    target.take_offset(state.extension | state.drift, state.latent)


def _error(target: Target, state: State, rng: Generator) -> float:
    """The mean absolute error of the rows' leave-one-out predictions. NaN under a link."""
    if isinstance(target, LinkedTarget):
        return np.nan
    log_weights, means, _ = predictor_under_drift(target, state, rng)
    predicted = (special.softmax(log_weights, axis=0) * means).sum(axis=0)
    return float(np.abs(target.family.working_rows(state.latent).response - predicted).mean())
