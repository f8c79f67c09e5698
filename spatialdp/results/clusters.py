"""Reported partitions of a fit's sites, and how its draws bear on them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialdp import thresholds
from spatialdp._advice import Remark
from spatialdp._types import Array
from spatialdp.errors import FitWarning, InputError, check_choice, check_count, warn
from spatialdp.inputs.placement import first_rows
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import evenly
from spatialdp.summaries.losses import losses_to, mean_losses
from spatialdp.summaries.matching import Matching, match
from spatialdp.summaries.partitions import by_size, canonical
from spatialdp.summaries.search import minimise

METHODS = {
    "dahl": "Dahl's partition",
    "binder": "least Binder loss",
    "vi": "least variation of information",
}
GIVEN = "the given partition"
NO_TEST = Remark(
    "A given partition fits nothing, and is no test of your own regions: each of its groups only "
    "gets the figures of the discovered cluster that it overlaps most.",
    "To fit your regions, pass clustering=Known('column'), and compare().",
)
_PRESENT, _SURE, _SPARE_ROWS = 0.9, 0.8, 4
"""The rule for `supported`. docs/figures.md gives its error rates."""


class CredibleBall(NamedTuple):
    """The smallest ball round a partition that holds a given share of the draws."""

    radius: float
    """In bits of variation of information, or as the share of pairs of sites that disagree."""
    bounds: pd.DataFrame
    """For each row, its cluster in the `centre` and in the ball's `farthest` draw, and in the
    farthest of its draws with the fewest clusters (`coarsest`) and with the most (`finest`)."""


class Clusters:
    """One partition of the sites, numbered from 0."""

    def __init__(self, posterior: Posterior, by_site: Array, name: str) -> None:
        self._posterior, self.by_site, self.name = posterior, by_site, name
        self.by_row = by_site[posterior.data.site_of_row]
        self.numbers = pd.RangeIndex(1, by_site.max() + 2, name="cluster")

    @property
    def regions(self) -> pd.Index | None:
        """The user's name for each cluster, if they are `Known`."""
        groups = self._posterior.data.groups
        if groups is None or not groups.known or self.name == GIVEN:
            return None
        return groups.names[groups.of_site[first_rows(self.by_site)]]

    @property
    def shown(self) -> Array:
        """Each row's cluster from 1, or 0 if that is not supported."""
        return (self.by_row + 1) * self.supported[self.by_row]

    @property
    def titles(self) -> dict[int, str]:
        """For a key, by number. Cluster 0 stands for all that are not supported."""
        names = [f"Cluster {k}" for k in self.numbers] if self.regions is None else self.regions
        return dict(enumerate(["Not supported", *map(str, names)]))

    @cached_property
    def matching(self) -> Matching:
        return match(self._posterior["labels"], self.by_site)

    @cached_property
    def certainty(self) -> Array:
        """Each row's probability of belonging to its cluster."""
        return self.matching.membership[self._posterior.data.site_of_row, self.by_row]

    @cached_property
    def levels(self) -> Array:
        """Draws × clusters × terms: the coefficients of the component that matches each best."""
        beta = self._posterior["beta"]
        return beta[np.arange(len(beta))[:, None], self.matching.component]

    @cached_property
    def coefficients(self) -> Array:
        """The same or, with a drift, the mean of each cluster's places' own."""
        drifts = self._posterior.description.drift is not None
        return self._posterior.mean_over(self.by_site) if drifts else self.levels

    def apart(self, first: int, second: int) -> Array:
        """A mask of the draws in which no one component holds most of both clusters."""
        holder = self.matching.holder
        return (holder[:, first] != holder[:, second]) | (holder[:, first] < 0)

    def touching(self, pairs: Array) -> Array:
        """Clusters × clusters: whether any of these `pairs` of neighbouring sites joins them.

        Clusters that may be scattered have no borders.
        """
        found = np.zeros((len(self.numbers),) * 2, dtype=bool)
        found[tuple(self.by_site[pairs].T)] = not self._posterior.description.scattered
        return (found | found.T) & ~np.eye(len(found), dtype=bool)

    @cached_property
    def supported(self) -> Array:
        """Whether most draws have the cluster, and it has more sure rows than it could just fit."""
        if self.regions is not None:
            return np.ones(len(self.numbers), dtype=bool)
        return (self.matching.presence >= _PRESENT) & self._substantial

    @cached_property
    def _substantial(self) -> Array:
        posterior, sure = self._posterior, self.certainty >= _SURE
        enough = np.bincount(self.by_row, sure) >= posterior.clustered.sum() + _SPARE_ROWS
        if "rho" in posterior or "drift" in posterior:  # One odd site is no region.
            enough &= np.bincount(self.by_site, sure[first_rows(posterior.data.site_of_row)]) > 1
        return enough

    def trusted_trends(self, draws: Array) -> tuple[Array, Array]:
        """The regression (draws × rows) of the trusted clusters alone, and each row's likeliest.

        Those are the supported ones and, if clusters cannot scatter, any with enough sure rows.
        The others may be there only to absorb what the checks look for, so their sites take the
        coefficients of that likeliest one. If none is trusted, all take the rows' mean.
        """
        data, scattered = self._posterior.data, self._posterior.description.scattered
        kept = np.flatnonzero(self.supported if scattered else self._substantial)
        likeliest = np.zeros(len(self.by_site), dtype=int)
        if len(kept):
            likeliest = self.matching.membership[:, kept].argmax(axis=1)
        trends = np.empty((len(draws), len(self.by_row)))
        for trend, draw in zip(trends, draws, strict=True):
            labels, beta = self._posterior["labels"][draw], self._posterior["beta"][draw]
            if len(components := self.matching.component[draw, kept]):
                labels = np.where(np.isin(labels, components), labels, components[likeliest])
            local = beta[labels[data.site_of_row]]
            trend[:] = (data.design.x * (local if len(kept) else local.mean(axis=0))).sum(axis=1)
        return trends, likeliest[data.site_of_row]

    def unidentified(self, clustered: Array) -> Array:
        """Clusters × terms: coefficients that, in over 5% of draws, the cluster's rows leave free.

        This partition alone would not tell, because a free coefficient can fit any stray row.
        """
        data, component = self._posterior.data, self.matching.component
        if not clustered.any():
            return np.zeros((len(self.numbers), len(clustered)), dtype=bool)
        x = data.design.x[:, clustered]
        x = x / np.linalg.norm(x, axis=0)
        chosen, flags = evenly(len(component), 100), np.zeros((len(self.numbers), len(clustered)))
        for draw in chosen:
            labels = self._posterior["labels"][draw][data.site_of_row]
            own = (x[labels == label] for label in component[draw])
            values, vectors = np.linalg.eigh([rows.T @ rows for rows in own])
            free = values[:, None, :] < 1e-14 * values[:, -1:, None]
            flags[:, clustered] += (free & (np.abs(vectors) > 1e-5)).any(axis=2)
        return flags > 0.05 * len(chosen)


class Partitions:
    """Finds partitions by each method, and remembers them."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._rows = posterior, posterior.data.site_of_row
        self._found: dict[tuple[str, int | None], Clusters] = {}

    @cached_property
    def _draws(self) -> Array:
        """Comparing every pair of draws is too slow on a large map, so there they are thinned."""
        labels = self._posterior["labels"]
        large = labels.shape[1] > thresholds.ALL_DRAWS_SITES
        return canonical(labels[evenly(len(labels), thresholds.THINNED_DRAWS)] if large else labels)

    def find(self, method: str, max_clusters: int | None = None) -> Clusters:
        check_choice("method", method, METHODS)
        if max_clusters is not None:
            check_count("max_clusters", max_clusters, 1)
            if method == "dahl":
                raise InputError(
                    "Dahl's partition is a draw, and has no cap. Use 'binder' or 'vi'."
                )
        if (method, max_clusters) not in self._found:
            name, known = METHODS[method], self._posterior.description.known
            if known is not None:
                name, labels = "your own regions", known
            elif method == "dahl":
                labels = self._draws[np.argmin(mean_losses(self._draws, "binder"))]
            else:
                labels = minimise(self._draws, method, max_clusters)
            found = Clusters(self._posterior, self._numbered(labels), name)
            self._found[method, max_clusters] = found
        return self._found[method, max_clusters]

    def resolve(self, partition: Any) -> Clusters:
        """The name of a method, or a cluster number for each row."""
        if isinstance(partition, str):
            return self.find(partition)
        values, index = np.asarray(partition), self._posterior.data.index
        aligned = not isinstance(partition, pd.Series) or partition.index.equals(index)
        if values.shape == self._rows.shape and aligned and values.dtype.kind in "iu":
            by_site, numbers = values[first_rows(self._rows)], np.unique(values)
            if (by_site[self._rows] == values).all() and (numbers[0], numbers[-1]) == (
                1,
                len(numbers),
            ):
                self.find("dahl")
                for found in self._found.values():
                    if (found.by_site == by_site - 1).all():
                        return found
                warn(NO_TEST, FitWarning)
                return Clusters(self._posterior, by_site.astype(np.int64) - 1, GIVEN)
        raise InputError(
            "partition must be 'dahl', 'binder' or 'vi', or a result of partition(): the numbers "
            f"1, 2, ... on the data's index, equal within each site. {NO_TEST}"
        )

    def credible_ball(self, method: str, prob: float, max_clusters: int | None) -> CredibleBall:
        centre, draws = self.find(method, max_clusters).by_site, self._draws
        sites = len(centre)
        loss, unit = ("vi", sites) if method == "vi" else ("binder", sites * (sites - 1) / 2)
        distance, counts = losses_to(centre, draws, loss) / unit, draws.max(axis=1)
        radius = float(np.quantile(distance, prob, method="inverted_cdf"))
        inside = distance <= radius
        among = {
            "farthest": inside,
            "coarsest": inside & (counts == counts[inside].min()),
            "finest": inside & (counts == counts[inside].max()),
        }
        bounds = {"centre": centre} | {
            name: self._numbered(draws[np.argmax(np.where(mask, distance, -1))])
            for name, mask in among.items()
        }
        table = pd.DataFrame(bounds).iloc[self._rows] + 1
        return CredibleBall(max(radius, 0.0), table.set_axis(self._posterior.data.index))

    def _numbered(self, labels: Array) -> Array:
        """Sites' clusters, numbered by falling count of rows. Given ones of a size go by name."""
        if (groups := self._posterior.data.groups) is not None and labels is groups.of_site:
            order = np.lexsort((groups.names.astype(str), -np.bincount(labels[self._rows])))
            return np.argsort(order)[labels]
        return by_size(labels[self._rows])[first_rows(self._rows)]
