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
    residuals: Array
    """The posterior mean of each row's noise."""


def conditional_criteria(posterior: Posterior) -> Conditional:
    """One pass over the rows. The plug-in deviance uses the means of `sigma_y` and of each fit."""
    sigma = posterior["sigma_y"][:, None]
    ordinates, residuals = np.empty((2, len(posterior.data.index)))
    deviance = 0.0
    for rows, errors in posterior.errors():
        density = _log_normal(errors, sigma)
        ordinates[rows], residuals[rows] = log_cpo(density), errors.mean(axis=0)
        deviance -= 2 * density.mean(axis=0).sum()
    plug_in = -2 * _log_normal(residuals, sigma.mean()).sum()
    return Conditional(ordinates, float(deviance), float(deviance - plug_in), residuals)


def _log_normal(errors: Array, sigma: Array) -> Array:
    return -0.5 * (errors / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
