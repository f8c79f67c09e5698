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
from spatialdp.priors.laws import Law
from spatialdp.priors.specification import Priors


def migrate(
    model: str, data: Dataset, priors: Priors, options: dict[str, Any]
) -> tuple[Calibration, dict[str, Any]]:
    """The working scale and priors that the fit was sampled under, and today's options for it."""
    design = data.design
    varying = np.full(len(design.terms), model == "varying")
    if model == "clustered":
        varying = ~design.columns_of(options["shared"] or "0")
    scaling = _standardised(design, varying) if priors.standardize else unscaled(design)
    return Calibration(scaling, _working_priors(data, priors, scaling)), options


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
    laws = dict.fromkeys(("sigma_y", "sigma_w", "sigma_beta"), Law("Gamma", (1.0, 1.0), power=-2))
    laws |= {
        "phi": Law("Uniform", (0.0, 10.0)),
        "alpha": Law("Gamma", (1.0, 1.0)),
        "mu": Law("Normal", (0.0, 1.0)),
    }
    if priors.standardize:
        spacing, y = 1.0 if sites is None else sites.spacing, scaling.response(data.design.y)
        width = max(-math.log(spacing) / 4, 0.5)
        laws |= {
            "sigma_y": Law("Gamma", (4.0, 6.0)),
            "sigma_w": Law("Gamma", (2.0, 2.0)),
            "sigma_beta": Law("Gamma", (2.0, 0.5), power=-2),
            "phi": Law("LogNormal", (math.log(2 * math.sqrt(spacing)), width)),
            "mu": Law("Normal", (0.0, 2.5 * float(np.sqrt(np.mean(y**2))))),
        }
    units = {"phi": 1.0 if sites is None else sites.extent, "alpha": 1.0}
    for name, law in priors._overrides().items():
        laws[name] = law.in_units_of(units.get(name, scaling.y_scale))
    mean, sd = (np.full(len(data.design.terms), value) for value in laws.pop("mu").parameters)
    return WorkingPriors(common_mean=mean, common_sd=sd, **laws)
