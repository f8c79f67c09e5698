"""What the priors under which nearby places tend to share a cluster have in common.

Sites take their labels in turn, from coarse to fine. With some chance, a site draws a fresh label
from the Dirichlet process. Otherwise it follows a vote of its nearest earlier sites, in which
`cohesion` sets how surely the majority wins. Each step is a probability distribution, so the prior
is normalised. Since a fresh draw may repeat a label, a cluster may have distant parts.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.dirichlet import StickBreaking
from spatialdp.priors.nearness import Nearness, influence_of, nearness_of
from spatialdp.priors.partition import Clustering, PartitionState
from spatialdp.priors.votes import NEIGHBORS, Votes, copy_chances, draw_fresh_counts, tally_for

_VOTING_REACH = 0.25
"""Beyond this share of the map's extent from all sites, a new place heeds their vote less."""


class Voting(StickBreaking):
    """A subclass says how likely each site is to draw afresh, and what the cohesion is."""

    def __init__(
        self,
        choice: Clustering,
        priors: WorkingPriors,
        sites: Sites,
        nearness: Nearness | None = None,
    ) -> None:
        super().__init__(choice, priors, sites)
        self.sites, self._nearness = sites, nearness or nearness_of(sites)
        self._order, self._neighbors, self._influence, *_ = self._nearness
        self._rank, flat = np.argsort(self._order), self._neighbors.ravel()
        self._links = np.argsort(flat, kind="stable")[(flat < 0).sum() :]
        self._followers = self._rank[self._links // NEIGHBORS]
        self._start = np.searchsorted(flat[self._links], np.arange(len(sites) + 1))

    @abstractmethod
    def votes(self, state: PartitionState) -> Votes: ...

    @abstractmethod
    def _at_a_new_site(self, draw: dict[str, Any]) -> tuple[float, float]:
        """Its chance of drawing afresh, and the cohesion, in a reported draw."""

    def forecast(self, places: Array) -> Callable[[dict[str, Any]], Array]:
        """A new site comes last in the order. Far from the map, the vote fades to nothing."""
        distances, neighbors = self.sites.nearest_to(places, NEIGHBORS)
        influence = influence_of(self.sites, neighbors, distances)
        heed = np.exp(np.minimum(1 - distances[:, :1] / _VOTING_REACH, 0))

        def probabilities(draw: dict[str, Any]) -> Array:
            chance, cohesion = self._at_a_new_site(draw)
            fresh = 1 - heed * (1 - chance)
            shares = self._shares(draw["labels"][neighbors], influence, cohesion)
            return fresh * draw["weights"] + (1 - fresh) * shares

        return probabilities

    def counts(self, labels: Array, state: PartitionState, rng: Generator) -> Array:
        return self._draw_counts(labels, state.log_weights, state, rng)

    def guess_counts(self, labels: Array, state: PartitionState, rng: Generator) -> Array:
        return self._draw_counts(labels, self._guess_weights(labels, state)[0], state, rng)

    def log_remainder(self, labels: Array, counts: Array, state: PartitionState) -> float:
        log_weights, log_density = self._guess_weights(labels, state)
        return log_density - float(counts @ log_weights)

    def log_chance(self, labels: Array, state: PartitionState) -> float:
        """That of the labels, given the weights."""
        fresh, weights = self.votes(state).fresh, tally_for(state.log_weights).weights
        chances = fresh * weights[labels] + (1 - fresh) * self._copied(labels, state)
        return float(np.log(chances).sum()) if chances.all() else -np.inf

    def _votes(self, fresh: Array, cohesion: float) -> Votes:
        factors = np.exp(cohesion * self._influence)
        return Votes(
            fresh, self._neighbors, factors, self._start, self._links, self._followers, self._rank
        )

    def _declare_labels(self, weights: Any, fresh: Any, cohesion: Any) -> Any:
        neighbors, influence = self._neighbors, self._influence

        def logp(labels: Any, weights: Any, fresh: Any, cohesion: Any) -> Any:
            theirs = labels[pt.constant(neighbors)]
            backing = (pt.eq(theirs[:, :, None], theirs[:, None, :]) * influence[:, None, :]).sum(
                axis=2
            )
            # Each neighbour carries its part of its label's vote.
            votes = pt.expm1(cohesion * backing) * influence / pt.maximum(backing, 1e-12)
            own = (votes * pt.eq(theirs, labels[:, None])).sum(axis=1)
            copied = own / (votes.sum(axis=1) + (self._rank == 0))
            return pt.log(fresh * weights[labels] + (1 - fresh) * copied).sum()

        def random(weights: Array, fresh: Array, cohesion: Any, rng: Generator, size: Any) -> Array:
            draws = rng.choice(self.size, (*(size or ()), len(fresh)), p=weights / weights.sum())
            for labels in draws.reshape(-1, len(fresh)):
                for site in self._order[rng.random(len(fresh)) >= fresh[self._order]]:
                    shares = self._shares(
                        labels[neighbors[site, None]], influence[site, None], cohesion
                    )
                    labels[site] = rng.choice(self.size, p=shares[0])
            return draws

        return pm.CustomDist(
            "labels",
            weights,
            fresh,
            cohesion,
            logp=logp,
            random=random,
            signature="(k),(n),()->(n)",
            dtype="int64",
            dims="site",
        )

    def _copied(self, labels: Array, state: PartitionState) -> Array:
        chances = np.empty(len(labels))
        copy_chances(labels, self.votes(state), tally_for(state.log_weights), chances)
        return chances

    def _draw_counts(
        self, labels: Array, log_weights: Array, state: PartitionState, rng: Generator
    ) -> Array:
        counts = np.empty(self.size, dtype=np.int64)
        draw_fresh_counts(labels, self.votes(state), tally_for(log_weights), counts, rng)
        return counts

    def _guess_weights(self, labels: Array, state: PartitionState) -> tuple[Array, float]:
        """Log weights fitted to the labels by a few EM steps, and the labels' log density."""
        fresh = self.votes(state).fresh
        copied, share = (1 - fresh) * self._copied(labels, state), fresh
        for _ in range(3):
            weights = np.bincount(labels, share, self.size) / share.sum()
            drawn = fresh * weights[labels]
            share = drawn / (drawn + copied)
        return np.log(np.maximum(weights, 1e-300)), float(np.log(drawn + copied).sum())

    def _shares(self, theirs: Array, influence: Array, cohesion: float) -> Array:
        """Places × components: the shares of the vote, given each place's neighbours' labels."""
        cells = (self.size * np.arange(len(influence))[:, None] + theirs).ravel()
        backing = np.bincount(cells, influence.ravel(), len(influence) * self.size).reshape(
            -1, self.size
        )
        votes = np.expm1(cohesion * backing)
        return votes / votes.sum(axis=1, keepdims=True)
