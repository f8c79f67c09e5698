"""Share each site's level out afresh among the parts that can all express it.

Those are the spatial effect, the site's own level and any effect of site among the shared terms.
Where the rows fix their sum, they hold one another and their parameters in place.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spatialdp._types import Array
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import move
from spatialdp.sampling.scores.within import shifted

_PRIOR_STEPS = 12
_STRIDES = (1.5, 0.0), (0.4, 0.3), (0.15, 0.15)
"""The sds of a step in the log of the own levels' sd, and in the spatial effect's parameters."""


@move("site_effects")
def trade_with_site_effects(chain: Chain) -> float:
    """Offer the effect and the own levels from their prior. The effects of site make up for it."""
    target, rng, old = chain.target, chain.rng, chain.draw_effect()
    state, log_prior = replace(chain.state), target.hyperparameters.log_prior
    free = np.arange(len(state.theta)) >= (target.family.scale is not None)
    for steps in free * rng.standard_normal((_PRIOR_STEPS, len(free))):
        if chain.accepts(log_prior(state.theta + steps)[0] - log_prior(state.theta)[0]):
            state.theta = state.theta + steps
    new = target.covariance.draw_effect(chain.at(state).parameters, rng)
    state.effect = new if target.linked else None
    if target.drift is not None and target.drift.has_levels:
        sd = target.drift.nugget_priors[-1].draw(rng)
        levels = sd * rng.standard_normal(len(new))
        old, new = old + state.own_slopes[:, -1], new + levels
        _set_levels(state, math.log(sd), levels)
    state, gain = shifted(chain, state, old - new)
    if accepted := chain.accepts(gain):
        chain.state = state
    return accepted


@move("levels")
def rebalance_levels(chain: Chain) -> float:
    """Under a link, hold the sum of the effect and the own levels, and move their parameters.

    That sum is a normal response to the effect, with the levels as its noise.
    """
    target, state, rng, accepted = chain.target, chain.state, chain.rng, 0
    hyperparameters, total = target.hyperparameters, state.effect + state.own_slopes[:, -1]

    def factor_at(theta: Array, log: float) -> Any:
        noise = np.full(len(total), math.exp(2 * log))
        return target.covariance.factor(hyperparameters.parameters(theta)._replace(noise=noise))

    def log_density(factor: Any, theta: Array, log: float) -> float:
        density = factor.log_density(total, auxiliary) + hyperparameters.log_prior(theta)[0]
        return density + chain.drift.nugget_priors[-1].log_density_at(log)

    here = state.theta, state.log_nuggets[-1]
    auxiliary = (factor := factor_at(*here)).auxiliary_for(total, state.effect, rng)
    now = log_density(factor, *here)
    for own, other in _STRIDES:
        there = rng.normal(here[0], other), rng.normal(here[1], own)
        then = log_density(offer := factor_at(*there), *there)
        if chain.accepts(then - now):
            here, now, factor, accepted = there, then, offer, accepted + 1
    if accepted:
        state.theta, state.effect = here[0], factor.effect_at(total, auxiliary)
        _set_levels(state, here[1], total - state.effect)
    return accepted / len(_STRIDES)


def _set_levels(state: Any, log_sd: float, levels: Array) -> None:
    state.log_nuggets = np.append(state.log_nuggets[:-1], log_sd)
    state.own_slopes = np.column_stack([state.own_slopes[:, :-1], levels])
