"""A fit's coefficients, spatial effect and risks, as tables and as pictures."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from spatialdp._types import Array
from spatialdp.description import Description
from spatialdp.errors import check_choice, check_count, check_probability
from spatialdp.inputs.placement import place_of_row
from spatialdp.plots import charts, maps
from spatialdp.plots.shapes import drawable
from spatialdp.results import replicas, risk
from spatialdp.results.posterior import Posterior
from spatialdp.results.resumable import Resumable, Resumption
from spatialdp.results.terms import sign_chances, term_table, wide_factors
from spatialdp.results.variation import variation
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.intervals import STATISTICS, describe


class Estimates(Resumable):
    """The part of a `Fit` that describes the posterior of the regression."""

    def __init__(self, model: Any, idata: Any, resumption: Resumption | None = None) -> None:
        super().__init__(model, idata, resumption)
        self._description: Description = model.description
        self._posterior, self._data = Posterior(self._description, idata), self._description.data
        self._local: dict[float, Array] = {}

    def coefficients(self, prob: float = 0.95, *, ratios: bool = False) -> pd.DataFrame:
        """Each term's `mean`, `sd`, and the `lower` and `upper` ends of its HPD interval.

        With `ratios`, they are of its exponential: a rate ratio or an odds ratio. The interval is
        then the exponential of the coefficient's.
        """
        values = self._describe(self._posterior["beta"].T, prob, ratios)
        return statistics(values, pd.Index(self._data.design.terms, name="term"))

    def local_coefficients(self, stat: str = "mean", prob: float = 0.95) -> pd.DataFrame:
        """A statistic of each row's coefficients: `"mean"`, `"sd"`, `"lower"` or `"upper"`.

        They include any drift.
        """
        check_choice("stat", stat, STATISTICS)
        posterior, data = self._posterior, self._data
        if prob not in self._local:
            self._local[prob] = posterior.by_site(partial(describe, prob=prob))
        values = self._local[prob][data.site_of_row, :, STATISTICS.index(stat)]
        return pd.DataFrame(values, index=data.index, columns=list(data.design.terms))

    def variation(self) -> pd.DataFrame:
        """How much each coefficient varies over the sites, as sds in its own units, and how.

        `across_borders` is between clusters, `by_drift` gradual, and `by_site` too fine to be
        called gradual. `distance` is the drift's range, in the units of `phi`. `p_drift` is the
        probability that it moves the fitted values by over 5% of what least squares leaves. The
        intercept is taken at the covariates' means, and its drift is the spatial effect.
        """
        return self._variation.copy()

    @cached_property
    def _variation(self) -> pd.DataFrame:
        return variation(self._posterior)

    def terms(self) -> pd.DataFrame:
        """For a fit with `select=True`, each term's probability that it matters and that it varies.

        `p_matters` is that of being shared or clustered, and `p_varies` that of differing between
        two or more clusters. For the intercept, that is at the covariates' means.
        """
        return term_table(self._posterior)

    def spatial_effect(self, prob: float = 0.95) -> pd.DataFrame:
        """The `mean`, `sd`, `lower` and `upper` of the spatial effect at each row."""
        posterior, index = self._posterior, self._data.index
        parts = [describe(posterior.effect(rows).T, prob) for rows in posterior.blocks(len(index))]
        return statistics(np.concatenate(parts), index)

    def spatial_effect_draws(
        self, draws: int = 1000, random_seed: int | None = None
    ) -> xr.DataArray:
        """Joint draws of the spatial effect at all rows, for at most `draws` posterior draws.

        The coordinate `sample` says which, counting through the chains one after another.
        """
        check_count("draws", draws, 1)
        chosen = evenly(self._posterior.draws, draws)
        values = replicas.effect_draws(self._posterior, chosen, np.random.default_rng(random_seed))
        return xr.DataArray(values, {"sample": chosen}, ("sample", "row"), name="w")

    def relative_risk(
        self,
        threshold: float = 1.0,
        prob: float = 0.95,
        *,
        reference: float | None = None,
        by_site: bool = False,
    ) -> pd.DataFrame:
        """Each row's fitted rate or chance over the `reference`, which by default is all rows'.

        The columns are its `mean`, `sd`, `lower` and `upper`, and `p_exceeds`: the probability that
        it is above the `threshold`. If the exposure is the cases expected at some standard's
        rates, `reference=1` gives the risk relative to that standard. With `by_site`, each site's
        rows are pooled in every draw, and the table has a line for each site.
        """
        data, pooled = self._data, by_site and (self._data.site is not None or self._data.is_panel)
        group, index = (data.site_of_row, data.site_labels) if pooled else (None, data.index)
        values = risk.relative_risk(self._posterior, threshold, prob, reference, group)
        return pd.DataFrame(values, index, [*STATISTICS, "p_exceeds"])

    def plot_coefficients(self, prob: float = 0.95, *, ax: Any = None, ratios: bool = False) -> Any:
        """Each term's intervals: an array of Axes, one a term, or the single Axes given."""
        table = self.coefficients(prob, ratios=ratios)
        return charts.plot_coefficients(table, prob, ax, self._factors, ratio=self._ratio(ratios))

    def plot_local_coefficients(
        self,
        term: str | None = None,
        stat: str = "mean",
        *,
        ax: Any = None,
        fade: float | None = None,
    ) -> Any:
        """Map a statistic of one term's coefficient, or of every term's on an array of Axes.

        Given a single Axes and no term, it maps the first term after the intercept. With
        `fade=0.95`, places where its sign is less than 95% sure are hatched or hollow.
        """
        table = self.local_coefficients(stat)
        unsure = None if fade is None else self._unsure(fade)
        doubt = maps.Doubt(self.local_coefficients("sd"), unsure, fade)
        if term is None and isinstance(ax, Axes):
            term = table.columns[min(int(self._data.design.intercept == 0), table.shape[1] - 1)]
        if term is None:
            table = table.drop(columns=[name for own in self._factors.values() for name in own])
            return maps.plot_columns(self._data.geometry, table, stat, ax, doubt)
        check_choice("term", term, list(table.columns))
        return maps.plot_values(
            self._data.geometry, table[term], f"Coefficient of {term}", stat, ax, doubt
        )

    def plot_terms(self, *, ax: Axes | None = None) -> Axes:
        """Each term's probability of being clustered, shared and absent."""
        return charts.plot_terms(self.terms(), ax)

    def plot_spatial_effect(self, stat: str = "mean", *, ax: Axes | None = None) -> Axes:
        """Map a statistic of the spatial effect."""
        check_choice("stat", stat, STATISTICS)
        title = f"Spatial effect on {self._data.design.response}"
        return maps.plot_values(self._data.geometry, self.spatial_effect()[stat], title, stat, ax)

    def plot_relative_risk(
        self, stat: str = "mean", *, reference: float | None = None, ax: Axes | None = None
    ) -> Axes:
        """Map the `"mean"`, `"lower"` or `"upper"` of `relative_risk()`."""
        check_choice("stat", stat, ("mean", "lower", "upper"))
        table, label = self._risk_of_places(1.0, reference), maps.stat_label(stat)
        values, relative_sd = table[stat], (table["sd"] / table["mean"]).median()
        title = f"Relative risk of {self._data.design.response}"
        return maps.plot_risk(self._data.geometry, values, relative_sd, title, label, ax)

    def plot_exceedance(
        self, threshold: float = 1.0, *, reference: float | None = None, ax: Axes | None = None
    ) -> Axes:
        """Map the probability that the relative risk is above a threshold."""
        chances = self._risk_of_places(threshold, reference)["p_exceeds"]
        title = f"Is the relative risk of {self._data.design.response} above {threshold:g}?"
        return maps.plot_chances(self._data.geometry, chances, title, ax)

    def _risk_of_places(self, threshold: float, reference: float | None) -> pd.DataFrame:
        """Each row has that of all the rows which share its site and its shape."""
        place = place_of_row(
            np.asarray(drawable(self._data.geometry).array), self._data.site_of_row
        )
        values = risk.relative_risk(self._posterior, threshold, 0.95, reference, place)
        return pd.DataFrame(values[place], columns=[*STATISTICS, "p_exceeds"])

    @cached_property
    def _factors(self) -> dict[str, list[str]]:
        return wide_factors(self._posterior)

    def _unsure(self, level: float) -> pd.DataFrame:
        """Rows × terms: whether the coefficient's likelier sign has less than this probability."""
        check_probability(level, "fade")
        data, chances = self._data, self._posterior.by_site(sign_chances)
        return pd.DataFrame(chances[data.site_of_row] < level, columns=list(data.design.terms))

    def _ratio(self, ratios: bool) -> str:
        """What the exponential of a coefficient is called, if it is asked for."""
        return risk.link_family(self._posterior, "ratios=True").ratio if ratios else ""

    def _describe(self, draws: Array, prob: float, ratios: bool) -> Array:
        values = describe(draws, prob)
        if self._ratio(ratios):
            moments = describe(np.exp(np.minimum(draws, 300)), prob)[..., :2]
            values = np.concatenate([moments, np.exp(np.minimum(values[..., 2:], 300))], axis=-1)
        return values


def statistics(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index=index, columns=list(STATISTICS))
