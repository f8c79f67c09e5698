"""The result of a clustered regression."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import check_choice, listing
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.results.fit import Fit
from spatialdp.summaries import partitions
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.intervals import STATISTICS, describe
from spatialdp.summaries.matching import Matching, match

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ClusteredFit(Fit):
    """A `Fit` with clusters, numbered 1, 2, ... by falling size. None of it depends on labels."""

    model: ClusteredRegression

    def __init__(self, model: Any, idata: Any) -> None:
        super().__init__(model, idata)
        self._partitions: dict[str, Array] = {}
        self._matchings: dict[str, Matching] = {}

    def partition(self, method: str = "dahl") -> pd.Series:
        """Each row's cluster in the draw that best represents all draws (Dahl 2006)."""
        clusters = self._partition(method)[self._data.site_of_row] + 1
        return pd.Series(clusters, index=self._data.index, name="cluster")

    def similarity(self) -> pd.DataFrame:
        """The probability that each pair of rows is in the same cluster."""
        matrix = self._similarity(np.arange(len(self._data.index)))
        return pd.DataFrame(matrix, index=self._data.index, columns=self._data.index)

    def membership(self, *, method: str = "dahl") -> pd.DataFrame:
        """Each row's probability of belonging to each reported cluster. Rows sum to 1."""
        shares = self._matching(method).membership[self._data.site_of_row]
        return pd.DataFrame(shares, index=self._data.index, columns=self._numbers(method))

    def clusters(self, *, method: str = "dahl") -> pd.DataFrame:
        """Each reported cluster's `size` in rows, and how far to believe it.

        `certainty` is its rows' mean probability of belonging to it. `presence` is the share of
        draws in which it is a cluster of its own, and not part of another.
        """
        cluster = self.partition(method).to_numpy() - 1
        size = np.bincount(cluster)
        certainty = np.bincount(cluster, self._certainty(method)) / size
        columns = {
            "size": size,
            "certainty": certainty,
            "presence": self._matching(method).presence,
        }
        return pd.DataFrame(columns, index=self._numbers(method))

    def cluster_count(self) -> pd.Series:
        """The posterior probability of each number of clusters."""
        counts = pd.Series(self._posterior["n_clusters"], name="n_clusters")
        return counts.value_counts(normalize=True).sort_index().rename("probability")

    def coefficients(self, prob: float = 0.95, *, method: str = "dahl") -> pd.DataFrame:
        """For each (cluster, term), the `mean`, `sd`, and `lower` and `upper` HPD ends.

        In each draw, a cluster takes the coefficients of the component that matches it best.
        """
        beta = self._posterior["beta"]
        matched = beta[np.arange(len(beta))[:, None], self._matching(method).component]
        values = describe(matched.transpose(1, 2, 0), prob).reshape(-1, len(STATISTICS))
        terms = pd.Index(self._data.design.terms, name="term")
        index = pd.MultiIndex.from_product([self._numbers(method), terms])
        return pd.DataFrame(values, index=index, columns=list(STATISTICS))

    def plot_clusters(self, *, method: str = "dahl", ax: "Axes | None" = None) -> "Axes":
        """Map the clusters. Places whose cluster is less sure are paler."""
        from spatialdp.plots.maps import plot_clusters

        return plot_clusters(self, method, ax)

    def plot_coefficients(self, prob: float = 0.95, *, method: str = "dahl", ax: Any = None) -> Any:
        """Each cluster's intervals: an array of Axes, one a term, or the single Axes given."""
        from spatialdp.plots.charts import plot_coefficients

        return plot_coefficients(self.coefficients(prob, method=method), prob, ax)

    def plot_similarity(self, *, method: str = "dahl", ax: "Axes | None" = None) -> "Axes":
        """The similarity matrix in cluster order, of at most 600 evenly spread rows."""
        from spatialdp.plots.charts import plot_similarity

        return plot_similarity(self, method, ax)

    def plot_cluster_count(self, *, ax: "Axes | None" = None) -> "Axes":
        """The posterior probability of each number of clusters."""
        from spatialdp.plots.charts import plot_cluster_count

        return plot_cluster_count(self.cluster_count(), ax)

    def _by_row(self) -> dict[str, Any]:
        own = {"cluster": self.partition().to_numpy(), "certainty": self._certainty("dahl")}
        shares = {f"p_cluster_{k}": column.to_numpy() for k, column in self.membership().items()}
        return own | super()._by_row() | shares

    def _similarity(self, rows: Array) -> Array:
        return partitions.similarity(self._posterior["labels"][:, self._data.site_of_row[rows]])

    def _partition(self, method: str) -> Array:
        """Each site's cluster, from 0."""
        check_choice("method", method, ("dahl",))
        if method not in self._partitions:
            chosen = partitions.dahl(self._posterior["labels"])
            by_row = partitions.by_size(chosen[self._data.site_of_row])
            self._partitions[method] = np.empty(len(chosen), dtype=np.int64)
            self._partitions[method][self._data.site_of_row] = by_row
        return self._partitions[method]

    def _matching(self, method: str) -> Matching:
        partition = self._partition(method)
        if method not in self._matchings:
            self._matchings[method] = match(self._posterior["labels"], partition)
        return self._matchings[method]

    def _numbers(self, method: str) -> pd.Index:
        return pd.RangeIndex(1, self._partition(method).max() + 2, name="cluster")

    def _certainty(self, method: str) -> Array:
        """Each row's probability of belonging to its reported cluster."""
        sites = self._data.site_of_row
        return self._matching(method).membership[sites, self._partition(method)[sites]]

    def _details(self) -> list[str]:
        shared = [f"shared terms {self.model.shared}"] if self.model.shared else []
        return [repr(self.model.clustering), *shared]

    def _findings(self, prob: float) -> dict[str, pd.DataFrame | list[str]]:
        law, certainty = self.cluster_count(), self._certainty("dahl")
        likely = law[law >= min(0.01, law.max())]
        table = self.coefficients(prob)
        unidentified = self._unidentified()
        notes = []
        if unidentified.any():
            table[""] = np.where(unidentified.ravel(), "*", "")
            clusters = self._numbers("dahl")[unidentified.any(axis=1)]
            notes = [
                f"* Not identified by the cluster's own rows (in cluster {listing(clusters)}): "
                "in some draws they are too few, or the term does not vary among them. "
                "The estimate then leans on the prior and on the other clusters."
            ]
        return {
            "Number of clusters": [
                ", ".join(f"P({count}) = {share:.2f}" for count, share in likely.items()) + ".",
                f"{np.mean(certainty >= 0.9):.0%} of rows are at least 90% sure of their cluster "
                f"below, and {np.mean(certainty < 0.5):.0%} are less than 50% sure.",
            ],
            "Clusters (Dahl's partition)": self.clusters(),
            f"Coefficients, with {100 * prob:g}% HPD intervals": table,
            "Note": notes,
        }

    def _unidentified(self) -> Array:
        """Clusters × terms: coefficients that, in over 5% of draws, the cluster's rows leave free.

        The reported partition alone would not do, because a free coefficient can fit any stray row.
        """
        clustered, component = self.model._clustered, self._matching("dahl").component
        x = self._data.design.x[:, clustered]
        x = x / np.linalg.norm(x, axis=0)
        chosen, flags = evenly(len(component), 100), np.zeros((component.shape[1], len(clustered)))
        for draw in chosen:
            labels = self._posterior["labels"][draw][self._data.site_of_row]
            own = (x[labels == label] for label in component[draw])
            values, vectors = np.linalg.eigh([rows.T @ rows for rows in own])
            free = values[:, None, :] < 1e-14 * values[:, -1:, None]
            flags[:, clustered] += (free & (np.abs(vectors) > 1e-5)).any(axis=2)
        return flags > 0.05 * len(chosen)
