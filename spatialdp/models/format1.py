"""The rules by which fits of format 1 were set up. Their files hold the inputs alone.

These rules are frozen: they must not follow changes to those for new fits.
"""

import math
from typing import Any

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.design import Design
from spatialdp.inputs.scaling import Scaling, unscaled
from spatialdp.priors.calibration import Calibration, WorkingPriors
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.specification import Priors, overrides


def calibrate(priors: Priors, data: Dataset, varying: Array) -> Calibration:
    """The working scale and priors that the fit was sampled under."""
    scaling = _standardised(data.design, varying) if priors.standardize else unscaled(data.design)
    return Calibration(scaling, _working_priors(data, priors, scaling))


def _standardised(design: Design, varying: Array) -> Scaling:
    """Each column has unit size, and is centred if an intercept varies wherever it does."""
    x, y, intercept = design.x, design.y, design.intercept
    centre, offset = np.zeros((2, x.shape[1]))
    if intercept is not None:
        centre = np.where(varying[intercept] | ~varying, x.mean(axis=0), 0.0)
        centre[intercept], offset[intercept] = 0.0, y.mean()
    size = np.sqrt(np.mean((x - centre) ** 2, axis=0))
    basis = np.diag(1 / size)
    if intercept is not None:
        basis[intercept] -= centre / size
    shifted, working = y - offset.sum(), x @ basis
    residual = shifted - working @ np.linalg.lstsq(working, shifted)[0]
    scale = float(np.sqrt(residual @ residual / (len(y) - x.shape[1])))
    return Scaling(float(offset.sum()), scale, basis, offset, standardised=True)


def _working_priors(data: Dataset, priors: Priors, scaling: Scaling) -> WorkingPriors:
    sites = None if data.located is None else scaling.sites(data.located)
    scalars: dict[str, Any] = dict.fromkeys(
        ("sigma_y", "sigma_w", "sigma_beta"), ScalarPrior("Gamma", (1.0, 1.0), power=-2)
    )
    scalars |= {
        "phi": ScalarPrior("Uniform", (0.0, 10.0)),
        "alpha": ScalarPrior("Gamma", (1.0, 1.0)),
        "mu": ScalarPrior("Normal", (0.0, 1.0)),
    }
    if priors.standardize:
        spacing, y = 1.0 if sites is None else sites.spacing, scaling.response(data.design.y)
        width = max(-math.log(spacing) / 4, 0.5)
        scalars |= {
            "sigma_y": ScalarPrior("Gamma", (4.0, 6.0)),
            "sigma_w": ScalarPrior("Gamma", (2.0, 2.0)),
            "sigma_beta": ScalarPrior("Gamma", (2.0, 0.5), power=-2),
            "phi": ScalarPrior("LogNormal", (math.log(2 * math.sqrt(spacing)), width)),
            "mu": ScalarPrior("Normal", (0.0, 2.5 * float(np.sqrt(np.mean(y**2))))),
        }
    units = {"phi": 1.0 if sites is None else sites.extent, "alpha": 1.0}
    for name, prior in overrides(priors).items():
        scalars[name] = prior.in_units_of(units.get(name, scaling.y_scale))
    mean, sd = (np.full(len(data.design.terms), value) for value in scalars.pop("mu").parameters)
    return WorkingPriors(common_mean=mean, common_sd=sd, **scalars)
