"""Many cheap rounds of updates by the true likelihood, under one covariance."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Generator
from spatialdp.priors.base_measure import BaseState, PrecisionGroups
from spatialdp.priors.votes import Votes
from spatialdp.sampling.base import draw_base
from spatialdp.sampling.inflation import InflatedSds, inflated_sds, next_inflation
from spatialdp.sampling.linked.clusters import Memory, memory_for, move_clusters
from spatialdp.sampling.linked.labels import sweep_labels
from spatialdp.sampling.linked.sites import SiteRows, inflate, site_rows
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.memory import LabelMemory, Mixture, mix
from spatialdp.sampling.rounds import Sticks, draw_weights, sticks_for
from spatialdp.sampling.state import State


class _Priors(NamedTuple):
    base: BaseState
    groups: PrecisionGroups
    sticks: Sticks
    votes: Votes
    sds: InflatedSds


def sweep_labels_alone(target: LinkedTarget, state: State, rng: Generator) -> None:
    """One plain sweep of the labels, given every component's weight and coefficients."""
    assert target.partition is not None
    (mixture, memory), votes = mix(state), target.partition.votes(state.partition)
    sweep_labels(site_rows(target, state), mixture, state.base, votes, memory, False, rng)


def run_rounds(target: LinkedTarget, state: State, rounds: int, rng: Generator) -> None:
    """Update the weights, labels, coefficients, base measure and `sigma_w`, repeatedly.

    Afterwards the empty components' coefficients are stale, and so is the partition prior's own
    record of the weights.
    """
    assert target.partition is not None
    (mixture, memory), votes = mix(state), target.partition.votes(state.partition)
    sds = inflated_sds([sigma_w := target.hyperparameters.priors["sigma_w"]], state.theta)
    priors = _Priors(state.base, target.base.groups, sticks_for(target, state), votes, sds)
    rows = site_rows(target, state)
    _rounds(rows, mixture, priors, memory, memory_for(mixture), rounds, rng)
    value = sigma_w.value(sds.sd[0] * math.sqrt(rows.inflation[0]))
    state.theta = np.append(value, state.theta[1:])


@compiled_in_place
def _rounds(
    rows: SiteRows,
    mixture: Mixture,
    priors: _Priors,
    for_labels: LabelMemory,
    for_clusters: Memory,
    rounds: int,
    rng: Generator,
) -> None:
    collapse = rounds > 0  # Not the literal True, for which Numba would compile a second sweep.
    for _ in range(rounds):
        draw_weights(mixture, priors.votes, priors.sticks, for_labels.tally, rng)
        sweep_labels(rows, mixture, priors.base, priors.votes, for_labels, collapse, rng)
        move_clusters(rows, mixture, priors.base, for_clusters, rng)
        draw_base(priors.base, mixture, priors.groups, rng)
        squares = 0.0
        for innovation in rows.effect.innovations:
            squares += innovation**2
        sites = mixture.labels.size
        inflate(rows, next_inflation(rows.inflation[0], squares, sites, priors.sds, rng))
