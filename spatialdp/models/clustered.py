"""The paper's model: regression coefficients that are shared within clusters of sites."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from spatialdp._memory import check_memory
from spatialdp._types import Array, Generator
from spatialdp.errors import InputError, check_choice
from spatialdp.inputs.dataset import Dataset, prepare
from spatialdp.models.base import Regression
from spatialdp.priors.calibration import Calibration
from spatialdp.priors.dirichlet import DirichletProcess
from spatialdp.priors.finite import FiniteMixture
from spatialdp.priors.partition import Clustering, PartitionLaw
from spatialdp.priors.spatial import SpatialClusters
from spatialdp.priors.specification import Priors
from spatialdp.sampling.sweeps import leave_one_out
from spatialdp.sampling.target import State

if TYPE_CHECKING:
    from spatialdp.results.clustered import ClusteredFit

CLUSTERINGS: dict[str, type[Clustering]] = {
    "dp": DirichletProcess,
    "spatial": SpatialClusters,
    "mfm": FiniteMixture,
}


class ClusteredRegression(Regression):
    """Find the groups of places that share regression coefficients.

    For row `i` at site `s`, `y[i] = x[i] @ beta[labels[s]] + w[s] + noise`, where `w` is a
    Gaussian process and the number of distinct labels is unknown (Ma, Xue and Hu 2020).

    Parameters
    ----------
    formula
        Such as `"y ~ x1 + log(x2) + C(g)"`. Every term is clustered, the intercept included;
        `0 +` drops the intercept.
    data
        A GeoDataFrame of points or polygons, or a DataFrame with `coords` or `distance`.
    kernel
        `"exponential"`, `"gaussian"`, `"matern32"`, `"matern52"`, or `"unity"` for an effect
        without spatial correlation.
    priors
        `Priors()` by default, which follow the data's scale; or `Priors.paper()`.
    clustering
        The prior on partitions: `"dp"`, the paper's; `"spatial"`, which lets nearby places share a
        cluster; `"mfm"`; or a `DirichletProcess`, `SpatialClusters` or `FiniteMixture`.
    coords, crs
        Two columns, east then north, and their CRS. `crs="planar"` says they are flat.
    distance
        A matrix of distances between the rows (or the sites), in place of coordinates.
    shared
        Terms that have one coefficient everywhere, such as `"1 + x3"`.
    site
        A column whose equal values mark rows that share a label and a spatial effect.
    missing
        `"raise"`, or `"drop"` to leave out incomplete rows and say so in the summary.
    approximation, neighbors
        `"exact"`; `"vecchia"`, in which each site's effect depends on its `neighbors` nearest
        earlier sites (15, or 30 for a smooth kernel on up to 2,000 sites); or `"auto"`, which is
        exact up to 300 sites.
    """

    _title = "Clustered regression"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        kernel: str = "exponential",
        priors: Priors | None = None,
        clustering: str | Clustering = "dp",
        coords: tuple[str, str] | None = None,
        crs: Any = None,
        distance: Any = None,
        shared: str | None = None,
        site: str | None = None,
        missing: str = "raise",
        approximation: str = "auto",
        neighbors: int | None = None,
    ) -> None:
        if not isinstance(clustering, Clustering):
            check_choice("clustering", clustering, CLUSTERINGS)
            clustering = CLUSTERINGS[clustering]()
        if isinstance(clustering, FiniteMixture) and getattr(priors, "alpha", None) is not None:
            raise InputError(
                "The finite mixture has no alpha. Leave that prior out, and set the number of "
                "clusters that you expect with FiniteMixture(rate=...)."
            )
        self.clustering, self.shared = clustering, shared
        dataset = prepare(
            formula, data, coords=coords, crs=crs, distance=distance, site=site, missing=missing
        )
        self._set_up(dataset, priors, kernel, approximation, neighbors)

    @classmethod
    def _restore(
        cls, data: Dataset, priors: Priors, calibration: Calibration, options: dict[str, Any]
    ) -> Self:
        model = cls.__new__(cls)
        model.clustering, model.shared = options.pop("clustering"), options.pop("shared")
        model._set_up(data, priors, calibration=calibration, **options)
        return model

    def _varying_terms(self) -> Array:
        clustered = ~self._data.design.columns_of(self.shared or "0")
        if not clustered.any():
            raise InputError(
                "shared= names every term, which leaves nothing to cluster. "
                "Share fewer terms, or use SpatialRegression."
            )
        return clustered

    if TYPE_CHECKING:

        def fit(self, *arguments: Any, **options: Any) -> ClusteredFit: ...

    def _prior_names(self) -> list[str]:
        alpha = [] if isinstance(self.clustering, FiniteMixture) else ["alpha"]
        return [*super()._prior_names(), "sigma_beta", *alpha]

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"clustering": self.clustering, "shared": self.shared}

    def _bytes_per_draw(self) -> int:
        return super()._bytes_per_draw() + self._bytes_of_components()

    def _bytes_of_components(self) -> int:
        """Each has coefficients and a weight, in the user's units and as the model's variables."""
        return 16 * self.clustering.max_clusters * (len(self._clustered) + 1)

    def _needs_places(self) -> bool:
        return super()._needs_places() or isinstance(self.clustering, SpatialClusters)

    def _partition(self) -> PartitionLaw:
        task = f"A model with {self.clustering.max_clusters:,} components"
        check_memory(100 * self._bytes_of_components(), task, "Lower max_clusters=; 50 is usual.")
        return self.clustering._law(self._priors, self._located)

    def _coords(self) -> dict[str, Any]:
        terms = np.array(self._data.design.terms)
        shared = {"shared_term": terms[~self._clustered].tolist()} if self.shared else {}
        return super()._coords() | {
            "component": np.arange(self.clustering.max_clusters),
            "clustered_term": terms[self._clustered].tolist(),
            **shared,
        }

    def _declare_mean(self) -> Any:
        law, clustered = self._target.partition, self._clustered
        assert law is not None
        log_weights = law.declare()
        weights = pm.Deterministic("weights", pt.exp(log_weights), dims="component")
        labels = law.declare_labels(weights)
        used = pt.eq(labels[:, None], np.arange(law.size)).any(axis=0)
        pm.Deterministic("n_clusters", used.sum())

        mean, sd = (part[: clustered.sum()] for part in self._target.common_prior)
        mu = pm.Normal("mu_scaled", mean, sd, dims="clustered_term")
        spread = self._priors.sigma_beta.declare("sigma_beta")
        beta = pm.Normal("beta_scaled", mu, spread, dims=("component", "clustered_term"))
        every = pt.dot(beta, np.eye(len(clustered))[clustered])
        if not clustered.all():
            every += pt.dot(self._declare_shared("shared_term"), np.eye(len(clustered))[~clustered])
        pm.Deterministic("beta", self._scaling.coefficients(every), dims=("component", "term"))
        return (self._x * every[labels[pt.constant(self._data.site_of_row)]]).sum(axis=1)

    def _starting_labels(self, chain: int, rng: Generator) -> Array:
        """Chains start in turn from spatial blocks, one cluster, and many or few random ones."""
        sites = self._located
        clusters = min((10, 1, 30, 5)[chain % 4], self.clustering.max_clusters, len(sites))
        if chain % 4:
            return rng.integers(clusters, size=len(sites))
        centres = rng.choice(len(sites), clusters, replace=False)
        return sites.between(np.arange(len(sites))[:, None], centres).argmin(axis=1)

    def _report_coefficients(self, state: State, rng: Generator) -> dict[str, Any]:
        law = self._target.partition
        assert law is not None
        every = np.empty((law.size, len(self._clustered)))
        every[:, self._clustered], every[:, ~self._clustered] = state.beta, state.shared
        return law.report(state.mixing) | {
            "n_clusters": np.count_nonzero(np.bincount(state.labels)),
            "labels": state.labels.astype(np.min_scalar_type(-law.size - 1)),
            "beta": self._scaling.coefficients(every),
            "weights": np.exp(state.mixing.log_weights),
        }

    def _leave_one_out(self, state: State, rng: Generator) -> Array:
        return leave_one_out(self._target, state, rng)
