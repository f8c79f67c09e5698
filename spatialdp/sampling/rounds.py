"""Many cheap rounds of Gibbs updates under one factorisation of the covariance."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.priors.base_measure import PrecisionGroups
from spatialdp.priors.partition import draw_sticks
from spatialdp.priors.votes import Tally, Votes, draw_fresh_counts
from spatialdp.sampling.base import draw_base
from spatialdp.sampling.clusters import ClusterMemory, cluster_memory, draw_clusters
from spatialdp.sampling.inflation import InflatedSds, draw_inflation, inflated_sds
from spatialdp.sampling.labels import sweep_labels
from spatialdp.sampling.memory import LabelMemory, Mixture, Model, unpack
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Sticks(NamedTuple):
    """The weights break Beta(a, b) sticks. Each array has an entry for each component."""

    a: Array
    b: Array
    fresh_counts: Array
    log_rest: Array
    """Working memory: the sites that drew from the weights, and what each stick leaves."""


class RoundPriors(NamedTuple):
    sticks: Sticks
    groups: PrecisionGroups
    sds: InflatedSds


def sticks_for(target: Target, state: State) -> Sticks:
    assert target.partition is not None
    (a, b), size = target.partition.sticks(state.partition), len(state.beta)
    return Sticks(a, b, np.empty(size, np.int64), np.empty(size))


def sweep_labels_alone(target: Target, state: State, rng: Generator) -> None:
    """One plain sweep of the labels, given every component's weight and coefficients."""
    sweep_labels(*unpack(target, state, rng), False, rng)


def run_rounds(target: Target, state: State, rounds: int, rng: Generator) -> None:
    """Update the weights, labels, coefficients, base measure and covariance's scale, repeatedly.

    Afterwards the empty components' coefficients are stale, and so is the partition prior's own
    record of the weights.
    """
    (model, memory), sticks = unpack(target, state, rng), sticks_for(target, state)
    priors = RoundPriors(
        sticks, target.base.groups, inflated_sds(target.inflated_priors, state.theta)
    )
    _rounds(model, priors, memory, cluster_memory(model.mixture), rounds, rng)
    state.theta = target.inflate(state.theta, float(model.residuals.inflation[0]))


@compiled_in_place
def _rounds(
    model: Model,
    priors: RoundPriors,
    for_labels: LabelMemory,
    for_clusters: ClusterMemory,
    rounds: int,
    rng: Generator,
) -> None:
    collapse = rounds > 0  # Not the literal True, for which Numba would compile a second sweep.
    for _ in range(rounds):
        draw_weights(model.mixture, model.votes, priors.sticks, for_labels.tally, rng)
        sweep_labels(model, for_labels, collapse, rng)
        draw_clusters(model, for_clusters, rng)
        draw_base(model.base, model.mixture, priors.groups, rng)
        draw_inflation(model, priors.sds, rng)


@compiled_in_place
def draw_weights(
    mixture: Mixture, votes: Votes, sticks: Sticks, tally: Tally, rng: Generator
) -> None:
    """Draw the components' weights given the labels, and which sites drew theirs from them."""
    voting, counts = votes.fresh.size > 0, mixture.counts
    if voting:
        counts = sticks.fresh_counts
        draw_fresh_counts(mixture.labels, votes, tally, counts, rng)
    draw_sticks(counts, sticks.a, sticks.b, mixture.log_weights, sticks.log_rest, rng)
    for k in range(counts.size if voting else 0):
        tally.weights[k] = math.exp(mixture.log_weights[k])
