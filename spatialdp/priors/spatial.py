"""A prior on partitions that learns how far nearby places share a cluster.

In the vote of `voting.py`, the site of rank `i` draws afresh with probability
`scatter / (scatter + i)`. The prior is normalised, so `scatter` and `cohesion` are learned exactly;
a Potts prior's parameters are not. As `scatter` grows the prior becomes the Dirichlet process.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from spatialdp._types import Array, Generator, Point
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.partition import Clustering, PartitionState
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.votes import Votes
from spatialdp.priors.voting import Voting

_SCATTER_SHIFT = 7


@dataclass(frozen=True)
class SpatialClusters(Clustering):
    """A prior under which nearby places tend to share a cluster, as far as the data bear out.

    A cluster may have distant parts. If clusters are scattered, it reduces to `DirichletProcess`.
    """


class NeighborVoting(Voting):
    cycles, split_merges = 10, 1.0

    def __init__(self, choice: Clustering, priors: WorkingPriors, sites: Sites) -> None:
        super().__init__(choice, priors, sites)
        middle = math.log(len(sites)) + _SCATTER_SHIFT
        # Four fifths of this prior is, in effect, the Dirichlet process. With less, weak scattered
        # clusters lose out to a single cluster; real regions overcome it easily.
        self._priors = {
            "scatter": ScalarPrior("LogNormal", (middle, 0.6 * middle)),
            "cohesion": ScalarPrior("LogNormal", (math.log(6), 0.4)),
        }
        self.keys += tuple(prior.key(name) for name, prior in self._priors.items())

    def declare_labels(self, weights: Any) -> Any:
        scatter, cohesion = (prior.declare(name) for name, prior in self._priors.items())
        pm.Deterministic("scatter", scatter / (scatter + len(self._rank)))
        pm.Deterministic("cohesion", cohesion)
        return self._declare_labels(weights, scatter / (scatter + self._rank), cohesion)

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
        scatter, cohesion = (state.parameters[name] for name in self._priors)
        return self._votes(scatter / (scatter + self._rank), cohesion)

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

    def _at_a_new_site(self, draw: dict[str, Any]) -> tuple[float, float]:
        return draw["scatter"], draw["cohesion"]
