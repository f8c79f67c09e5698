"""The mixture as compiled moves take it, and the conjugate draws of its weights and its base."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import inner
from spatialdp._types import Array, Generator
from spatialdp.priors.base_measure import BaseState, PrecisionGroups
from spatialdp.priors.partition import draw_sticks
from spatialdp.priors.votes import Tally, Votes, draw_fresh_counts, tally_for
from spatialdp.sampling.state import State


class Mixture(NamedTuple):
    """The state's own arrays, which the moves change in place, and the prior of its labels."""

    labels: Array
    beta: Array
    log_weights: Array
    counts: Array
    base: BaseState
    votes: Votes
    tally: Tally
    components: Array
    odds: Array
    """Working memory, with an entry for each component and, in `odds`, one more."""


class Hyperpriors(NamedTuple):
    """Those of the base measure's precisions; and the weights break Beta(a, b) sticks."""

    groups: PrecisionGroups
    a: Array
    b: Array


def mixture_of(state: State, votes: Votes) -> Mixture:
    size, log_weights = len(state.beta), state.partition.log_weights
    own = state.labels, state.beta, log_weights, np.bincount(state.labels, minlength=size)
    memory = tally_for(log_weights), np.empty(size, np.int64), np.empty(size + 1)
    return Mixture(*own, state.base, votes, *memory)


@inner
def draw_weights(mixture: Mixture, priors: Hyperpriors, rng: Generator) -> None:
    """Draw the components' weights given the labels, and which sites drew theirs from them."""
    voting, counts = mixture.votes.fresh.size > 0, mixture.counts
    if voting:
        counts = mixture.components
        draw_fresh_counts(mixture.labels, mixture.votes, mixture.tally, counts, rng)
    draw_sticks(counts, priors.a, priors.b, mixture.log_weights, mixture.odds, rng)
    for k in range(counts.size if voting else 0):
        mixture.tally.weights[k] = math.exp(mixture.log_weights[k])


@inner
def draw_base(mixture: Mixture, groups: PrecisionGroups, rng: Generator) -> None:
    """Draw `mu`, then each group's precision, with the empty components integrated out."""
    beta, counts, base = mixture.beta, mixture.counts, mixture.base
    for a in range(base.mu.size):
        precision = base.common_precision[a]
        weighted = precision * base.common_mean[a]
        for k in range(counts.size):
            if counts[k] > 0:
                precision += base.precision[a]
                weighted += base.precision[a] * beta[k, a]
        base.mu[a] = weighted / precision + rng.standard_normal() / math.sqrt(precision)
    for group in range(groups.shape.size):
        shape, rate = groups.shape[group], groups.rate[group]
        for k in range(counts.size):
            for a in range(base.mu.size if counts[k] > 0 else 0):
                if groups.group[a] == group:
                    shape += 0.5
                    rate += 0.5 * (beta[k, a] - base.mu[a]) ** 2
        precision = rng.standard_gamma(shape) / rate
        for a in range(base.mu.size):
            if groups.group[a] == group:
                base.precision[a] = precision


@inner
def pick_empty_component(counts: Array, log_weights: Array, log_total: float, u: float) -> int:
    """By weight, for a uniform `u`. Together their weights have the log `log_total`."""
    chosen = -1
    for k in range(counts.size):
        if counts[k] == 0 and log_weights[k] > -700 and u >= 0:
            u, chosen = u - math.exp(log_weights[k] - log_total), k
    return chosen


@inner
def start_system(system: Array, base: BaseState, beta: Array) -> None:
    """The base measure, as the system of a change in one component's coefficients `beta`."""
    for a in range(beta.size):
        for b in range(a):
            system[a, b] = 0.0
        system[a, a] = base.precision[a]
        system[beta.size, a] = base.precision[a] * (base.mu[a] - beta[a])
