"""A base measure whose common coefficients have a prior that is not normal.

Every update needs them normal. So the user's prior is on their `centre`, round which they are
normal with next to no spread. On the working scale, with `sd` that of a normal like that prior,

    (mu, shared) = centre + sd gap / 10,000,        gap ~ N(0, I).

The usual updates therefore hold them all but still, and `move_centres` in the sampler moves them.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Point
from spatialdp.priors.base_measure import Coefficients
from spatialdp.priors.calibration import Calibration
from spatialdp.priors.densities import log_density_by_table
from spatialdp.priors.normal_base import NormalBase
from spatialdp.priors.tabulated import TabulatedPrior

_BLUR = 1e-4
_KEY = "centre_scaled"
"""The centre, in the user's units and order of terms."""


class CentredBase(NormalBase):
    """Its `mu_scaled` and `shared_scaled` are the gaps, and its `common_mean` the centre."""

    def __init__(
        self, calibration: Calibration, clustered: Array, components: int, prior: TabulatedPrior
    ) -> None:
        super().__init__(calibration.priors, clustered, components)
        scaling, self._centre_prior = calibration.scaling, prior
        self._offset, self._basis = scaling.offset, scaling.y_scale * scaling.basis[:, self.order]
        self._inverse = np.linalg.inv(self._basis)

    def log_prior(self, centre: Array) -> float:
        """That of a centre on the working scale, up to a constant."""
        prior, values = self._centre_prior.compiled, self._offset + self._basis @ centre
        return sum(log_density_by_table(prior, value)[0] for value in values)

    def declare(self) -> tuple[Any, Any]:
        self._centre_prior.declare("centre", dims="term")
        return super().declare()

    def _declare_common(self, name: str, terms: slice, dims: str) -> Any:
        centre = pt.dot(self._inverse[terms], pm.modelcontext(None)[_KEY] - self._offset)
        return centre + _BLUR * self.sd[terms] * pm.Normal(name, dims=dims)

    def read(self, point: Point) -> Coefficients:
        beta, shared, base, _ = super().read(point)
        centre, sd = self._inverse @ (point[_KEY] - self._offset), _BLUR * self.sd
        mu, shared = np.split(centre + sd * np.append(base.mu, shared), [len(base.mu)])
        base = base._replace(mu=mu, common_mean=centre, common_precision=sd**-2)
        return Coefficients(beta, shared, base)

    def write(self, coefficients: Coefficients) -> Point:
        """It also takes a start, which has the normal prior: its centre is then put beside it."""
        beta, shared, base, _ = coefficients
        common = np.append(base.mu, shared)
        gaps = (common - base.common_mean) * np.sqrt(base.common_precision)
        mu, shared = np.split(gaps, [len(base.mu)])
        centre = self._offset + self._basis @ (common - _BLUR * self.sd * gaps)
        return super().write(Coefficients(beta, shared, base._replace(mu=mu))) | {_KEY: centre}
