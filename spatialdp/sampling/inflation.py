"""Multiply `sigma_y` and `sigma_w` by one factor, which needs no new factorisation.

A small `sigma_y` and labels that fit closely hold each other in place. This move is cheap enough
to follow every sweep of the labels, so the two can drift together.
"""

import math

import numpy as np

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.priors.laws import Law, log_density
from spatialdp.sampling.gaussian import dot
from spatialdp.sampling.labels import Mixture
from spatialdp.sampling.likelihood import Rows


def scale_prior(laws: list[Law], values: Array) -> Array:
    """A row for each standard deviation that moves: its law, its log, its power and its bounds."""
    logs = (math.log(law.quantity(value)[0]) for law, value in zip(laws, values, strict=False))
    return np.array(
        [(*law.compiled, log, law.power, *law.bounds) for law, log in zip(laws, logs, strict=True)]
    )


@leaf
def draw_inflation(
    rows: Rows, noise: float, mixture: Mixture, inflation: float, prior: Array, rng: Generator
) -> float:
    """Propose the factor on the covariance from the likelihood, and accept it by the prior."""
    squares = 0.0
    for site in range(mixture.labels.size):
        k = mixture.labels[site]
        squares += (rows.y[site] - dot(rows.x, site, mixture.beta, k)) * mixture.g[site]
        for row in range(rows.start[site], rows.start[site + 1]):
            squares += (rows.within_y[row] - dot(rows.within_x, row, mixture.beta, k)) ** 2 / noise
    proposed = squares / (2 * rng.standard_gamma(max(rows.y.size, rows.within_y.size) / 2))
    gain = 0.0
    for i in range(prior.shape[0]):
        family, a, b, log, power = (
            int(prior[i, 0]),
            prior[i, 1],
            prior[i, 2],
            prior[i, 3],
            prior[i, 4],
        )
        if not prior[i, 5] < math.exp(log) * math.sqrt(proposed) < prior[i, 6]:
            return inflation
        gain += log_density(family, a, b, power * (log + math.log(proposed) / 2))[0]
        gain -= log_density(family, a, b, power * (log + math.log(inflation) / 2))[0]
    return proposed if -rng.standard_exponential() < gain else inflation
