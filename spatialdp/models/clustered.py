"""The paper's model: regression coefficients that are shared within clusters of sites."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from spatialdp.description import Choices
from spatialdp.errors import InputError, check_choice
from spatialdp.inputs.dataset import Arguments
from spatialdp.models.base import Regression
from spatialdp.models.chains import Sampler
from spatialdp.priors.catalogue import CLUSTERINGS
from spatialdp.priors.finite import FiniteMixture
from spatialdp.priors.partition import Clustering
from spatialdp.priors.specification import Priors
from spatialdp.results.clustered import ClusteredFit


class ClusteredRegression(Regression):
    """Find the groups of places that share regression coefficients.

    For row `i` at site `s`, `y[i] = x[i] @ beta[labels[s]] + w[s] + noise`, where `w` is a
    Gaussian process and the number of distinct labels is unknown (Ma, Xue and Hu 2020). By default
    the noise is Student's t and the coefficients also drift, so that neither outliers nor gradients
    pass for clusters. With `priors=Priors.paper()` it is the paper's model exactly.

    Parameters
    ----------
    formula
        Such as `"y ~ x1 + log(x2) + C(g)"`. Every term is clustered, the intercept included;
        `0 +` drops the intercept.
    data
        A GeoDataFrame of points or polygons, or a DataFrame with `coords` or `distance`.
    kernel
        `"exponential"`, `"gaussian"`, `"matern32"`, `"matern52"`, `"unity"` for an effect without
        spatial correlation, or `"car"` for Leroux's on `adjacency`, which is then queen by default.
    priors
        `Priors()` by default, which follow the data's scale; or `Priors.paper()`.
    clustering
        The prior on partitions: `"regions"`, under which clusters are compact; `"dp"`, the paper's;
        `"spatial"`, which learns whether they are compact; `"mfm"`; or a `Regions`,
        `DirichletProcess`, `SpatialClusters` or `FiniteMixture`. Or `Known` regions.
    coords, crs
        Two columns, east then north, and their CRS. `crs="planar"` says they are flat.
    distance
        A matrix of distances between the rows (or the sites), in place of coordinates.
    shared
        Terms that have one coefficient everywhere, such as `"1 + x3"`. Beside a shared intercept,
        the clusters' lines meet at the covariates' means.
    site
        A column whose equal values mark rows that share a label and a spatial effect. By default,
        the rows at one location do.
    missing
        `"raise"`, or `"drop"` to leave out incomplete rows and say so in the summary.
    approximation, neighbors
        `"exact"`; `"vecchia"`, in which each site's effect depends on its `neighbors` nearest
        earlier sites (15, or 30 for a smooth kernel on up to 2,000 sites); or `"auto"`, which is
        exact up to 300 sites, and with `distance`.
    weights
        A column of known precisions: a row's noise variance is `sigma_y² / weight`. For a mean
        over people, that is their number.
    family
        The law of the noise: `"t"`, whose tails are learned and which sets outliers aside; or
        `"gaussian"`, the default of the paper's priors and of the models without clusters. Small
        counts are refused unless a family is named. For counts, `"poisson"` or
        `"negativebinomial"`, in which the regression and `w` make up the log of the rate; for
        yes-or-no outcomes `"bernoulli"`, and for their sums `"binomial"`, in which they make up the
        log odds. These four take an `offset(...)`.
    noise
        Terms of a regression for the log of the noise's scale, such as `"log(population)"`.
    exposure
        For counts, a column that multiplies the rate: the expected cases, people or time.
    trials
        For `"binomial"`, the column with each row's number of trials.
    select
        Whether the data are to say if each term is absent, shared or clustered: see `terms()`.
        Those of `shared` can be only absent or shared.
    keep
        Terms that `select` may not leave out, beside the intercept.
    extend
        A function that takes the rows in use, declares more PyMC variables, and returns a term
        for each row's linear predictor, in the units of the response or of its link.
    drift
        Which coefficients also change gradually in space: `True` for all that are not `shared`, or
        terms such as `"x1 + x2"`. The intercept already does, by `w`, and the scale of continuous
        noise then may too. With clusters it is on by default, unless `select` is.
    time
        With a continuous family, the column of numbers, dates or periods that says when
        each row was seen. A site's errors then follow an autoregression, with correlation `rho`.
    adjacency
        Who neighbours whom: `"queen"` or `"rook"` contiguity of the polygons, or a libpysal `Graph`
        or `W` that is labelled by the data's index or by `site`. Regions, `borders()`, `moran()`
        and `kernel="car"` then follow it. Without locations, that is the default kernel.
    """

    _kind = "clustered"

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
        weights: str | None = None,
        family: str | None = None,
        noise: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        select: bool = False,
        keep: str | None = None,
        extend: Callable[[pd.DataFrame], Any] | None = None,
        drift: bool | str | None = None,
        time: str | None = None,
        adjacency: Any = None,
    ) -> None:
        if not isinstance(clustering, Clustering):
            columns = set(map(str, getattr(data, "columns", ()))) - set(CLUSTERINGS)
            if isinstance(clustering, str) and clustering in columns:
                raise InputError(
                    f"clustering={clustering!r} is a column. To hold those regions fixed, pass "
                    f"Known({clustering!r}); to join them, Regions(units={clustering!r})."
                )
            check_choice("clustering", clustering, CLUSTERINGS)
            clustering = CLUSTERINGS[clustering].choice()
        if isinstance(clustering, FiniteMixture) and getattr(priors, "alpha", None) is not None:
            raise InputError(
                "The finite mixture has no alpha. Leave that prior out, and set the number of "
                "clusters that you expect with FiniteMixture(rate=...)."
            )
        arguments = Arguments(
            coords, crs, distance, site, missing, weights, noise, exposure, trials, time, adjacency
        )
        plain = self._is_the_papers(priors)
        choices = Choices(
            self._kind,
            priors or Priors(),
            kernel,
            clustering,
            shared,
            approximation,
            neighbors,
            family or ("gaussian" if plain else "t"),
            select,
            keep,
            drift=not (plain or select) if drift is None else drift,
        )
        self._declare(formula, data, arguments, choices, extend, family is not None)

    @staticmethod
    def _is_the_papers(priors: Priors | None) -> bool:
        """Whether `family` and `drift` default to the paper's too."""
        return isinstance(priors, Priors) and not priors.standardize

    def _adopt(self, sampler: Sampler) -> None:
        super()._adopt(sampler)
        choices = sampler.description.choices
        self.clustering, self.shared = choices.clustering, choices.shared

    if TYPE_CHECKING:

        def fit(self, *arguments: Any, **options: Any) -> ClusteredFit: ...
