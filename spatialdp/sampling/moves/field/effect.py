"""Under a link: the whole spatial effect, and the parameters that trade off with it."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from spatialdp.families.canonical import slopes_and_curvatures, total_log_likelihood
from spatialdp.families.link import LinkFamily
from spatialdp.families.slices import draw_by_slice
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import move
from spatialdp.sampling.scores.theta import ThetaPosterior

_MOST_STEPS = 12


@move("effect")
def move_effect(chain: Chain) -> float:
    """Move the effect given all else, by Hamiltonian steps that are exact for the surrogate.

    Under it, the effect is `N(m, C)`. A step turns `(effect - m, velocity)` through an angle, and
    the remainder's gradient `g` kicks the velocity by `C g` (Beskos and others 2011). Were there no
    remainder, a quarter turn would give an independent draw.
    """
    factor, site_of_row, rng = chain.explicit_factor, chain.design.site_of_row, chain.rng
    noise, residual, counts = chain.parameters.noise, chain.residual().sites, chain.counts
    mean = residual - noise * factor.solve(residual)
    centre, (response, weights) = chain.predictor(mean), chain.rows

    longest = chain.tuning.surrogate.steps["effect"]
    steps = min(math.ceil(math.pi / 2 / longest), _MOST_STEPS)
    # Now and then a short step frees a chain from where the likelihood is far steeper than usual.
    angle = min(math.pi / 2 / steps, longest) * min(6 * rng.random(), 1)
    departure, velocity = chain.state.effect - mean, factor.draw_effect(np.zeros(len(mean)), rng)
    gain, cos, sin = -chain.remainder(), math.cos(angle), math.sin(angle)
    for step in range(steps + 1):
        predictor = centre + departure.take(site_of_row)
        slope = slopes_and_curvatures(counts, predictor)[0] - weights * (response - predictor)
        gradient = np.bincount(site_of_row, slope)
        push = noise * (gradient - factor.solve(noise * gradient))
        if not gradient @ push < 1e8:  # It has diverged, and would have from the other end too.
            return 0.0
        kick = angle / 2 if step in (0, steps) else angle
        gain -= kick * float(gradient @ (velocity + kick * push / 2))
        velocity = velocity + kick * push
        if step < steps:
            departure, velocity = cos * departure + sin * velocity, cos * velocity - sin * departure
    if chain.accepts(gain := gain + chain.remainder(predictor)):
        chain.state.effect = mean + departure
    return math.exp(min(gain, 0.0))


@move("theta_walk", "effect")
def walk_theta(chain: Chain) -> tuple[float, float]:
    """Short steps of `theta`, and then a move of the effect.

    Where the surrogate is poor, the auxiliary variables hold `theta` far tighter than the data do,
    and NUTS's gradient misleads.
    """
    accepted = walk(chain)
    stretch(chain)
    return accepted, move_effect(chain)


def walk(chain: Chain) -> float:
    """A step of random-walk Metropolis. Returns its chance of being accepted."""
    geometry, posterior = chain.tuning.geometry, ThetaPosterior(chain)
    step = geometry.metric @ chain.rng.standard_normal(geometry.size)
    step *= chain.tuning.surrogate.steps["theta_walk"]
    theta = geometry.bend(geometry.straighten(posterior.start) + step)
    if chain.accepts(
        gain := -posterior.log_density(posterior.start) + posterior.log_density(theta)
    ):
        chain.adopt(posterior.at(theta))
    return math.exp(min(gain, 0.0))


def stretch(chain: Chain) -> None:
    """Multiply the effect, `sigma_w` and the common coefficients by one number, given all else.

    Yes-or-no outcomes under a strong effect tell the predictor's signs far better than its size.
    No fixed surrogate is right all along that ridge, so the moves of `theta` cross it slowly.
    """
    state, prior = chain.state, chain.target.hyperparameters.priors["sigma_w"]
    base = chain.state.base
    common, sd = np.append(base.mu, state.shared), prior.quantity(float(state.theta[0]))[0]
    scaled = chain.design.x @ common + state.effect.take(chain.design.site_of_row)
    rest, counts = chain.predictor(state.effect) - scaled, chain.counts

    def log_density(log: float) -> float:
        c = math.exp(log)
        if not prior.bounds[0] < c * sd < prior.bounds[1]:
            return -np.inf
        # The effect's Jacobian cancels against its prior, which leaves that of `sd` and `common`.
        new, gaps = prior.value(c * sd), c * common - base.common_mean
        total = prior.log_density(new)[0] - math.log(abs(prior.quantity(new)[1]))
        total += (1 + len(common)) * log + total_log_likelihood(counts, rest + c * scaled)
        return total - float(base.common_precision @ gaps**2) / 2

    c = math.exp(draw_by_slice(log_density, 0.0, 1.0, chain.rng))
    state.theta = np.append(prior.value(c * sd), state.theta[1:])
    state.beta, state.shared = state.beta + (c - 1) * base.mu, c * state.shared
    state.base, state.effect = base._replace(mu=c * base.mu), c * state.effect


@move()
def move_family(chain: Chain) -> None:
    """Draw the family's parameter given the coefficients and the effect's auxiliary variables.

    The surrogate's weights follow the parameter, so the effect moves along as it would were it
    integrated out. Given the effect itself, large counts would hold a dispersion all but fixed.
    """
    family, state = cast(LinkFamily, chain.target.family), chain.state
    (key,), observed, visited = family.keys, family.data.observations, [chain]
    auxiliary = chain.explicit_factor.auxiliary_for(chain.residual().sites, state.effect, chain.rng)

    def log_density(value: float) -> float:
        visited[0] = other = chain.at(replace(state, latent={key: np.array(value)}))
        try:
            residual, factor, latent = other.residual(), other.explicit_factor, other.state.latent
            other.state.effect = factor.effect_at(residual.sites, auxiliary)
        except np.linalg.LinAlgError:
            return -np.inf
        density = other.likelihood.log_density(residual, factor, 1.0, auxiliary) + other.remainder()
        density += family.log_constant(observed, family.report(latent)).sum()
        return density + family.log_prior(latent) - np.log(other.rows.row_weights).sum() / 2

    width = min(6.0, 80 / math.sqrt(len(observed.y)))
    if draw_by_slice(log_density, float(state.latent[key]), width, chain.rng) != state.latent[key]:
        chain.adopt(visited[0])
