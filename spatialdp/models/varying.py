"""The rival model whose coefficients change smoothly over the map."""

from typing import Any

import numpy as np
import pandas as pd

from spatialdp._memory import check_memory
from spatialdp._types import Array, Generator
from spatialdp.covariance.choice import dense_bytes
from spatialdp.covariance.kernels import KERNELS, UNITY
from spatialdp.covariance.varying import Varying
from spatialdp.errors import InputError, check_choice
from spatialdp.inputs.dataset import prepare
from spatialdp.inputs.sites import Sites
from spatialdp.models.base import Regression
from spatialdp.priors.coregional import Coregional
from spatialdp.priors.specification import Priors
from spatialdp.sampling.target import State

MOST_ROWS = 2500


class VaryingRegression(Regression):
    """Spatially varying coefficients (Gelfand and others 2003).

    `y[i] = x[i] @ beta(s) + noise`, where `beta(s)` is a Gaussian process with a constant mean and
    covariance `H(phi) ⊗ T`. The posterior has that mean as `beta`, and the surface as `beta_local`.
    The arguments are those of `ClusteredRegression`. It takes at most 2,500 rows.
    """

    _title = "Varying-coefficient regression"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        kernel: str = "exponential",
        priors: Priors | None = None,
        coords: tuple[str, str] | None = None,
        crs: Any = None,
        distance: Any = None,
        site: str | None = None,
        missing: str = "raise",
        approximation: str = "auto",
    ) -> None:
        check_choice("approximation", approximation, ("auto", "exact"))
        dataset = prepare(
            formula, data, coords=coords, crs=crs, distance=distance, site=site, missing=missing
        )
        if len(dataset.index) > MOST_ROWS:
            raise InputError(
                f"VaryingRegression takes at most {MOST_ROWS:,} rows, and these data have "
                f"{len(dataset.index):,}. Fit a sample of them, or use ClusteredRegression or "
                "SpatialRegression, which take large maps."
            )
        self._set_up(dataset, priors, kernel)

    def _varying_terms(self) -> Array:
        return ~super()._varying_terms()

    def _bytes_per_draw(self) -> int:
        return super()._bytes_per_draw() + 8 * self._x.size

    def _clustered_terms(self, varying: Array) -> Array:
        return ~varying

    def _unit_of_row(self) -> Array:
        return np.arange(len(self._y))

    def _covariance(self) -> Varying:
        site_of_row = self._data.site_of_row
        task = f"The covariance of {len(site_of_row):,} rows"
        check_memory(dense_bytes(len(site_of_row)), task, "Fit a sample of them.")
        if self.kernel in KERNELS:
            return Varying(self._located, KERNELS[self.kernel], self._x, site_of_row)
        apart = Sites(1.0, matrix=1 - np.eye(len(self._data.site_names)))
        return Varying(apart, UNITY, self._x, site_of_row)

    def _hyperparameters(self) -> Coregional:
        scalars = super()._hyperparameters()
        laws = {name: law for name, law in scalars.laws.items() if name != "sigma_w"}
        basis = self._scaling.y_scale * self._scaling.basis
        return Coregional(laws, scalars.units, self._priors.sigma_w, basis)

    def _coords(self) -> dict[str, Any]:
        return super()._coords() | {"other_term": list(self._data.design.terms)}

    def _dims(self) -> dict[str, tuple[str, ...]]:
        own = {"beta_local": ("site", "term"), "w_marginal": ("row",)}
        return super()._dims() | own

    def _report_coefficients(self, state: State, rng: Generator) -> dict[str, Any]:
        target = self._target
        assert isinstance(target.covariance, Varying)
        parameters, factor = (
            target.hyperparameters.parameters(state.values),
            target.factor(state.values),
        )
        surface = target.covariance.draw_surface(
            parameters, factor, target.residual(state).sites, rng
        )
        local = self._scaling.coefficients(state.shared + surface)
        return super()._report_coefficients(state, rng) | {"beta_local": local}
