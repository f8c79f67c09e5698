"""The result of fitting any of the models."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from spatialdp._types import Array, Generator
from spatialdp.description import TITLES
from spatialdp.errors import check_choice, check_count, check_probability
from spatialdp.extension import TERM
from spatialdp.inputs.new_rows import NewRows, prepare_new
from spatialdp.inputs.table import as_frame
from spatialdp.results import (
    diagnostics,
    export,
    joint,
    layers,
    pages,
    paper,
    prediction,
    replicas,
    scores,
    summary,
)
from spatialdp.results.causes import failures
from spatialdp.results.cautions import cautions
from spatialdp.results.checks import check, outlier_chances
from spatialdp.results.clusters import GIVEN, NO_TEST
from spatialdp.results.criteria import Conditional, conditional_criteria
from spatialdp.results.estimates import Estimates, statistics
from spatialdp.results.finding.evidence import Partitioned, find
from spatialdp.results.finding.sentences import written
from spatialdp.results.moran import moran
from spatialdp.results.pages import Explorer
from spatialdp.results.paths import plot_paths
from spatialdp.results.places import Places
from spatialdp.results.summary import Sections, Summary
from spatialdp.storage.file import write_fit
from spatialdp.summaries.criteria import log_cpo
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.intervals import STATISTICS


class Fit(Estimates):
    """A fitted model. Every table of rows has the index and order of the data.

    Attributes
    ----------
    model
        The model that was fitted.
    idata
        The draws in the installed ArviZ's container, in the user's units.
    """

    _interrupted_late = False

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}; summary() describes it>"

    def predict(
        self,
        new: pd.DataFrame,
        prob: float = 0.95,
        *,
        crs: Any = None,
        distance: Any = None,
        draws: int = 500,
        kind: str = "observation",
    ) -> pd.DataFrame:
        """The `mean`, `sd`, and equal-tailed `lower` and `upper` of a new observation of each row.

        The spatial effect is kriged, and the cluster is mixed over. A row whose `site` column
        names a fitted site takes that site's cluster and effect. Values are on the scale of the
        formula's response, so those of `log(y) ~ x` are logarithms. Under `time=`, such a row also
        takes what lasts of its site's last error before that time.

        Parameters
        ----------
        new
            The covariates and any weights, exposure or trials, with geometry in any CRS or with
            the fitted `coords`.
        crs
            The CRS of `new`, if it has none. Columns of coordinates default to the fitted one.
        distance
            For a model fitted to distances: new rows × fitted sites.
        draws
            The most posterior draws to use, evenly spaced.
        kind
            `"observation"`, or `"mean"` for its expected value, which has no noise.
        """
        check_probability(prob)
        check_choice("kind", kind, ("observation", "mean"))
        new = as_frame(new, "new")
        rows, chosen = self._new_rows(new, crs, distance, draws)
        return statistics(
            prediction.summarise(self._posterior, rows, chosen, prob, kind), new.index
        )

    def predict_draws(
        self,
        new: pd.DataFrame,
        *,
        crs: Any = None,
        distance: Any = None,
        draws: int = 500,
        random_seed: int | None = None,
    ) -> xr.DataArray:
        """Samples × rows: joint draws of what `predict` describes row by row.

        So they can be summed or compared over rows.
        """
        rows, chosen = self._new_rows(new, crs, distance, draws)
        values = joint.sample(self._posterior, rows, chosen, np.random.default_rng(random_seed))
        return xr.DataArray(values, {"sample": chosen}, ("sample", "row"), name="y")

    def sample_predictive(self, prior_draws: int = 500, random_seed: int | None = None) -> Any:
        """Add `prior`, `prior_predictive` and `posterior_predictive` to `idata`, and return it."""
        check_count("prior_draws", prior_draws, 1)
        rng = np.random.default_rng(random_seed)
        for name, group in replicas.predictive_groups(self._posterior, prior_draws, rng).items():
            self.idata[name] = group
        return self.idata

    def residuals(self) -> pd.Series:
        """The response less the posterior mean of the regression and the spatial effect.

        For counts and yes-or-no outcomes, the deviance residuals at that mean.
        """
        left = self._description.family.residuals(
            self._data.observations, self._conditional.predictor, self._posterior.mean_parameters()
        )
        return pd.Series(left, self._data.index, name="residual")

    def checks(self) -> pd.DataFrame:
        """Checks on the model, each with a `figure`, a `verdict`, a `finding` and a `remedy`.

        The verdict is `"pass"`, `"fail"` or `"untested"`. Any failure can pass for clusters.
        """
        return check(self._posterior, self.residuals().to_numpy())

    def outliers(self) -> pd.Series:
        """Each row's probability that its noise is over three times the noise's scale.

        Use it with `family="t"`: normal noise widens, or gives the row a cluster, to fit it. For
        counts, the noise is the deviance residual.
        """
        return pd.Series(outlier_chances(self._posterior), self._data.index, name="p_outlier")

    def moran(self, neighbors: int = 8) -> pd.Series:
        """Moran's `I` of the residuals, its `expected` value, `z` and two-sided `p_value`.

        A positive `I` is spatial pattern that the model missed. A fitted spatial effect pushes
        it below zero, which is no fault. Each site has its nearest `neighbors`, or those of
        `adjacency=`.
        """
        check_count("neighbors", neighbors, 1)
        return moran(self._data, self.residuals().to_numpy(), neighbors)

    def diagnostics(self) -> pd.DataFrame:
        """`r_hat` and `ess_bulk` for the quantities that do not depend on cluster labels."""
        return self._diagnostics.copy()

    def cpo(self, method: str = "integrated") -> pd.Series:
        """Each row's conditional predictive ordinate: its density given all other rows.

        `"integrated"` integrates out the row's label and spatial effect. `"conditional"` is the
        paper's estimator, which conditions on them, and is optimistic and unstable. Under `time=`,
        the first is given the site's earlier and later rows, and the second the earlier ones.
        """
        return pd.Series(np.exp(self._log_cpo(method)), index=self._data.index, name="cpo")

    def lpml(self, method: str = "integrated") -> float:
        """The sum of the rows' log CPO. Higher is better."""
        return float(self._log_cpo(method).sum())

    def p_d(self) -> float:
        """The effective number of parameters, counting the spatial effect and the labels."""
        return self._conditional.p_d

    def dic(self) -> float:
        """The deviance information criterion: the mean deviance plus `p_d`. Lower is better."""
        return self._conditional.mean_deviance + self._conditional.p_d

    def summary(self, prob: float = 0.95) -> Summary:
        """The main results, which print as text and display as HTML in a notebook."""
        return self._summary_with(None, prob)

    def _summary_with(self, names: Any, prob: float, partition: Any = None) -> Summary:
        heading = f"Coefficients, with {100 * prob:g}% HPD intervals"
        table = summary.with_ratios(self._posterior, self.coefficients(prob))
        sections = summary.briefly(heading, table, self._factors)
        return self._summary(names, self.checks(), [], sections, prob)

    def plot_paths(self, *, ax: Axes | None = None) -> Axes:
        """A panel's response in time: each place's path, and the mean of their fitted values."""
        shown = np.ones(len(self._data.index), dtype=int)
        return plot_paths(self._description, self._conditional.predictor, shown, {1: "All"}, ax)

    def plot_lines(self, term: str | None = None, *, ax: Axes | None = None) -> Axes:
        """The data against one term, by default the first, with the fitted line.

        A continuous response is shown with the other terms at their means.
        """
        fitted = self._conditional.predictor, self.local_coefficients()
        shown = np.ones(len(self._data.index), dtype=int)
        return paper.plot_lines(self._posterior, fitted, shown, {1: "All"}, term, ax)

    def table(
        self, prob: float = 0.95, *, ratios: bool = False, digits: int | None = None
    ) -> pd.DataFrame:
        """Each term's mean and interval as text, ready for `to_latex()`.

        By default, a term is rounded to two figures of its interval's half-width.
        """
        found = self.coefficients(prob, ratios=ratios)
        whole = paper.Column(
            found, np.ones(len(self._data.index), bool), np.zeros(len(found), bool)
        )
        return paper.paper_table(self._posterior, {"All": whole}, self._diagnostics, digits)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        names: Any = None,
        prob: float = 0.95,
        title: str | None = None,
        description: str | None = None,
    ) -> Path:
        """Write the summary, the checks and the map of `explore` to one HTML file, and return it.

        It works offline, and replaces any file at `path`. Your `title` and `description` head it.
        """
        tables, chart = {"Checks": self.checks()}, None
        if self._data.geometry is not None:
            chart = layers.chart_of(self, self._posterior, names, prob)
        text = self._summary_with(names, prob)
        return pages.write_report(path, text, tables, chart, (title, description))

    def explore(self, *, names: Any = None, prob: float = 0.95) -> Explorer:
        """An interactive map for a notebook, with a layer for each result.

        `names` is the column that names the places, or a Series of names on the data's index. By
        default it is that of `site=`, or one that is headed as a name, or else the index. Places of
        one name are told apart by another column.
        """
        return Explorer(layers.chart_of(self, self._posterior, names, prob), self.model.formula)

    def to_geodataframe(self) -> gpd.GeoDataFrame:
        """The model's columns, any names and IDs, and each row's results, with the geometry."""
        return export.layer(self._data.frame, self._by_row(), self._data.geometry)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the model's columns and geometry, to one netCDF file."""
        position = None if self._resumption is None else self._resumption.position
        write_fit(self._description, self.idata, path, position)

    def _by_row(self) -> dict[str, Any]:
        """Every result that has one value a row."""
        tables = {stat: self.local_coefficients(stat) for stat in STATISTICS}
        # The sd of `x` and the mean of `x_sd` would share a name, which the mean keeps.
        keys = [(term, stat) for stat in tables for term in self._data.design.terms]
        wanted = (f"beta_{term}" + (stat != "mean") * f"_{stat}" for term, stat in keys)
        names = dict(zip(keys, export.distinct(wanted), strict=True))
        columns = {
            names[term, stat]: table[term]
            for term in self._data.design.terms
            for stat, table in tables.items()
        }
        if self._description.choices.kernel is not None:
            columns |= {f"w_{stat}": column for stat, column in self.spatial_effect().items()}
        if self._description.has_risk:
            columns |= {f"risk_{stat}": column for stat, column in self.relative_risk().items()}
        if TERM in self._posterior:
            columns[TERM] = pd.Series(self._posterior[TERM].mean(axis=0, dtype=float))
        columns |= {"residual": self.residuals(), "p_outlier": self.outliers()}
        arrays = {name: column.to_numpy() for name, column in columns.items()}
        return arrays | {"log_cpo": self._log_cpo("integrated")}

    def _new_rows(self, new: Any, crs: Any, distance: Any, draws: int) -> tuple[NewRows, Array]:
        check_count("draws", draws, 1)
        new = as_frame(new, "new")
        needs = self._description.needs_places, self._description.on_graph
        rows = prepare_new(self._data, new, crs, distance, *needs)
        prediction.warn_if_far(self._data, rows, new.index)
        prediction.warn_if_not_later(self._data, rows, new.index)
        rows = prediction.with_noise_modes(self._posterior, rows)
        chosen = evenly(self._posterior.draws, draws)
        if (extension := self._description.choices.extension) is not None:
            term = extension.declared().forecast(new, self._posterior.arrays, chosen)
            rows = rows._replace(extension=term)
        return rows, chosen

    def _summary(
        self,
        names: Any,
        checks: pd.DataFrame,
        details: list[str],
        findings: Sections,
        prob: float,
        partitioned: Partitioned | None = None,
    ) -> Summary:
        """A summary round some settings to name, and sections on the coefficients."""
        posterior, table, failed, found = self._posterior, self._diagnostics, failures(checks), None
        if partitioned is not None or self._description.drift is not None:
            tables = self._variation, self.local_coefficients(), failed, table
            found = find(posterior, Places(self._data, self.model.data, names), tables, partitioned)
        if cause := found and found.withheld:
            failed = failed.sort_index(key=lambda names: names != cause.check, kind="stable")
        given = partitioned is not None and partitioned.clusters.name == GIVEN
        sections: Sections = {
            summary.NOT_CONVERGED: summary.unsettled(posterior, table),
            "Finding": [] if found is None else [written(found)],
            "The given partition": [NO_TEST] * given,
            **summary.failed_checks(failed),
            "Warnings": cautions(self._description) + self._problems,
            "Model": summary.describe_model(posterior, details),
            "Terms": self.terms() if self._description.choices.select else [],
            **findings,
            **(
                {}
                if self._description.drift is None
                else summary.of_drift(posterior, self._variation)
            ),
            "Parameters": summary.parameter_table(posterior, table, prob),
            "Fit": [
                f"LPML {self.lpml():,.1f} (the paper's conditional estimator: "
                f"{self.lpml('conditional'):,.1f}); p_D {self.p_d():,.1f}; DIC {self.dic():,.1f}.",
                *summary.describe_sampling(posterior, table),
            ],
        }
        title = f"{TITLES[self._description.choices.kind]}: {self._data.design.formula.text}"
        return Summary(title, {name: body for name, body in sections.items() if len(body)}, found)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.diagnose(self._posterior)

    @cached_property
    def _problems(self) -> list[str]:
        return diagnostics.problems(self._posterior, self._diagnostics)

    @cached_property
    def _conditional(self) -> Conditional:
        return conditional_criteria(self._posterior)

    def _log_cpo(self, method: str) -> Array:
        check_choice("method", method, ("integrated", "conditional"))
        if method == "conditional":
            return self._conditional.log_cpo
        return log_cpo(self._posterior.array("log_likelihood", "y"))


def problems_of(fit: Fit) -> list[str]:
    """What the user must be warned of, each with its remedy."""
    return fit._problems


def note_interruption(fit: Fit) -> None:
    """Record a Ctrl-C that came after the last draw."""
    fit._interrupted_late = True


def was_interrupted(fit: Fit) -> bool:
    """`fit()` keeps its draws on Ctrl-C and returns, so whatever runs fits must ask."""
    return fit._interrupted_late or bool(fit._posterior.attributes.get("interrupted"))


def results_by_row(fit: Fit, **options: Any) -> dict[str, Any]:
    """The columns that `to_geodataframe(**options)` adds to the user's."""
    return fit._by_row(**options)


def held_out_scores(
    fit: Fit, new: pd.DataFrame, y: Array, prob: float, rng: Generator, crs: Any, distance: Any
) -> pd.DataFrame:
    """How well it predicts the responses `y` of new rows."""
    rows, draws = fit._new_rows(new, crs, distance, 500)
    rows = rows._replace(observations=rows.observations._replace(y=y))
    return scores.score(fit._posterior, rows, draws, prob, rng)
