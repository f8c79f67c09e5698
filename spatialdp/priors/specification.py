"""The user's choice of priors, and what it comes to on given data."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.scaling import Scaling, standardised, unscaled
from spatialdp.inputs.sites import Sites
from spatialdp.priors.laws import Law, as_law


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the continuous parameters. The defaults follow the scale of the data.

    Override any of them with a PyMC distribution, such as `sigma_y=pm.HalfNormal.dist(2)`.

    Parameters
    ----------
    sigma_y, sigma_w
        Standard deviations of the noise and the spatial effect, in the response's units.
    phi
        The kernel's range, in the units of distance (km for longitude and latitude).
    alpha
        The concentration of the Dirichlet process.
    mu
        A normal prior on the mean of the clusters' coefficients, and on shared coefficients.
    sigma_beta
        The standard deviation of coefficients between clusters.
    standardize
        Whether the defaults follow the data. If so, `mu` and `sigma_beta` are in the response's
        units for each standard deviation of a covariate. `Priors.paper()` turns this off.
    """

    sigma_y: Any = None
    sigma_w: Any = None
    phi: Any = None
    alpha: Any = None
    mu: Any = None
    sigma_beta: Any = None
    standardize: bool = True

    def __post_init__(self) -> None:
        for name, prior in self._overrides().items():
            object.__setattr__(self, name, as_law(name, prior, positive=name != "mu"))

    @classmethod
    def paper(cls, **overrides: Any) -> "Priors":
        """The priors of Ma, Xue and Hu (2020), on the data in their own units.

        Gamma(1, 1) on `alpha` and on the three precisions, N(0, 1) on `mu`, and a uniform prior
        on `phi` up to ten times the largest distance.
        """
        return cls(standardize=False, **overrides)

    def _describe(self) -> str:
        text = "default priors" if self.standardize else "the paper's priors"
        changes = ", ".join(f"{name} ~ {law}" for name, law in self._overrides().items())
        return f"{text} except {changes}" if changes else text

    def _overrides(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k: v for k, v in values.items() if k != "standardize" and v is not None}


@dataclass(frozen=True)
class WorkingPriors:
    """Every prior on the working scale, where the largest distance is 1."""

    sigma_y: Law
    sigma_w: Law
    phi: Law
    alpha: Law
    mu: Law
    sigma_beta: Law


class Calibration(NamedTuple):
    """What the priors come to on given data. A saved fit keeps its own."""

    scaling: Scaling
    priors: WorkingPriors


def calibrate(priors: Priors, data: Dataset, varying: Array) -> Calibration:
    """`varying` is a mask of the terms whose coefficients differ between sites."""
    scaling = standardised(data.design, varying) if priors.standardize else unscaled(data.design)
    sites = None if data.located is None else scaling.sites(data.located)
    return Calibration(
        scaling, working_priors(priors, scaling, scaling.response(data.design.y), sites)
    )


def working_priors(
    priors: Priors, scaling: Scaling, y: Array, sites: Sites | None
) -> WorkingPriors:
    """Fill in the defaults for the working response `y`, and convert the user's overrides."""
    alpha = Law("Gamma", (1.0, 1.0))
    if priors.standardize:
        # Either may be as small as the data say, but neither piles up at 0, where every row could
        # be fitted exactly by giving it a cluster of its own.
        sigma_y, sigma_w = Law("Gamma", (4.0, 6.0)), Law("Gamma", (2.0, 2.0))
        spacing = 1.0 if sites is None else sites.spacing
        width = max(-math.log(spacing) / 4, 0.5)
        phi = Law("LogNormal", (math.log(2 * math.sqrt(spacing)), width))
        mu = Law("Normal", (0.0, 2.5 * float(np.sqrt(np.mean(y**2)))))
        # Clusters with all but equal coefficients are no clusters, so this stays away from 0.
        spread = Law("Gamma", (2.0, 0.5), power=-2)
        defaults = WorkingPriors(sigma_y, sigma_w, phi, alpha, mu, spread)
    else:
        sd = Law("Gamma", (1.0, 1.0), power=-2)
        phi, mu = Law("Uniform", (0.0, 10.0)), Law("Normal", (0.0, 1.0))
        defaults = WorkingPriors(sd, sd, phi, alpha, mu, sd)
    units = {"phi": 1.0 if sites is None else sites.extent, "alpha": 1.0}
    overrides = {
        name: law.in_units_of(units.get(name, scaling.y_scale))
        for name, law in priors._overrides().items()
    }
    return replace(defaults, **overrides)
