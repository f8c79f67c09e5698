"""A continuous family's latent variables, given a draw of the spatial effect."""

from typing import NamedTuple, cast

import numpy as np

from spatialdp._jit import method
from spatialdp._types import Array, Generator
from spatialdp.families.normal import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Mixture
from spatialdp.sampling.move import EMPTY, OWN_SLOPES, move
from spatialdp.sampling.proposals.sweep import plain_sweep

_LEAST_SHARE = 0.05
"""Components are on offer down to this share of the weight that one site would give them."""


class _Table(NamedTuple):
    """A score that is worked out beforehand: a line of `logs` for each component, or -1."""

    logs: Array
    line: Array

    @method
    def weigh(self, site: int, mixture: Mixture, listed: int, rng: Generator) -> int:
        for k in range(listed):
            mixture.odds[k] += self.logs[self.line[k], site] if self.line[k] >= 0 else -np.inf
        return site

    @method
    def place(self, site: int, seen: int, mixture: Mixture, born: bool, rng: Generator) -> None:
        """The sites are independent, so nothing follows."""


@move()
def draw_latent(chain: Chain, effect: Array | None = None) -> None:
    """Draw the effect, unless it is given, and then the family's variables."""
    state, family = chain.state, chain.family
    predictor = chain.predictor(chain.draw_effect() if effect is None else effect) + chain.offset
    state.latent, noise = family.update(state.latent, predictor, chain.noise, chain.rng)
    if noise != chain.noise:
        state.theta = chain.target.hyperparameters.with_noise(state.theta, noise)


@move()
def draw_noise_drift(chain: Chain) -> None:
    """Draw the effect, and then how the noise's scale changes over the map."""
    state, family = chain.state, cast(Normal, chain.family)
    predictor = chain.predictor(chain.draw_effect()) + chain.offset
    state.latent, noise = family.update_noise_drift(state.latent, predictor, chain.noise, chain.rng)
    state.theta = chain.target.hyperparameters.with_noise(state.theta, noise)


@move("outlier_sweep", given=EMPTY | OWN_SLOPES)
def sweep_outliers(chain: Chain) -> float:
    """Sweep the labels with the rows' latent variables integrated out, and then draw those.

    An outlier that has a cluster to itself gets a full weight, with which no other cluster will
    take it. The weights alone say which components take part, and the others keep their sites.
    """
    (x, p, site_of_row), state, grouping = chain.design, chain.state, chain.target.grouping
    effect, mixture = chain.draw_effect(), chain.mixture()
    weights, drawing = mixture.tally.weights, mixture.votes.fresh.sum() or len(state.labels)
    offered = weights >= min(_LEAST_SHARE / drawing, weights.max())
    common = x[:, p:] @ state.shared + effect.take(site_of_row) + chain.offset
    predictors = state.beta[offered] @ x[:, :p].T + common
    logs = chain.family.log_kernel(state.latent, predictors, chain.noise)
    if grouping.spare_rows:
        logs = np.add.reduceat(logs[:, grouping.order], grouping.first[:-1], axis=1)
    score = _Table(np.ascontiguousarray(logs), offered * offered.cumsum() - 1)
    changed = plain_sweep(score, mixture, chain.rng)
    draw_latent(chain, effect)
    return changed
