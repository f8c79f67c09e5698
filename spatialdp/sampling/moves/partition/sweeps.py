"""Sweeps of the labels, in many cheap rounds under one factorisation of the covariance.

Small noise and labels that fit closely hold each other in place. So each round ends by multiplying
the covariance by one number, which needs no new factorisation, and the two can drift together.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inner
from spatialdp._types import Array, Generator
from spatialdp.priors.densities import CompiledPrior, log_density_of_log_quantity
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Hyperpriors, Mixture, draw_base, draw_weights
from spatialdp.sampling.move import EMPTY, OWN_SLOPES, STICKS, move
from spatialdp.sampling.proposals.sweep import plain_sweep, sweep
from spatialdp.sampling.scores.conditional import Conditional, conditional_score
from spatialdp.sampling.scores.link import Link, link_score


class _Scaled(NamedTuple):
    """The standard deviations that a score's `scale` multiplies, as they are at a scale of 1."""

    sds: Array
    priors: tuple[CompiledPrior, CompiledPrior]
    """Always two, so that one compiled function serves. Those beyond the sds are not read."""


@move("sweep", given=EMPTY | OWN_SLOPES)
def sweep_labels(chain: Chain) -> float:
    """One sweep, given every component's weight and coefficients."""
    return plain_sweep(_score(chain), chain.mixture(), chain.rng)


@move("sweep", "clusters", "scale", integrates=EMPTY | STICKS)
def run_sweeps(chain: Chain, rounds: int) -> tuple[float, float, float]:
    """Update the weights, labels, coefficients, base measure and scale, in each of some rounds."""
    target, theta, score = chain.target, chain.state.theta.copy(), _score(chain)
    priors = list(target.hyperparameters.priors.values())  # Those that are scaled come first.
    count = 1 if target.linked else bool(target.family.scale) * (2 - target.covariance.draws_effect)
    sds = np.array([priors[i].quantity(theta[i])[0] for i in range(count)])
    scaled = _Scaled(sds, (priors[0].compiled, priors[count == 2].compiled))
    members = np.empty_like(chain.state.labels)
    found = _rounds(score, chain.mixture(), chain.hyperpriors(), scaled, members, rounds, chain.rng)
    if (scale := float(score.scale[0])) != 1:
        theta[:count] = [priors[i].value(sds[i] * math.sqrt(scale)) for i in range(count)]
        chain.state.theta = theta
    return found


def _score(chain: Chain) -> Conditional | Link:
    return link_score(chain) if chain.target.linked else conditional_score(chain)


@compiled_in_place
def _rounds(
    score: Conditional | Link,
    mixture: Mixture,
    priors: Hyperpriors,
    scaled: _Scaled,
    members: Array,
    rounds: int,
    rng: Generator,
) -> tuple[float, float, float]:
    changed, moved, clusters, rescaled = 0.0, 0, 0, 0
    for _ in range(rounds):
        draw_weights(mixture, priors, rng)
        changed += sweep(score, mixture, True, rng)
        for k in range(mixture.counts.size):
            size = 0
            for site in range(members.size if mixture.counts[k] else 0):
                members[size], size = site, size + (mixture.labels[site] == k)
            if size:
                moved += score.move_cluster(k, members[:size], mixture, rng)
                clusters += 1
        draw_base(mixture, priors.groups, rng)
        if scaled.sds.size:  # The proposal is the likelihood, so the prior alone accepts it.
            squares, count = score.sum_of_squares(mixture)
            scale = squares / (2 * rng.standard_gamma(count / 2))
            gain = _log_prior(scaled, scale) - _log_prior(scaled, score.scale[0])
            if -rng.standard_exponential() < gain:
                score.set_scale(scale)
                rescaled += 1
    return changed / rounds, moved / clusters, rescaled / rounds if scaled.sds.size else np.nan


@inner
def _log_prior(scaled: _Scaled, scale: float) -> float:
    """The log prior density of `log(scale)`."""
    total = 0.0
    for i in range(scaled.sds.size):
        total += log_density_of_log_quantity(scaled.priors[i], scaled.sds[i] * math.sqrt(scale))
    return total
