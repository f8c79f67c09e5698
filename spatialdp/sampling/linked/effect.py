"""Updates of the whole spatial effect, and of the family's parameters that trade off with it."""

import math

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.families.canonical import slopes_and_curvatures, total_log_likelihood
from spatialdp.families.slices import draw_by_slice
from spatialdp.sampling.geometry import Geometry
from spatialdp.sampling.linked.target import LinkedPosterior, LinkedTarget
from spatialdp.sampling.state import State

_MOST_STEPS, _FAMILY_MOVES = 12, 2


def move_effect_and_family(geometry: Geometry, state: State, share: float, rng: Generator) -> None:
    """Move the effect, and make this `share` of a draw's dearer moves."""
    target = geometry.target
    assert isinstance(target, LinkedTarget)
    if target.has_effect:
        turn_effect(target, state, rng)
        for _ in range(int(share * target.surrogate.walks + rng.random())):
            walk(geometry, state, rng)
            stretch(target, state, rng)
            turn_effect(target, state, rng)
    for key in target.family.keys * int(share * _FAMILY_MOVES + rng.random()):
        move_family(target, state, key, rng)


def turn_effect(target: LinkedTarget, state: State, rng: Generator) -> None:
    """Move the effect given all else, by Hamiltonian steps that are exact for the surrogate.

    Under it, the effect is `N(m, C)`. A step turns `(effect - m, velocity)` through an angle, and
    the remainder's gradient `g` kicks the velocity by `C g` (Beskos and others 2011). Were there no
    remainder, a quarter turn would give an independent draw.
    """
    factor, site_of_row, trend = target.factor(state.theta), target.design[2], target.trend(state)
    noise, residual = 1 / target.likelihood.site_weights, target.residual(state).sites
    mean = residual - noise * factor.solve(residual)

    def force(departure: Array) -> tuple[Array, Array]:
        predictor = trend + (mean + departure).take(site_of_row)
        slope = slopes_and_curvatures(target.counts, predictor)[0]
        slope -= target.rows.row_weights * (target.rows.response - predictor)
        gradient = np.bincount(site_of_row, slope)
        return gradient, noise * (gradient - factor.solve(noise * gradient))

    turn = target.surrogate.turn
    steps = min(math.ceil(math.pi / 2 / turn.size), _MOST_STEPS)
    # Now and then a short step frees a chain from where the likelihood is far steeper than usual.
    angle = min(math.pi / 2 / steps, turn.size) * min(6 * rng.random(), 1)
    departure, velocity = state.effect - mean, factor.draw_effect(np.zeros(len(mean)), rng)
    gain = -target.remainder(trend + state.effect.take(site_of_row))
    for step in range(steps + 1):
        gradient, push = force(departure)
        if not gradient @ push < 1e8:  # It has diverged, and would have from the other end too.
            turn.note(-np.inf)
            return
        kick = angle / 2 if step in (0, steps) else angle
        gain -= kick * float(gradient @ (velocity + kick * push / 2))
        velocity = velocity + kick * push
        if step < steps:
            departure, velocity = (
                math.cos(angle) * departure + math.sin(angle) * velocity,
                math.cos(angle) * velocity - math.sin(angle) * departure,
            )
    gain += target.remainder(trend + (mean + departure).take(site_of_row))
    turn.note(gain)
    if -rng.standard_exponential() < gain:
        state.effect = mean + departure


def walk(geometry: Geometry, state: State, rng: Generator) -> None:
    """A short Metropolis step of `theta`, given the effect's probe.

    Where the surrogate is poor, the probe holds `theta` far tighter than the data do, and NUTS's
    gradient misleads. These steps then alternate with moves of the effect.
    """
    target = geometry.target
    assert isinstance(target, LinkedTarget)
    step = geometry.metric @ rng.standard_normal(len(state.theta)) * target.surrogate.walk.size
    theta = geometry.bend(geometry.straighten(state.theta) + step)
    posterior = target.theta_posterior(state, rng)
    gain = -posterior.log_density(state.theta) + posterior.log_density(theta)
    target.surrogate.walk.note(gain)
    if -rng.standard_exponential() < gain:
        posterior.move(state, theta)


def stretch(target: LinkedTarget, state: State, rng: Generator) -> None:
    """Multiply the effect, `sigma_w` and the common coefficients by one number, given all else.

    Yes-or-no outcomes under a strong effect tell the predictor's signs far better than its size.
    No fixed surrogate is right all along that ridge, so the moves of `theta` cross it slowly.
    """
    prior, base, value = target.hyperparameters.priors["sigma_w"], state.base, float(state.theta[0])
    common, sd = np.concatenate([base.mu, state.shared]), prior.quantity(value)[0]
    scaled = target.design.x @ common + state.effect.take(target.design.site_of_row)
    rest = target.predictor(state) - scaled

    def log_density(log: float) -> float:
        c = math.exp(log)
        if not prior.bounds[0] < c * sd < prior.bounds[1]:
            return -np.inf
        # The effect's Jacobian cancels against its prior, which leaves that of `sd` and `common`.
        new, gaps = prior.value(c * sd), c * common - base.common_mean
        total = prior.log_density(new)[0] - math.log(abs(prior.quantity(new)[1]))
        total += (1 + len(common)) * log + total_log_likelihood(target.counts, rest + c * scaled)
        return total - float(base.common_precision @ gaps**2) / 2

    c = math.exp(draw_by_slice(log_density, 0.0, 1.0, rng))
    state.theta = np.concatenate([[prior.value(c * sd)], state.theta[1:]])
    state.beta, state.shared = state.beta + (c - 1) * base.mu, c * state.shared
    state.base, state.effect = base._replace(mu=c * base.mu), c * state.effect


def move_family(target: LinkedTarget, state: State, key: str, rng: Generator) -> None:
    """Draw one of the family's parameters given the coefficients and the effect's probe.

    The surrogate's weights follow the parameter, so the effect moves along as it would were it
    integrated out. Given the effect itself, large counts would hold a dispersion all but fixed.
    """
    family, observed = target.family, target.family.data.observations
    probe = target.factor(state.theta).probe_for(target.residual(state).sites, state.effect, rng)

    def log_density(value: float) -> float:
        latent = state.latent | {key: np.array(value)}
        target.condition_on(latent)
        constants = family.log_constant(observed, family.report(latent)).sum()
        constants -= np.log(target.rows.row_weights).sum() / 2
        posterior = LinkedPosterior(target, state, probe)
        return posterior.log_density(state.theta) + constants + family.log_prior(latent)

    width = min(6.0, 80 / math.sqrt(len(observed.y)))
    value = draw_by_slice(log_density, float(state.latent[key]), width, rng)
    state.latent = state.latent | {key: np.array(value)}
    target.condition_on(state.latent)
    LinkedPosterior(target, state, probe).move(state, state.theta)
