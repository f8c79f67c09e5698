"""The truncated stick-breaking Dirichlet process of the paper."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator, Point
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.partition import Clustering, PartitionPrior, PartitionState, draw_sticks


@dataclass(frozen=True)
class DirichletProcess(Clustering):
    """The paper's prior on partitions, which takes no account of where sites are.

    Weights are `V[k] * prod(1 - V[:k])` with `V ~ Beta(1, alpha)`, for `max_clusters` components.
    """


class StickBreaking(PartitionPrior):
    """The model's `sticks` are `-alpha * log(1 - V)`, which are Exponential(1).

    In that form they neither round to 0 or 1 when `alpha` is tiny, nor form a funnel with it.
    """

    def __init__(self, choice: Clustering, priors: WorkingPriors, sites: Sites) -> None:
        self.size, self._alpha = choice.max_clusters, priors.alpha
        alpha = priors.alpha
        self.keys: tuple[str, ...] = (alpha.key("alpha"), "sticks_log__")
        self.nonconjugate_keys = () if alpha.is_gamma else self.keys[:1]

    def declare(self) -> Any:
        pm.modelcontext(None).add_coord("stick", range(self.size - 1))
        alpha = pm.Deterministic("alpha", self._alpha.declare("alpha"))
        log_rest = -pm.Exponential("sticks", 1.0, dims="stick") / alpha
        taken = pt.concatenate([pt.log1mexp(log_rest), [0.0]])
        return taken + pt.concatenate([[0.0], pt.cumsum(log_rest)])

    def read(self, point: Point) -> PartitionState:
        alpha = self._alpha.quantity(float(point[self.keys[0]]))[0]
        log_rest = -np.exp(point["sticks_log__"]) / alpha
        log_weights = np.zeros(self.size)
        log_weights[:-1] = np.log(-np.expm1(log_rest))
        log_weights[1:] += np.cumsum(log_rest)
        return PartitionState(log_weights, {"alpha": alpha, "log_rest": log_rest})

    def write(self, state: PartitionState) -> Point:
        alpha, log_rest = state.parameters["alpha"], state.parameters["log_rest"]
        sticks = np.log(-alpha * log_rest)
        return {self.keys[0]: np.array(self._alpha.value(alpha)), "sticks_log__": sticks}

    def report(self, state: PartitionState) -> dict[str, Any]:
        return {"alpha": state.parameters["alpha"]}

    def start(self, counts: Array, rng: Generator) -> PartitionState:
        alpha = self._alpha.quantity(self._alpha.value_near(1.0, rng))[0]
        state = PartitionState(
            np.empty(self.size), {"alpha": alpha, "log_rest": np.empty(self.size - 1)}
        )
        a, b = self.sticks(state)
        draw_sticks(counts, a, b, state.log_weights, state.parameters["log_rest"], rng)
        return state

    def sticks(self, state: PartitionState) -> tuple[Array, Array]:
        return np.ones(self.size), np.full(self.size, state.parameters["alpha"])

    def update(self, counts: Array, state: PartitionState, rng: Generator) -> Array:
        """Draw `alpha` and the order of the sticks given `counts` (components), with the weights
        integrated out. Then draw the weights, and `alpha` again given them."""
        own = state.parameters
        conjugate = self._alpha.is_gamma
        shape, rate = self._alpha.parameters if conjugate else (0.0, 0.0)
        labels, placed = np.empty_like(counts), np.empty_like(counts)
        own["alpha"] = _reorder(counts, own["alpha"], shape, rate, labels, placed, rng)
        a, b = self.sticks(state)
        draw_sticks(placed, a, b, state.log_weights, own["log_rest"], rng)
        if conjugate:  # Keeps alpha moving where the truncation makes `_reorder` reject.
            own["alpha"] = rng.gamma(shape + self.size - 1) / (rate - state.log_weights[-1])
        return labels

    def arrange(self, counts: Array, state: PartitionState, rng: Generator) -> Array | None:
        labels, placed = np.empty_like(counts), np.empty_like(counts)
        fits = _size_biased(counts, state.parameters["alpha"], labels, placed, rng)
        return labels if fits else None

    def log_mass(self, counts: Array, state: PartitionState) -> float:
        alpha, sizes = state.parameters["alpha"], counts[counts > 0]
        ewens = len(sizes) * math.log(alpha) + gammaln(sizes).sum()
        ewens += math.lgamma(alpha) - math.lgamma(alpha + sizes.sum())
        return float(ewens + _log_truncation(counts[-1], alpha))


@compiled_in_place
def _log_truncation(last: int, alpha: float) -> float:
    """How much likelier labels are than without truncation, given the last component's count."""
    return math.lgamma(1 + last + alpha) - math.lgamma(1.0 + last) - math.lgamma(1 + alpha)


@compiled_in_place
def _size_biased(counts: Array, alpha: float, labels: Array, placed: Array, rng: Generator) -> bool:
    """Draw the clusters' labels given the partition, under the untruncated process.

    Each stick in turn goes to a waiting cluster in proportion to its size, or to none in
    proportion to `alpha`. Returns whether all clusters found a place.
    """
    waiting = 0
    for k in range(counts.size):
        labels[k], placed[k] = -1, 0
        waiting += counts[k]
    for label in range(counts.size):
        if waiting == 0:
            break
        u = rng.random() * (waiting + alpha)
        for k in range(counts.size):
            if labels[k] < 0 and counts[k] > 0:
                u -= counts[k]
                if u < 0:
                    labels[k], placed[label] = label, counts[k]
                    waiting -= counts[k]
                    break
    if waiting > 0:
        return False
    free = 0
    for k in range(counts.size):
        if labels[k] < 0:
            while placed[free] > 0:
                free += 1
            labels[k] = free
            free += 1
    return True


@compiled_in_place
def _reorder(
    counts: Array,
    alpha: float,
    shape: float,
    rate: float,
    labels: Array,
    placed: Array,
    rng: Generator,
) -> float:
    """Propose `alpha` (Escobar and West 1995) and an order as if there were no truncation.

    The Metropolis step corrects for the truncation, and accepts unless the last stick is in use.
    A `shape` of 0 holds `alpha` fixed. Fills in the new labels and counts, and returns `alpha`.
    """
    sites, clusters, proposed = 0, 0, alpha
    for count in counts:
        sites += count
        clusters += count > 0
    if shape > 0:
        part = rng.standard_gamma(alpha + 1)
        rate -= math.log(part / (part + rng.standard_gamma(float(sites))))
        odds = (shape + clusters - 1) / (sites * rate)
        shape += clusters - (rng.random() * (1 + odds) >= odds)
        proposed = max(rng.standard_gamma(shape) / rate, 1e-300)
    if _size_biased(counts, proposed, labels, placed, rng):
        gain = _log_truncation(placed[-1], proposed) - _log_truncation(counts[-1], alpha)
        if -rng.standard_exponential() < gain:
            return proposed
    for k in range(counts.size):
        labels[k], placed[k] = k, counts[k]
    return alpha
