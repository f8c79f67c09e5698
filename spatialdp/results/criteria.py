"""The paper's criteria, which condition on the spatial effect and the local coefficients."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.criteria import log_cpo


class Conditional(NamedTuple):
    log_cpo: Array
    mean_deviance: float
    p_d: float
    predictor: Array
    """Each row's posterior mean of its linear predictor."""


def conditional_criteria(posterior: Posterior) -> Conditional:
    """One pass over the rows. The plug-in deviance takes the mean of each predictor and scalar."""
    family, observed = posterior.description.family, posterior.data.observations
    columns = posterior.parameters()
    ordinates, fitted, expected = np.empty((3, len(observed.y)))
    deviance = 0.0
    for rows in posterior.blocks(len(fitted)):
        predictor = posterior.trend(rows) + posterior.effect(rows)
        fitted[rows], predictor = predictor.mean(axis=0), predictor + posterior.carried(rows)
        density = family.log_density(observed.take(rows), predictor, 0.0, columns)
        ordinates[rows], expected[rows] = log_cpo(density), predictor.mean(axis=0)
        deviance -= 2 * float(density.mean(axis=0).sum())
    means = posterior.mean_parameters()
    plug_in = -2 * float(family.log_density(observed, expected, 0.0, means).sum())
    return Conditional(ordinates, deviance, deviance - plug_in, fitted)
