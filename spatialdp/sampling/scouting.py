"""How tuning brings a chain with regions and a drift to its posterior. None of this is exact.

A drift hides a border from moves that have to find it bit by bit, and a false border holds on to
the noise that it has fitted. So the chain first anneals its merges, which leaves it few regions.
A *scout* then comes from the other side: it looks for regions without the drift, and gives up those
that the drift can replace. The chain goes on from whichever predicts left-out rows better, and
keeps the scout's regions as templates for `drift/exchange.py`.
"""

import math

import numpy as np
from scipy import special

from spatialdp._types import Array, Generator
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.row_densities import log_densities_given_others
from spatialdp.sampling.schedule import Schedule, quietened, schedule_without_drift
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target
from spatialdp.sampling.transition import advance

ANNEALING_DRAWS, _LEAST_POWER = 20, 0.1
_SMALL_MAP = 1000
"""Up to this many sites, the exact moves soon merge a false region. On a larger map one lasts, so
the annealing starts from a lower power, and the scout must win by more."""
_EAGER_DRAWS = 35
"""Until this one, a chain without a border still makes every move that could bring one."""
_SEARCH_PATIENCE, _MOST_SEARCH = 16, 100
"""The search ends this many draws after its last new cluster."""
_HELD_DRAWS = 12
_PRUNING_PATIENCE, _PRUNING_POWER, _PRUNING_SITES = 8, 0.5, 5000
"""On a larger map the power is lower: the noise that a border fits grows with its length."""
_JUDGED_DRAWS, _STANDARD_ERRORS = 5, 2.0


def begin_tuning_draw(
    geometry: Geometry, state: State, schedule: Schedule, rng: Generator
) -> Schedule:
    """Scout if the annealing has just ended. Returns the draw's schedule."""
    target = geometry.target
    if target.templates is None or target.founders is None:
        return schedule
    if (left := ANNEALING_DRAWS - target.founders.draws) > 0:
        schedule = schedule if np.ptp(state.labels) else quietened(schedule)
        least = _LEAST_POWER * min(_SMALL_MAP / len(state.labels), 1) ** 2
        return schedule.with_drifting(power=least ** (left / ANNEALING_DRAWS))
    if left == 0:
        _scout(geometry, state, schedule, rng)
        target.founders.forget_borders()
    return tuned(target, schedule)


def tuned(target: Target, schedule: Schedule) -> Schedule:
    """The schedule that suits what tuning has seen. It is fixed once that has ended."""
    if target.templates is None or target.founders is None:
        return schedule
    quiet = target.founders.draws >= _EAGER_DRAWS and target.founders.border_sites < 1
    return quietened(schedule) if quiet else schedule


def _scout(geometry: Geometry, state: State, schedule: Schedule, rng: Generator) -> None:
    """Exchanges bring in one region at a time, and seldom one with a long, unsure border."""
    target, schedule = geometry.target, schedule.with_drifting(exchanges=0)
    assert target.drift is not None
    scout = target.read(target.write(state) | target.drift.gradients())
    _search(geometry, scout, rng)
    power = _PRUNING_POWER * math.sqrt(min(_PRUNING_SITES / len(state.labels), 1))
    pruning = schedule.with_drifting(power=power)
    for draw in range(_HELD_DRAWS):  # Under a drift that is little more than a gradient.
        held = pruning.with_drifting(rounds=1, holds_spectra=True)
        advance(geometry, scout, _merging(held, scout), rng)
        if draw >= _HELD_DRAWS / 2:
            target.learn_templates(scout)
    _prune(geometry, scout, pruning, rng)
    if max(_regions(scout), _regions(state)) > 1:
        gains = _log_densities(geometry, scout, pruning, rng)
        gains -= _log_densities(geometry, state, quietened(schedule), rng)
        doubt = _STANDARD_ERRORS * gains.std() * math.sqrt(len(gains))
        cost = _log_cost(target, scout) - _log_cost(target, state)
        if gains.sum() > (cost + doubt) * (len(state.labels) > _SMALL_MAP):
            vars(state).update(vars(scout))
            target.anchor = None
    target.take_drift(state)


def _search(geometry: Geometry, scout: State, rng: Generator) -> None:
    """Without the drift, and without the rarity that it brings to the prior."""
    target, prior = geometry.target, geometry.target.partition
    assert isinstance(prior, RegionVoting)
    target.partition, most, idle = prior.without_rarity(), 0, 0
    try:
        for _ in range(_MOST_SEARCH):
            advance(geometry, scout, schedule_without_drift(target), rng)
            most, idle = max(most, _regions(scout)), 0 if _regions(scout) > most else idle + 1
            if idle > _SEARCH_PATIENCE / 2:
                target.learn_templates(scout)
            if idle >= _SEARCH_PATIENCE:
                break
    finally:
        target.partition = prior


def _prune(geometry: Geometry, scout: State, schedule: Schedule, rng: Generator) -> None:
    """With the drift free, until no more regions merge."""
    fewest, idle = _regions(scout), 0
    while fewest > 1 and idle < _PRUNING_PATIENCE:
        advance(geometry, scout, _merging(schedule, scout), rng)
        geometry.target.learn_templates(scout)
        fewest, idle = min(fewest, _regions(scout)), 0 if _regions(scout) < fewest else idle + 1


def _merging(schedule: Schedule, state: State) -> Schedule:
    """One that tries most pairs of regions."""
    return schedule.with_drifting(
        regroupings=max(schedule.drifting.regroupings, _regions(state) ** 2)
    )


def _log_densities(geometry: Geometry, state: State, schedule: Schedule, rng: Generator) -> Array:
    """Each row's log conditional predictive ordinate, from a few more draws."""
    target, logs = geometry.target, []
    target.take_drift(state)
    for _ in range(_JUDGED_DRAWS):
        advance(geometry, state, schedule, rng)
        draw = target.hyperparameters.report(state.theta) | target.family.report(state.latent)
        logs.append(log_densities_given_others(target, state, draw, rng))
    return -special.logsumexp(np.negative(logs), axis=0)


def _log_cost(target: Target, state: State) -> float:
    """About what the regions cost in evidence: their rarity, and Schwarz's penalty."""
    assert isinstance(target.partition, RegionVoting)
    sizes = np.sort(np.unique(state.labels, return_counts=True)[1])[:-1]
    return float((target.partition.log_rarity + len(state.base.mu) * np.log(sizes) / 2).sum())


def _regions(state: State) -> int:
    """Those with more sites than coefficients."""
    return int((np.bincount(state.labels) > len(state.base.mu)).sum())
