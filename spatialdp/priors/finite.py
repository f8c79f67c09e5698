"""The mixture of finite mixtures (Miller and Harrison 2018)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from spatialdp._types import Array, Generator, Point
from spatialdp.errors import check_positive
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.partition import Clustering, PartitionPrior, PartitionState


@dataclass(frozen=True)
class FiniteMixture(Clustering):
    """A prior with finitely many components, whose posterior on their number is consistent.

    One less than that number is Poisson(`rate`), up to `max_clusters`. Their weights are uniform
    on the simplex. It takes no account of where sites are.
    """

    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rate", check_positive("rate", self.rate))


class FiniteComponents(PartitionPrior):
    """The weights are the first `extra_components + 1` of the model's `masses`, normalised."""

    keys = ("extra_components", "masses_log__")
    split_merges = 1.0

    def __init__(self, choice: FiniteMixture, priors: WorkingPriors, sites: Sites) -> None:
        size, rate = choice.max_clusters, choice.rate
        self.size, self._numbers = size, np.arange(1, size + 1)
        log_prior = self._numbers * math.log(rate) - gammaln(self._numbers)
        self._log_prior = log_prior - np.logaddexp.reduce(log_prior)

    def declare(self) -> Any:
        extra = pm.Categorical("extra_components", p=np.exp(self._log_prior))
        active = self._numbers <= pm.Deterministic("n_components", extra + 1)
        masses = pm.Exponential("masses", 1.0, dims="component")
        return pt.where(active, pt.log(masses / (masses * active).sum()), -np.inf)

    def read(self, point: Point) -> PartitionState:
        return self._mixing(int(point["extra_components"]) + 1, np.exp(point["masses_log__"]))

    def write(self, state: PartitionState) -> Point:
        extra = np.array(state.parameters["number"] - 1, dtype=np.int64)
        return {"extra_components": extra, "masses_log__": np.log(state.parameters["masses"])}

    def report(self, state: PartitionState) -> dict[str, Any]:
        return {"n_components": state.parameters["number"]}

    def start(self, counts: Array, rng: Generator) -> PartitionState:
        return self._draw_masses(int(np.flatnonzero(counts)[-1]) + 1, counts, rng)

    def sticks(self, state: PartitionState) -> tuple[Array, Array]:
        later = state.parameters["number"] - self._numbers
        return 1.0 * (later >= 0), np.abs(later).astype(float)

    def update(self, counts: Array, state: PartitionState, rng: Generator) -> Array:
        """Draw the number of components given the partition, then the clusters' places in them."""
        number = _draw(self._log_joint(counts), rng) + 1
        occupied = np.count_nonzero(counts)
        places = np.concatenate([rng.permutation(number), np.arange(number, self.size)])
        labels, placed = np.empty_like(counts), np.zeros_like(counts)
        labels[counts > 0], labels[counts == 0] = places[:occupied], places[occupied:]
        placed[labels] = counts
        drawn = self._draw_masses(number, placed, rng)
        state.log_weights, state.parameters = drawn.log_weights, drawn.parameters
        return labels

    def update_discrete(self, labels: Array, state: PartitionState, rng: Generator) -> None:
        """Draw the number of components given the labels and all `masses`."""
        masses = state.parameters["masses"]
        log_density = self._log_prior - len(labels) * np.log(np.cumsum(masses))
        log_density[: labels.max()] = -np.inf
        drawn = self._mixing(_draw(log_density, rng) + 1, masses)
        state.log_weights, state.parameters = drawn.log_weights, drawn.parameters

    def arrange(self, counts: Array, state: PartitionState, rng: Generator) -> Array | None:
        """Any labels will do: `log_mass` sums over them, and `update` draws them afresh."""
        return np.arange(self.size)

    def log_mass(self, counts: Array, state: PartitionState) -> float:
        return float(np.logaddexp.reduce(self._log_joint(counts)) + gammaln(counts + 1).sum())

    def _log_joint(self, counts: Array) -> Array:
        """For each number of components, its log prior plus that of the partition given it."""
        k, spare = self._numbers, self._numbers - np.count_nonzero(counts)
        ways = gammaln(k + 1) - gammaln(np.maximum(spare, 0) + 1)
        return np.where(
            spare < 0, -np.inf, self._log_prior + ways + gammaln(k) - gammaln(k + counts.sum())
        )

    def _draw_masses(self, number: int, counts: Array, rng: Generator) -> PartitionState:
        """Draw all `masses` given the labels: Dirichlet shares of a total from its prior."""
        masses = rng.standard_gamma(1.0 + counts)
        masses[:number] *= rng.standard_gamma(number) / masses[:number].sum()
        return self._mixing(number, masses)

    def _mixing(self, number: int, masses: Array) -> PartitionState:
        log_weights = np.where(
            self._numbers <= number, np.log(masses / masses[:number].sum()), -np.inf
        )
        return PartitionState(log_weights, {"number": number, "masses": masses})


def _draw(log_density: Array, rng: Generator) -> int:
    return int(np.argmax(log_density + rng.gumbel(size=len(log_density))))
