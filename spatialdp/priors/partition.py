"""What the model and the sampler ask of any prior on partitions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from spatialdp._jit import compiled_in_place, inner
from spatialdp._types import Array, Generator, Point
from spatialdp.errors import check_count
from spatialdp.priors.votes import NO_VOTES, Votes


@dataclass
class PartitionState:
    """The state of a prior on partitions: each component's log weight, and its own parameters."""

    log_weights: Array
    parameters: dict[str, Any]


class PartitionPrior(ABC):
    """A prior on the labels of given sites, among `size` components.

    `counts` always holds the number of sites that drew each component from the weights.
    """

    size: int
    keys: tuple[str, ...]
    """The value variables of the PyMC model that make up a `PartitionState`."""
    nonconjugate_keys: tuple[str, ...] = ()
    """Those of them that `update` leaves to NUTS."""
    cycles: int = 4
    """How many updates of the prior's own parameters are worth making in a draw."""
    rounds: int = 32
    """How many sweeps of the labels are worth making in a draw, on a small map."""
    split_merges: float = 0.3
    """How many attempts to split or merge are worth making in a draw."""
    scattered: bool = True
    """Whether a cluster can be scattered, so that a chain may start from random labels."""
    leader: Array | None = None
    """If sites come in units, the site whose label each must share."""

    @abstractmethod
    def declare(self) -> Any:
        """Add the prior to the open PyMC model, and return the log weights."""

    def declare_labels(self, weights: Any) -> Any:
        """Add the labels to the open PyMC model, given the weights."""
        return pm.Categorical("labels", p=weights, dims="site")

    def forecast(self, places: Array) -> Callable[[dict[str, Any]], Array]:
        """A function from a reported draw to each component's probability at new places."""
        return lambda draw: draw["weights"]

    @abstractmethod
    def read(self, point: Point) -> PartitionState:
        """The state that a PyMC point holds."""

    @abstractmethod
    def write(self, state: PartitionState) -> Point:
        """The inverse of `read`."""

    @abstractmethod
    def report(self, state: PartitionState) -> dict[str, Any]:
        """The scalars that go into the posterior. None may depend on the order of components."""

    @abstractmethod
    def start(self, counts: Array, rng: Generator) -> PartitionState:
        """A state from which a chain with these counts can start."""

    @abstractmethod
    def sticks(self, state: PartitionState) -> tuple[Array, Array]:
        """`(a, b)` such that, given the parameters, the weights break Beta(a, b) sticks."""

    @abstractmethod
    def update(self, counts: Array, state: PartitionState, rng: Generator) -> Array:
        """Redraw the state in place given the partition. Returns each component's new label."""

    @abstractmethod
    def arrange(self, counts: Array, state: PartitionState, rng: Generator) -> Array | None:
        """Propose a label for each cluster of a new partition; None if they do not fit."""

    @abstractmethod
    def log_mass(self, counts: Array, state: PartitionState) -> float:
        """The log prior of labels with these counts, less that of `arrange` proposing them.

        The weights are integrated out, so `update` must follow any move that relies on this.
        """

    def update_discrete(self, labels: Array, state: PartitionState, rng: Generator) -> None:
        """Redraw any discrete parameter given all else, for when NUTS has the continuous ones."""
        return

    # The rest matters only if some sites take their label from neighbours, not from the weights.

    def votes(self, state: PartitionState) -> Votes:
        """How neighbours bear on each label."""
        return NO_VOTES

    def counts(self, labels: Array, state: PartitionState, rng: Generator) -> Array:
        """A draw of the counts, given the labels and the weights."""
        return np.bincount(labels, minlength=self.size)

    def guess_counts(self, labels: Array, state: PartitionState, rng: Generator) -> Array:
        """A proposal of the counts, for labels that have no weights yet."""
        return self.counts(labels, state, rng)

    def log_remainder(self, labels: Array, counts: Array, state: PartitionState) -> float:
        """The log prior that `log_mass` leaves out, less that of `guess_counts` giving `counts`."""
        return 0.0

    def update_given_labels(self, labels: Array, state: PartitionState, rng: Generator) -> None:
        """Redraw the parameters of the votes."""
        return


@dataclass(frozen=True)
class Clustering:
    """A user's choice of prior on partitions."""

    max_clusters: int = 50

    def __post_init__(self) -> None:
        check_count("max_clusters", self.max_clusters, 2)


@inner
def _log_gamma_draw(shape: float, rng: Generator) -> float:
    """The log of a Gamma(shape) draw, which for a small shape would itself underflow."""
    if shape >= 1:
        return math.log(rng.standard_gamma(shape))
    if shape <= 0:
        return -np.inf
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@compiled_in_place
def draw_sticks(
    counts: Array, a: Array, b: Array, log_weights: Array, log_rest: Array, rng: Generator
) -> None:
    """Draw `V[k] ~ Beta(a[k] + counts[k], b[k] + later counts)`; the last stick takes the rest.

    Fills in the log weights and `log_rest = log(1 - V)`.
    """
    later, remaining = 0, 0.0
    for count in counts:
        later += count
    for k in range(counts.size - 1):
        later -= counts[k]
        if a[k] == 1 and counts[k] == 0 and b[k] + later > 0:
            rest = -rng.standard_exponential() / (b[k] + later)
            taken = math.log(-math.expm1(rest))
        else:
            odds = _log_gamma_draw(a[k] + counts[k], rng) - _log_gamma_draw(b[k] + later, rng)
            shared = math.log1p(math.exp(-abs(odds)))
            taken, rest = min(odds, 0.0) - shared, min(-odds, 0.0) - shared
        log_weights[k], log_rest[k] = remaining + taken, rest
        remaining += rest
    log_weights[-1] = remaining
