"""Where a chain starts."""

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.priors.partition import PartitionState
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.likelihood import Likelihood
from spatialdp.sampling.moves.regression.coefficients import draw_empty_components, draw_jointly
from spatialdp.sampling.scores.equations import Equations, Solution, regression_of
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target
from spatialdp.sampling.tuning import Tuning
from spatialdp.sampling.tuning.surrogate import Surrogate

_NEWTON_STEPS = 6


def starting_state(target: Target, labels: Array, rng: Generator) -> State:
    """A dispersed start from given labels, with coefficients that suit them."""
    latent, prior = target.family.start(rng), target.partition
    added = {} if target.extension is None else target.extension.start(rng)
    drift = () if target.drift is None else target.drift.start(rng)
    response, weights = target.family.working_rows(latent)
    if target.extension is not None:
        response = response - target.extension.term(added) / target.family.scaling.y_scale
    sites = Likelihood(np.column_stack([target.design.x, response]), weights, target.grouping)
    root = np.sqrt(np.minimum(sites.site_weights / np.median(sites.site_weights), 1))
    x, y = root[:, None] * sites.means[:, :-1], root * sites.means[:, -1]
    if 2 * x.shape[1] > len(x):  # Effects of site fit the means, which then show no noise.
        within = sites.within / np.sqrt(np.median(weights))
        x, y = np.vstack([x, within[:, :-1]]), np.append(y, within[:, -1])
    fitted = np.linalg.lstsq(x, y)[0]
    scale = float(np.std(y - x @ fitted)) + 0.01 * float(np.std(y)) or 1.0
    if target.linked:  # The working response of a rare event lies far out.
        fitted, scale = np.zeros_like(fitted), target.family.typical
    partition = PartitionState(np.zeros(1), {})
    if prior is not None:
        partition = prior.start(np.bincount(labels, minlength=prior.size), rng)
    coefficients = target.base.start(fitted, scale, rng)
    theta = target.hyperparameters.start(scale, rng)
    state = State(labels, *coefficients, partition, theta, latent, added, None, *drift)
    state.serial = target.autoregression and np.array(rng.uniform(0, 2))
    chain = Chain(target, Tuning(target, 0), state, rng)
    (_settle if target.linked else draw_jointly)(chain)
    draw_empty_components(chain)
    return target.hold(chain.state)


def _settle(chain: Chain) -> None:
    """Draw the coefficients and the effect from Laplace's approximation, given all else.

    With large counts, the first surrogate can miss the mode by hundreds of standard deviations.
    """

    def solve(drawing: bool) -> Array:
        factor = chain.explicit_factor
        chain.state.effect = factor.guide(chain.residual().sites)
        solution = Solution(Equations(regression_of(chain), chain.state.labels))
        chain.state = solution.draw(chain.state, chain.rng) if drawing else solution.at(chain.state)
        left = chain.residual().sites
        chain.state.effect = factor.draw_effect(left, chain.rng) if drawing else factor.guide(left)
        return chain.predictor(chain.state.effect)

    predictor = solve(False)
    for step in range(1, _NEWTON_STEPS + 1):
        chain.tuning.surrogate = surrogate = Surrogate()
        surrogate.learn(chain.target.family, chain.state.latent, predictor + chain.offset)
        predictor += np.clip(solve(step == _NEWTON_STEPS) - predictor, -2, 2)
