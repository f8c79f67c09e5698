"""A prior on partitions under which nearby places tend to share a cluster.

Sites take their labels in turn, from coarse to fine. The site of rank `i` draws a fresh label from
the Dirichlet process with probability `scatter / (scatter + i)`. Otherwise it follows a vote of its
nearest earlier sites, in which `cohesion` sets how surely the majority wins.

Each step is a probability distribution, so the prior is normalised, and both parameters are learned
exactly. A Potts prior's are not. As `scatter` grows the prior becomes the Dirichlet process, and
since a fresh draw may repeat a label, a cluster may have distant parts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.inputs.ordering import order_sites
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.dirichlet import StickBreaking
from spatialdp.priors.partition import Clustering, PartitionState
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.votes import Votes, copy_chances, draw_fresh_counts, tally_for

NEIGHBORS = 6
_SCATTER_SHIFT = 7
_VOTING_REACH = 0.25
"""Beyond this share of the map's extent from all sites, a new place heeds their vote less."""


@dataclass(frozen=True)
class SpatialClusters(Clustering):
    """A prior under which nearby places tend to share a cluster, as far as the data bear out.

    A cluster may have distant parts. If clusters are scattered, it reduces to `DirichletProcess`.
    """


class NeighborVoting(StickBreaking):
    cycles, split_merges = 10, 1.0

    def __init__(self, choice: Clustering, priors: WorkingPriors, sites: Sites) -> None:
        super().__init__(choice, priors, sites)
        self._sites, middle = sites, math.log(len(sites)) + _SCATTER_SHIFT
        # Four fifths of this prior is, in effect, the Dirichlet process. With less, weak scattered
        # clusters lose out to a single cluster; real regions overcome it easily.
        self._priors = {
            "scatter": ScalarPrior("LogNormal", (middle, 0.6 * middle)),
            "cohesion": ScalarPrior("LogNormal", (math.log(6), 0.4)),
        }
        self.keys += tuple(prior.key(name) for name, prior in self._priors.items())
        self._order, self._neighbors = order_sites(sites, NEIGHBORS)
        self._rank, flat = np.argsort(self._order), self._neighbors.ravel()
        own = sites.between(np.arange(len(sites))[:, None], self._neighbors)
        self._influence = _influence(sites, self._neighbors, own)
        self._links = np.argsort(flat, kind="stable")[(flat < 0).sum() :]
        self._start = np.searchsorted(flat[self._links], np.arange(len(sites) + 1))

    def declare_labels(self, weights: Any) -> Any:
        scatter, cohesion = (prior.declare(name) for name, prior in self._priors.items())
        pm.Deterministic("scatter", scatter / (scatter + len(self._rank)))
        pm.Deterministic("cohesion", cohesion)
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
            scatter / (scatter + self._rank),
            cohesion,
            logp=logp,
            random=random,
            signature="(k),(n),()->(n)",
            dtype="int64",
            dims="site",
        )

    def forecast(self, places: Array) -> Callable[[dict[str, Any]], Array]:
        """A new site comes last in the order. Far from the map, the vote fades to nothing."""
        distances, neighbors = self._sites.nearest_to(places, NEIGHBORS)
        influence = _influence(self._sites, neighbors, distances)
        heed = np.exp(np.minimum(1 - distances[:, :1] / _VOTING_REACH, 0))

        def probabilities(draw: dict[str, Any]) -> Array:
            fresh = 1 - heed * (1 - draw["scatter"])
            shares = self._shares(draw["labels"][neighbors], influence, draw["cohesion"])
            return fresh * draw["weights"] + (1 - fresh) * shares

        return probabilities

    def read(self, point: Point) -> PartitionState:
        state = super().read(point)
        state.parameters |= {k: math.exp(point[prior.key(k)]) for k, prior in self._priors.items()}
        return state

    def write(self, state: PartitionState) -> Point:
        own = {
            prior.key(k): np.array(math.log(state.parameters[k]))
            for k, prior in self._priors.items()
        }
        return super().write(state) | own

    def report(self, state: PartitionState) -> dict[str, Any]:
        """`scatter` is reported as the chance that one more site would draw a fresh label."""
        scatter, cohesion = (state.parameters[name] for name in self._priors)
        share = scatter / (scatter + len(self._rank))
        return super().report(state) | {"scatter": share, "cohesion": cohesion}

    def start(self, counts: Array, rng: Generator) -> PartitionState:
        state = super().start(counts, rng)
        state.parameters |= {"scatter": len(self._rank) / 10, "cohesion": rng.uniform(3, 9)}
        return state

    def votes(self, state: PartitionState) -> Votes:
        scatter, factors = (
            state.parameters["scatter"],
            np.exp(state.parameters["cohesion"] * self._influence),
        )
        fresh = scatter / (scatter + self._rank)
        return Votes(fresh, self._neighbors, factors, self._start, self._links, self._rank)

    def counts(self, labels: Array, state: PartitionState, rng: Generator) -> Array:
        return self._draw_counts(labels, state.log_weights, state, rng)

    def guess_counts(self, labels: Array, state: PartitionState, rng: Generator) -> Array:
        return self._draw_counts(labels, self._guess_weights(labels, state)[0], state, rng)

    def log_remainder(self, labels: Array, counts: Array, state: PartitionState) -> float:
        log_weights, log_density = self._guess_weights(labels, state)
        return log_density - float(counts @ log_weights)

    def update_given_labels(self, labels: Array, state: PartitionState, rng: Generator) -> None:
        """Move `scatter` and `cohesion` given the labels and weights, by random-walk Metropolis.

        Which sites drew fresh labels is summed out. Steps of many sizes serve maps of any size.
        """
        own, drawn = state.parameters, np.exp(state.log_weights)[labels]

        def density(copied: Array) -> float:
            chances = (own["scatter"] * drawn + self._rank * copied) / (own["scatter"] + self._rank)
            log_prior = sum(
                prior.log_density(math.log(own[k]))[0] for k, prior in self._priors.items()
            )
            return log_prior + float(np.log(chances).sum())

        copied = self._copied(labels, state)
        current = density(copied)
        for name, longest in ("scatter", 4.0), ("cohesion", 1.0), ("scatter", 12.0):
            shortest = min(longest / 3, 10 * longest / math.sqrt(len(labels)) / 3)
            old = own[name]
            own[name] *= math.exp(rng.normal() * shortest * (longest / shortest) ** rng.random())
            changed = self._copied(labels, state) if name == "cohesion" else copied
            proposed = density(changed) if own["cohesion"] < 500 else -math.inf
            if -rng.standard_exponential() < proposed - current:
                current, copied = proposed, changed
            else:
                own[name] = old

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
        fresh = state.parameters["scatter"] / (state.parameters["scatter"] + self._rank)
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


def _influence(sites: Sites, neighbors: Array, distances: Array) -> Array:
    """Each neighbour's part in a vote, summing to 1: the square root of its kriging weight.

    Kriging discounts a neighbour that stands behind another, which makes boundaries straighter
    than weights by distance would.
    """
    real = neighbors >= 0
    reach = 3 * np.where(real, distances, 0).max(axis=1, keepdims=True) + 1e-12
    among = np.exp(-sites.between(neighbors[:, :, None], neighbors[:, None, :]) / reach[:, :, None])
    among = among * real[:, :, None] * real[:, None, :] + 1e-3 * np.eye(neighbors.shape[1])
    kriging = np.linalg.solve(among, (real * np.exp(-distances / reach))[:, :, None])[:, :, 0]
    influence = real * np.sqrt(np.maximum(kriging, 1e-3))
    return influence / np.maximum(influence.sum(axis=1, keepdims=True), 1e-12)
