"""Many cheap rounds of Gibbs updates under one factorisation of the covariance."""

import numpy as np

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Precision
from spatialdp.priors.partition import draw_sticks
from spatialdp.priors.votes import draw_fresh_counts
from spatialdp.sampling import labels
from spatialdp.sampling.coefficients import BasePrior, draw_base, draw_cluster
from spatialdp.sampling.inflation import draw_inflation, scale_prior
from spatialdp.sampling.labels import Mixture, Scratch, scratch_for, sweep_labels
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.target import State, Target


def _unpack(
    target: Target, state: State, rng: Generator
) -> tuple[Rows, Precision, float, Mixture, float, Scratch]:
    """The leading arguments of every compiled update. `Mixture` shares the state's arrays."""
    factor = target.factor(state.values)
    counts = np.bincount(state.labels, minlength=len(state.beta))
    rows, residual = target.likelihood.rows(state.shared), target.residual(state).sites
    effect = factor.condition_on_effect(residual, rng)
    if effect.values.size:
        rows = rows._replace(y=rows.y - effect.values)
        g = factor.precision.diagonal * (residual - effect.values)
    else:
        g = factor.solve(residual)
    assert target.partition is not None
    votes = target.partition.votes(state.mixing)
    mixture = Mixture(
        state.labels, state.beta, state.mu, state.mixing.log_weights, counts, g, votes, effect
    )
    noise = target.noise(state.values)
    return rows, factor.precision, noise, mixture, state.tau, scratch_for(mixture)


def sweep_labels_alone(target: Target, state: State, rng: Generator) -> None:
    """One plain sweep of the labels, given every component's weight and coefficients."""
    sweep_labels(*_unpack(target, state, rng), False, 1.0, rng)


def sweep_rounds(target: Target, state: State, rounds: int, rng: Generator) -> None:
    """Update the weights, labels, coefficients, base measure and covariance's scale, repeatedly.

    Afterwards the empty components' coefficients are stale, and so are the prior's own records of
    the weights: they count as integrated out until they are drawn again.
    """
    assert target.partition is not None
    a, b = target.partition.sticks(state.mixing)
    spread = np.empty((len(state.mu), len(state.labels)))
    priors = BasePrior.of(target), scale_prior(target.inflated_laws, state.values)
    state.tau, inflation = _rounds(*_unpack(target, state, rng), a, b, *priors, spread, rounds, rng)
    state.values = target.inflate(state.values, inflation)


def leave_one_out(target: Target, state: State, rng: Generator) -> Array:
    """Each row's log density given the other rows, in the user's order."""
    by_site, by_row = np.empty((2, len(target.likelihood.order)))
    labels.leave_one_out(*_unpack(target, state, rng), by_site)
    by_row[target.likelihood.order] = by_site
    return by_row


@leaf
def _rounds(
    rows: Rows,
    precision: Precision,
    noise: float,
    mixture: Mixture,
    tau: float,
    scratch: Scratch,
    a: Array,
    b: Array,
    prior: BasePrior,
    scales: Array,
    spread: Array,
    rounds: int,
    rng: Generator,
) -> tuple[float, float]:
    inflation = 1.0
    collapse = rounds > 0  # Not the literal True, for which Numba would compile a second sweep.
    for _ in range(rounds):
        counts, log_weights = mixture.counts, mixture.log_weights
        if mixture.votes.fresh.size:
            counts = scratch.fresh_counts
            draw_fresh_counts(mixture.labels, log_weights, mixture.votes, scratch.work, counts, rng)
        draw_sticks(counts, a, b, log_weights, scratch.scores, rng)
        for k in range(counts.size if mixture.votes.fresh.size else 0):
            scratch.work[3, k] = np.exp(log_weights[k])
        sweep_labels(rows, precision, noise, mixture, tau, scratch, collapse, inflation, rng)
        for k in range(mixture.counts.size):
            if mixture.counts[k] > 0:
                draw_cluster(
                    k, rows, precision, noise, mixture, tau, inflation, scratch.belief, spread, rng
                )
        tau = draw_base(mixture, tau, prior, rng)
        inflation = draw_inflation(rows, noise, mixture, inflation, scales, rng)
    return tau, inflation
