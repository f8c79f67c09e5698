"""The regions that the search weighed, and the jumps that it would have found."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.dataset import Dataset
from spatialdp.priors.regions import RegionVoting
from spatialdp.results.places import Places
from spatialdp.results.posterior import Posterior
from spatialdp.sampling.runtime.run import LEAST_TUNING
from spatialdp.sampling.search.atlas import Atlas
from spatialdp.sampling.search.power import SHARES, least_jump
from spatialdp.sampling.tuning.survey import CLOSE, HOPELESS, Outline, Survey
from spatialdp.summaries.draws import evenly

NO_SEARCH = (
    "This fit made no search for borders. That needs clustering='regions' and tune= of "
    f"{LEAST_TUNING} or more, without select=True or conjugate=False. A fit that an earlier "
    "release saved has none: call fit.model.fit()."
)
_SOME_DRAWS, _SURE = 0.1, 0.9
"""Shares of the draws."""
_QUOTED = 0.1, 0.35
"""The finding quotes the first of these shares that has a figure."""
_ALIKE, _FEW_MEMBERS = 2 / 3, 0.25


class NoSearch(InputError):
    """What was asked for needs a search that the fit did not make."""


class Doubt(NamedTuple):
    """A candidate of which the data cannot tell."""

    number: int
    where: str
    log_odds: float
    error: float
    presence: float


class Power(NamedTuple):
    """What a search would have found."""

    complete: bool
    share: float
    jumps: dict[str, float]
    """By term, over that share of the sites. It may be empty."""


class Weighed:
    def __init__(self, posterior: Posterior, survey: Survey) -> None:
        self._posterior, self._survey, self._data = posterior, survey, posterior.data
        self.members = [each.outline.members for each in survey.candidates]
        """Masks of the sites."""
        self.rows = [members[self._data.site_of_row] for members in self.members]

    @cached_property
    def table(self) -> pd.DataFrame:
        """What `ClusteredFit.candidates` gives."""
        candidates, data, clustered = self._survey.candidates, self._data, self._clustered
        rows, draws = self.rows, self._posterior["labels"][evenly(self._posterior.draws, 1000)]
        columns = {
            "size": np.array([own.sum() for own in rows], int),
            "log_odds": np.array([each.log_odds for each in candidates]),
            "error": np.array([each.error for each in candidates]),
            "presence": np.array([self.present(draws, each.outline).mean() for each in candidates]),
        }
        jumps = np.zeros((len(rows), len(clustered)))
        for own, each in zip(jumps, candidates, strict=True):
            own[clustered] = self._to_jumps @ each.jump
        columns |= {f"jump_{t}": own for t, own in zip(data.design.terms, jumps.T, strict=True)}
        table = pd.DataFrame(columns, pd.RangeIndex(1, len(rows) + 1, name="candidate"))
        return table.assign(
            rows=pd.Series([list(data.index[r]) for r in rows], table.index, object)
        )

    def present(self, draws: Array, outline: Outline) -> Array:
        """Which draws of labels have much the same region."""
        atlas, members = self._atlas, outline.members
        near = atlas.spread(members[atlas.leaders], np.ones(len(atlas), bool))[atlas.of_site] > 0
        ring = near & ~members
        alike = [_has_cluster(z, members) or _stands_out(z, members, ring) for z in draws]
        # A large region overlaps the cluster that it lies in, though no border parts them.
        merged = (draws[:, members] == draws[:, [outline.outside]]).mean(axis=1) > 0.5
        return ~merged & alike

    @cached_property
    def _atlas(self) -> Atlas:
        return Atlas(cast(RegionVoting, self._posterior.description.partition))

    @cached_property
    def detectable(self) -> pd.DataFrame:
        """What `ClusteredFit.detectable` gives."""
        sizes = np.full((len(self._clustered), len(SHARES)), np.nan)
        directions = np.linalg.inv(self._to_jumps).T
        sizes[self._clustered] = [least_jump(self._survey.probes, each) for each in directions]
        if (level := self._data.design.intercept) is not None and _has_effects_of_site(self._data):
            sizes[level] = np.nan
        terms = pd.Index(self._data.design.terms, name="term")
        return pd.DataFrame(sizes, terms, pd.Index(SHARES, name="share"))

    @property
    def near_misses(self) -> pd.DataFrame:
        """The rows of the `table` that are neither sure nor hopeless."""
        table = self.table
        possible = (table["log_odds"] > -HOPELESS) | (table["presence"] >= _SOME_DRAWS)
        return table[(table["presence"] < _SURE) & possible]

    @property
    def sure(self) -> pd.Index:
        """The numbers of those that nearly all draws have."""
        return self.table.index[self.table["presence"] >= _SURE]

    def doubt(self, places: Places, beside_a_border: bool) -> Doubt | None:
        """The likeliest region of which the data cannot tell.

        Beside a sure border, one with high odds is taken to be part of that.
        """
        near = self.near_misses
        near = near[(near["log_odds"] > -CLOSE) | (near["presence"] >= _SOME_DRAWS)]
        if beside_a_border:
            near = near[near["log_odds"] - near["error"] < CLOSE]
        if near.empty:
            return None
        where = places.describe(self.rows[near.index[0] - 1])
        return Doubt(near.index[0], where, *near.iloc[0][["log_odds", "error", "presence"]])

    def power(self) -> Power:
        for share in _QUOTED:
            if len(sizes := self.detectable[share][np.isfinite]):
                break
        return Power(self._survey.complete, share, sizes.to_dict())

    @property
    def _clustered(self) -> Array:
        return self._posterior.description.clustered

    @cached_property
    def _to_jumps(self) -> Array:
        """From a working jump to the user's, whose intercept is at the covariates' means."""
        scaling, design = self._posterior.description.scaling, self._data.design
        matrix = scaling.y_scale * scaling.basis[:, self._clustered]
        if design.intercept is not None:
            matrix[design.intercept] = design.x.mean(axis=0) @ matrix
        return matrix[self._clustered]


def _has_effects_of_site(data: Dataset) -> bool:
    """Whether the terms can give each site any level, and so absorb any jump in it."""
    x, levels = data.design.x, np.cos(data.site_of_row**2.0)
    if x.shape[1] < len(data.site_names):
        return False
    x = x / np.linalg.norm(x, axis=0)
    return bool(np.allclose(x @ np.linalg.lstsq(x, levels)[0], levels, rtol=0, atol=1e-6))


def _has_cluster(labels: Array, members: Array) -> bool:
    """Whether a cluster's mask correlates with the members'.

    For a small region that asks for an overlap of about half. A large one needs more, as it
    overlaps any other by chance.
    """
    shares, own = np.bincount(labels) / len(labels), members.mean()
    covariances = np.bincount(labels, members) / len(labels) - shares * own
    return bool((covariances > _ALIKE * np.sqrt(shares * (1 - shares) * own * (1 - own))).any())


def _stands_out(labels: Array, members: Array, ring: Array) -> bool:
    """Whether the cluster of most sites in the `ring` around them has few of the members.

    That holds too for a region which is divided, or which shares its cluster with distant places.
    """
    around = labels == np.bincount(labels[ring], minlength=1).argmax()
    return bool(2 * around[ring].sum() > ring.sum() and around[members].mean() < _FEW_MEMBERS)
