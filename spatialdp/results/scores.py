"""How well a fit predicts rows whose response is known."""

import math

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from spatialdp._types import Array, Generator
from spatialdp.inputs.new_rows import NewRows
from spatialdp.results import prediction
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import blocks
from spatialdp.summaries.intervals import STATISTICS
from spatialdp.summaries.scores import sample_crps

_SAMPLES = 4000
"""Of each row, for its CRPS, whose Monte Carlo error is then about 1% of its predictive sd."""


def score(
    posterior: Posterior, new: NewRows, draws: Array, prob: float, rng: Generator
) -> pd.DataFrame:
    """Each row's `y`, the columns of `predict`, its `crps` and its `log_score`."""
    found = prediction.summarise(posterior, new, draws, prob, "observation")
    table, scores = pd.DataFrame(found, columns=list(STATISTICS)), np.empty((len(found), 2))
    with threadpool_limits(1):
        for rows in blocks(len(found), max(_SAMPLES, posterior.description.covariance.width)):
            scores[rows] = _crps_and_log_score(posterior, new.take(rows), draws, rng)
    table.insert(0, "y", new.observations.y)
    return table.assign(crps=scores[:, 0], log_score=scores[:, 1])


def _crps_and_log_score(posterior: Posterior, new: NewRows, draws: Array, rng: Generator) -> Array:
    family, rows, repeats = (
        posterior.description.family,
        new.observations,
        math.ceil(_SAMPLES / len(draws)),
    )
    samples, densities = [], []
    for draw, mixture in zip(draws, prediction.mixtures(posterior, new, draws), strict=True):
        at, used = posterior.at(draw), mixture.weights.any(axis=0)
        predictors = np.array([mixture.draw(rng) for _ in range(repeats)])
        samples.append(family.draw(rows, predictors, at, rng))
        given = family.log_density(rows, mixture.means.T[used], mixture.variance, at)
        densities.append(special.logsumexp(given, axis=0, b=mixture.weights.T[used]))
    log_score = special.logsumexp(densities, axis=0) - math.log(len(draws))
    return np.column_stack([sample_crps(np.concatenate(samples) - rows.y), log_score])
