"""The result of a clustered regression."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spatialdp import thresholds
from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.errors import InputError, check_choice, check_count, check_probability
from spatialdp.inputs.placement import first_rows
from spatialdp.plots import charts, maps
from spatialdp.plots.borders import plot_borders
from spatialdp.plots.interactive import Chart
from spatialdp.results import export, layers, pages, paper
from spatialdp.results.borders import Borders, border_table, find_borders
from spatialdp.results.candidates import NO_SEARCH, NoSearch, Weighed
from spatialdp.results.checks import check
from spatialdp.results.cluster_summary import (
    coefficient_sections,
    number_of_clusters,
    regions_weighed,
    supported_first,
)
from spatialdp.results.clusters import CredibleBall, Partitions
from spatialdp.results.contrasts import contrast_table
from spatialdp.results.finding.evidence import Partitioned
from spatialdp.results.fit import Fit
from spatialdp.results.pages import Explorer
from spatialdp.results.paths import plot_paths
from spatialdp.results.resumable import Resumption
from spatialdp.results.summary import Sections, Summary
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.intervals import STATISTICS
from spatialdp.summaries.partitions import similarity

Partition: TypeAlias = str | pd.Series
_MOST_CONTRASTS = 60


class ClusteredFit(Fit):
    """A `Fit` with clusters. Nothing that it reports depends on the sampler's labels.

    Where a method takes `partition=`, that is `"dahl"`, `"binder"`, `"vi"` or a result of
    `partition()`.
    """

    def __init__(self, model: Any, idata: Any, resumption: Resumption | None = None) -> None:
        super().__init__(model, idata, resumption)
        self._partitions = Partitions(self._posterior)

    def partition(self, method: str = "dahl", max_clusters: int | None = None) -> pd.Series:
        """Each row's cluster, numbered 1, 2, ... by falling size.

        Parameters
        ----------
        method
            `"dahl"` is the draw that best represents all draws. `"binder"` searches beyond the
            draws for the least expected number of misplaced pairs, and leaves doubtful sites on
            their own. `"vi"` searches for the least expected variation of information, and gives
            the fewest clusters.
        max_clusters
            A cap on the clusters that a search may use.
        """
        clusters = self._partitions.find(method, max_clusters).by_row + 1
        return pd.Series(clusters, index=self._data.index, name="cluster")

    def credible_ball(
        self, method: str = "vi", prob: float = 0.95, max_clusters: int | None = None
    ) -> CredibleBall:
        """How far from a partition the draws range (Wade and Ghahramani 2018)."""
        check_probability(prob)
        return self._partitions.credible_ball(method, prob, max_clusters)

    def similarity(self, rows: Any = None) -> pd.DataFrame:
        """The probability that each pair of rows is in the same cluster.

        `rows` selects some of them, as it would in `data.loc[rows]`: labels, a mask or a slice.
        """
        positions = pd.Series(np.arange(len(self._data.index)), index=self._data.index)
        if rows is not None:
            try:
                positions = positions.loc[[rows] if np.isscalar(rows) else rows]
            except (KeyError, IndexError, TypeError, pd.errors.IndexingError) as error:
                raise InputError(f"rows= must select from the data's index: {error}") from None
        task = f"The similarity matrix of {len(positions):,} rows"
        check_memory(
            16 * len(positions) ** 2, task, "Select fewer with rows=, or use membership()."
        )
        index = positions.index
        return pd.DataFrame(self._similarity(positions.to_numpy()), index, index, copy=False)

    def membership(self, *, partition: Partition = "dahl") -> pd.DataFrame:
        """Each row's probability of belonging to each reported cluster. Rows sum to 1."""
        clusters = self._partitions.resolve(partition)
        shares = clusters.matching.membership[self._data.site_of_row]
        return pd.DataFrame(shares, index=self._data.index, columns=clusters.numbers)

    def clusters(self, *, partition: Partition = "dahl") -> pd.DataFrame:
        """Each reported cluster's `size` in rows, and how far to believe it.

        `certainty` is its rows' mean probability of belonging to it. `presence` is the share of
        draws that have much the same cluster: of the sites in either, over half are in both.
        A cluster is `supported` if that share is at least 0.9, and if the rows that are 80% sure to
        belong to it outnumber the clustered terms by at least four. Under `time=` or a drift, they
        must be of two sites or more. `places` counts its sites under `site=`, or its `units`.
        `Known` regions are assumed, so they have none of those figures. `region` has their names.
        """
        clusters = self._partitions.resolve(partition)
        size = np.bincount(clusters.by_row)
        certainty = np.bincount(clusters.by_row, clusters.certainty) / size
        columns: dict[str, Any] = {
            "size": size,
            "certainty": certainty,
            "presence": clusters.matching.presence,
        }
        columns["supported"] = clusters.supported
        if self._data.site is not None or self._data.has_places:
            columns["places"] = np.bincount(clusters.by_row[first_rows(self._data.place_of_row)])
        if clusters.regions is not None:
            columns |= {
                "certainty": np.nan,
                "presence": np.nan,
                "region": clusters.regions.to_numpy(),
            }
            columns["supported"] = pd.array([pd.NA] * len(size), "boolean")
        return pd.DataFrame(columns, index=clusters.numbers)

    def checks(self, *, partition: Partition = "dahl") -> pd.DataFrame:
        """Checks on the model, each with a `figure`, a `verdict`, a `finding` and a `remedy`.

        The residuals are those of the supported clusters, as the others may be absorbing a fault.
        """
        return check(
            self._posterior, self.residuals().to_numpy(), self._partitions.resolve(partition)
        )

    def borders(self) -> pd.DataFrame:
        """For each (`place`, `neighbor`), the probability `p_border` that their clusters differ.

        Each `jump_` column is the neighbour's coefficient less the place's, without any drift, in
        the draws that have that border; or 0 if none has. Areas are neighbours if they share an
        edge, and points if no other lies in the circle of which they are a diameter; or else as
        `adjacency=` has it. Under `units=`, the places are the units. The borders of `Known`
        regions are marked as `given`.
        """
        return border_table(self._posterior, self._borders)

    def candidates(self) -> pd.DataFrame:
        """The regions that the search for borders weighed, best first, whether kept or not.

        `size` is in rows, and `rows` has their index labels. `log_odds`, with its `error`, is
        against the search's best map without the region. `presence` is the share of draws with much
        the same region. Each `jump_` column is its coefficient less that around it; the intercept's
        is at the covariates' means.
        """
        return self._searched().table.copy()

    def detectable(self) -> pd.DataFrame:
        """Terms × shares of the sites: the least jump that would be found four times in five.

        It is in a compact region of that size, and in that term alone. A slope
        turns about its covariate's mean, and the intercept's jump is the level's
        there. A shared term has NaN, as has a share that is too few sites or that no union of units
        comes near. A smaller jump can be tested with `Known`, if its border is named in advance.
        """
        return self._searched().detectable.copy()

    def plot_borders(self, *, near_misses: int = 3, ax: Axes | None = None) -> Axes:
        """Map the borders between neighbouring places. The likelier are darker and wider.

        So many of the `candidates` that are neither sure nor hopeless are outlined too.
        """
        check_count("near_misses", near_misses, 0)
        title, misses = f"Borders in the regression of {self._data.design.response}", {}
        if (weighed := self._weighed) is not None:
            for k, odds in weighed.near_misses["log_odds"].iloc[:near_misses].items():
                misses[f"Candidate {k}, log odds {round(odds)}"] = weighed.members[k - 1]
        places, given = (self._data.geometry, self._data.site_of_row), self._description.known
        return plot_borders(*places, self._borders, given is not None, misses, title, ax)

    def _searched(self) -> Weighed:
        if self._weighed is None:
            raise NoSearch(NO_SEARCH)
        return self._weighed

    @cached_property
    def _weighed(self) -> Weighed | None:
        survey = None if self._resumption is None else self._resumption.position.survey
        return None if survey is None else Weighed(self._posterior, survey)

    @cached_property
    def _borders(self) -> Borders:
        return find_borders(self._posterior)

    def cluster_count(self) -> pd.Series:
        """The posterior probability of each number of clusters."""
        counts = pd.Series(self._posterior["n_clusters"], name="n_clusters")
        return counts.value_counts(normalize=True).sort_index().rename("probability")

    def coefficients(
        self, prob: float = 0.95, *, partition: Partition = "dahl", ratios: bool = False
    ) -> pd.DataFrame:
        """For each (cluster, term), the `mean`, `sd`, and `lower` and `upper` HPD ends.

        With a drift, a cluster's coefficient is the mean of its places' own. Without one, it is
        that of the component that matches it best in each draw.
        With `ratios`, they are shown as rate ratios or odds ratios.
        """
        clusters = self._partitions.resolve(partition)
        values = self._describe(clusters.coefficients.transpose(1, 2, 0), prob, ratios)
        values = values.reshape(-1, len(STATISTICS))
        terms = pd.Index(self._data.design.terms, name="term")
        index = pd.MultiIndex.from_product([clusters.numbers, terms])
        return pd.DataFrame(values, index=index, columns=list(STATISTICS))

    def contrasts(self, prob: float = 0.95, *, partition: Partition = "dahl") -> pd.DataFrame:
        """For each (`cluster`, `minus`, `term`), the first cluster's coefficient less the second's.

        The columns are its `mean`, `sd`, and HPD `lower` and `upper`; `p_sign`, the probability of
        its likelier sign; and whether both clusters are `supported`. With a drift, they are of the
        jump at their border wherever `is_jump`: the two must touch, and the term must drift.
        `difference` is always that of their `coefficients()`. `Known` regions are named in `region`
        and `minus_region`.
        """
        check_probability(prob)
        clusters = self._partitions.resolve(partition)
        touching = clusters.touching(self._borders.pairs)
        return contrast_table(self._posterior, clusters, touching, prob)

    def summary(self, prob: float = 0.95, *, partition: Partition = "dahl") -> Summary:
        """The main results, which print as text and display as HTML in a notebook."""
        return self._summary_with(None, prob, partition)

    def _summary_with(self, names: Any, prob: float, partition: Any = None) -> Summary:
        clusters, choices = self._partitions.resolve(partition), self._description.choices
        coefficients = self.coefficients(prob, partition=partition)
        findings: Sections = {
            **number_of_clusters(self._posterior, clusters, self.cluster_count()),
            f"Clusters ({clusters.name})": supported_first(self.clusters(partition=partition)),
            **coefficient_sections(self._posterior, clusters, coefficients, prob),
            **regions_weighed(self._weighed),
        }
        shared = [f"shared terms {choices.shared}"] if choices.shared else []
        partitioned = Partitioned(clusters, self._partitions, self._borders, self._weighed)
        checks, details = self.checks(partition=partition), [repr(choices.clustering), *shared]
        return self._summary(names, checks, details, findings, prob, partitioned)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        names: Any = None,
        prob: float = 0.95,
        partition: Partition = "dahl",
        title: str | None = None,
        description: str | None = None,
    ) -> Path:
        """Write the finding, the checks, the tables and the map of `explore` to one HTML file."""
        tables, chart = {"Checks": self.checks(partition=partition)}, None
        if self._data.geometry is not None:
            chart = self._chart(names, prob, partition)
        contrasts = self.contrasts(prob, partition=partition)
        contrasts, kind = contrasts[contrasts.pop("supported").fillna(True)], "supported clusters"
        if "region" in contrasts:
            contrasts = contrasts.reset_index().set_index(["region", "minus_region", "term"])
            contrasts, kind = contrasts.drop(columns=["cluster", "minus"]), "the given regions"
        if 0 < len(contrasts) <= _MOST_CONTRASTS:
            tables[f"Differences between {kind}"] = contrasts
        summary = self._summary_with(names, prob, partition)
        return pages.write_report(path, summary, tables, chart, (title, description))

    def explore(
        self, *, names: Any = None, prob: float = 0.95, partition: Partition = "dahl"
    ) -> Explorer:
        """An interactive map for a notebook, of the clusters and of every other result.

        `names` is the column that names the places, or a Series of names on the data's index.
        """
        return Explorer(self._chart(names, prob, partition), self.model.formula)

    def to_geodataframe(self, *, partition: Partition = "dahl") -> gpd.GeoDataFrame:
        """The model's columns, any names and IDs, and each row's results, with the geometry."""
        return export.layer(self._data.frame, self._by_row(partition), self._data.geometry)

    def plot_clusters(
        self, *, partition: Partition = "dahl", ax: Axes | None = None, show: str = "supported"
    ) -> Axes:
        """Map the clusters. Places whose cluster is less sure are paler.

        Clusters that are not supported are gathered in grey, unless `show="all"`.
        """
        check_choice("show", show, ("supported", "all"))
        clusters, response = self._partitions.resolve(partition), self._data.design.response
        shown = (clusters.by_row + 1) * (clusters.supported[clusters.by_row] | (show == "all"))
        title = f"Clusters in the regression of {response}"
        title += "" if shown.any() else ":\nnone is supported"
        data = self._data
        count = data.count_places if data.has_places else lambda rows: f"{rows.sum():,}"
        names = {k: f"{clusters.titles[k]} ({count(shown == k)})" for k in np.unique(shown)}
        ax = maps.plot_clusters(data.geometry, shown, clusters.certainty, names, title, ax)
        return ax if data.units is None else maps.outline(data.geometry, data.place_of_row, ax)

    def plot_paths(self, *, partition: Partition = "dahl", ax: Axes | None = None) -> Axes:
        """A panel's response in time: each supported cluster's path, with its places behind it."""
        clusters = self._partitions.resolve(partition)
        shown = clusters.shown
        return plot_paths(
            self._description, self._conditional.predictor, shown, clusters.titles, ax
        )

    def plot_lines(
        self, term: str | None = None, *, partition: Partition = "dahl", ax: Axes | None = None
    ) -> Axes:
        """The data against one term, by default the first, with each supported cluster's line.

        Under a drift, its slope is the mean of its places' own. A continuous response is shown with
        the other terms at their means.
        """
        clusters, local = self._partitions.resolve(partition), self.local_coefficients()
        if self._description.drift is None:
            local.iloc[:] = clusters.coefficients.mean(axis=0)[clusters.by_row]
        fitted = self._conditional.predictor, local
        return paper.plot_lines(self._posterior, fitted, clusters.shown, clusters.titles, term, ax)

    def table(
        self,
        prob: float = 0.95,
        *,
        partition: Partition = "dahl",
        ratios: bool = False,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Terms × supported clusters: means and intervals as text, ready for `to_latex()`.

        If none is supported it has them all, and says so. By default, a term is rounded to two
        figures of its narrowest interval's half-width. A star marks a coefficient that its
        cluster's own rows do not determine.
        """
        clusters = self._partitions.resolve(partition)
        found = self.coefficients(prob, partition=partition, ratios=ratios)
        doubt = "" if clusters.supported.any() else " (not supported)"
        free = clusters.unidentified(self._posterior.clustered)
        columns = {
            clusters.titles[k] + doubt: paper.Column(
                found.loc[k], clusters.by_row == k - 1, free[k - 1]
            )
            for k in clusters.numbers[clusters.supported | bool(doubt)]
        }
        return paper.paper_table(self._posterior, columns, self._diagnostics, digits)

    def plot_coefficients(
        self,
        prob: float = 0.95,
        *,
        partition: Partition = "dahl",
        ax: Any = None,
        ratios: bool = False,
    ) -> Any:
        """Each cluster's intervals, grey unless supported: an Axes a term, or the one given.

        A shared term is drawn once, in black.
        """
        table = self.coefficients(prob, partition=partition, ratios=ratios)
        clusters = self._partitions.resolve(partition)
        grey = set(clusters.numbers[~clusters.supported])
        shared = set(np.array(self._data.design.terms)[~self._posterior.varying])
        return charts.plot_coefficients(
            table, prob, ax, self._factors, shared, grey, self._ratio(ratios)
        )

    def plot_similarity(self, *, partition: Partition = "dahl", ax: Axes | None = None) -> Axes:
        """The similarity matrix in cluster order, of at most 600 evenly spread rows."""
        clusters = self._partitions.resolve(partition)
        cluster = clusters.by_row + 1
        order = np.lexsort((-clusters.certainty, cluster))
        shown = order[evenly(len(order), thresholds.SIMILARITY_ROWS)]
        return charts.plot_similarity(self._similarity(shown), cluster[shown], len(order), ax)

    def plot_cluster_count(self, *, ax: Axes | None = None) -> Axes:
        """The posterior probability of each number of clusters."""
        return charts.plot_cluster_count(self.cluster_count(), ax)

    def _by_row(self, partition: Partition = "dahl") -> dict[str, Any]:
        clusters, membership = (
            self._partitions.resolve(partition),
            self.membership(partition=partition),
        )
        if clusters.regions is not None:
            named = {
                "cluster": clusters.by_row + 1,
                "region": clusters.regions[clusters.by_row].array,
            }
            return named | super()._by_row()
        own = {"cluster": clusters.by_row + 1, "certainty": clusters.certainty}
        own["supported"] = 1 * clusters.supported[clusters.by_row]  # Every result is a number.
        shares = {f"p_cluster_{k}": column.to_numpy() for k, column in membership.items()}
        return own | super()._by_row() | shares

    def _chart(self, names: Any, prob: float, partition: Partition) -> Chart:
        borders = None if self._description.scattered else self._borders
        clusters = self._partitions.resolve(partition)
        return layers.chart_of(self, self._posterior, names, prob, clusters, borders)

    def _similarity(self, rows: Array) -> Array:
        return similarity(self._posterior["labels"][:, self._data.site_of_row[rows]])


def fit_of(model: Any, idata: Any, resumption: Resumption | None = None) -> Fit:
    """The kind of `Fit` that suits a model."""
    return (ClusteredFit if model.description.components else Fit)(model, idata, resumption)
