"""A start at which the likelihood is high."""

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.sampling.joint import JointPosterior, NormalEquations
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State

_NEWTON_STEPS = 6


def settle_start(target: LinkedTarget, state: State, rng: Generator) -> None:
    """Draw the coefficients and the effect from Laplace's approximation, given all else.

    With large counts, the first surrogate can miss the mode by hundreds of standard deviations.
    """

    def place(drawing: Generator | None) -> Array:
        factor = target.factor(state.theta)
        state.effect = factor.guide(target.residual(state).sites)
        equations = NormalEquations(target, state, rng)
        JointPosterior(state, state.labels, equations).place(state, drawing)
        residual = target.residual(state).sites
        state.effect = factor.draw_effect(residual, rng) if drawing else factor.guide(residual)
        return target.predictor(state)

    predictor = place(None)
    for step in range(1, _NEWTON_STEPS + 1):
        target.reset()
        target.surrogate.learn(target.family, state.latent, predictor + target.offset)
        target.condition_on(state.latent)
        predictor += np.clip(place(rng if step == _NEWTON_STEPS else None) - predictor, -2, 2)
    target.reset()
    target.condition_on(state.latent)
