"""The arrays that the compiled updates work on, each with a name."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Effect, Precision
from spatialdp.priors.base_measure import BaseState
from spatialdp.priors.votes import Tally, Votes, tally_for
from spatialdp.sampling.beliefs import Belief, belief_for
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Mixture(NamedTuple):
    """The state's own arrays, which the updates change in place, and the clusters' sizes."""

    labels: Array
    beta: Array
    log_weights: Array
    counts: Array


class Residuals(NamedTuple):
    """The sites' residuals `r ~ N(0, inflation Q⁻¹)`, which are kept as `score = Q r`.

    The variance of the deviations within sites is inflated alike.
    """

    precision: Precision
    score: Array
    inflation: Array
    """One number."""
    effect: Effect
    """If it is drawn, `Rows.y` and the residuals have it taken off."""


class Model(NamedTuple):
    """A mixture of regressions under one factorisation of the covariance."""

    rows: Rows
    residuals: Residuals
    mixture: Mixture
    base: BaseState
    votes: Votes


class LabelMemory(NamedTuple):
    """Working memory for the label of one site."""

    components: Array
    """Those on offer."""
    log_odds: Array
    odds: Array
    """One for each component on offer, and then one for a new cluster."""
    belief: Belief
    tally: Tally


def unpack(target: Target, state: State, rng: Generator) -> tuple[Model, LabelMemory]:
    """A state as the compiled updates take it. Under a latent covariance this draws the effect."""
    assert target.partition is not None
    factor, residual = target.factor(state.theta), target.residual(state).sites
    rows = target.likelihood.rows(state.shared, target.hyperparameters.noise(state.theta))
    effect = factor.condition_on_effect(residual, rng)
    if effect.values.size:
        rows = rows._replace(y=rows.y - effect.values)
        score = factor.precision.diagonal * (residual - effect.values)
    else:
        score = factor.solve(residual)
    residuals, (mixture, memory) = (
        Residuals(factor.precision, score, np.ones(1), effect),
        mix(state),
    )
    votes = target.partition.votes(state.partition)
    return Model(rows, residuals, mixture, state.base, votes), memory


def mix(state: State) -> tuple[Mixture, LabelMemory]:
    (size, p), log_weights = state.beta.shape, state.partition.log_weights
    counts = np.bincount(state.labels, minlength=size)
    options = np.empty(size, np.int64), np.empty(size + 1), np.empty(size + 1)
    memory = LabelMemory(*options, belief_for(p), tally_for(log_weights))
    return Mixture(state.labels, state.beta, log_weights, counts), memory
