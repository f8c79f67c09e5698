"""The conjugate updates of the base measure, and of the components that it alone determines."""

import math

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Generator
from spatialdp.priors.base_measure import BaseState, PrecisionGroups
from spatialdp.sampling.memory import Mixture
from spatialdp.sampling.state import State


@compiled_in_place
def draw_base(base: BaseState, mixture: Mixture, groups: PrecisionGroups, rng: Generator) -> None:
    """Draw `mu` (p), then each group's precision, given the clusters' coefficients.

    The empty components' coefficients are integrated out.
    """
    beta, counts = mixture.beta, mixture.counts
    for a in range(base.mu.size):
        precision = base.common_precision[a]
        weighted = precision * base.common_mean[a]
        for k in range(counts.size):
            if counts[k] > 0:
                precision += base.precision[a]
                weighted += base.precision[a] * beta[k, a]
        base.mu[a] = weighted / precision + rng.standard_normal() / math.sqrt(precision)
    for group in range(groups.shape.size):
        shape, rate = groups.shape[group], groups.rate[group]
        for k in range(counts.size):
            for a in range(base.mu.size if counts[k] > 0 else 0):
                if groups.group[a] == group:
                    shape += 0.5
                    rate += 0.5 * (beta[k, a] - base.mu[a]) ** 2
        precision = rng.standard_gamma(shape) / rate
        for a in range(base.mu.size):
            if groups.group[a] == group:
                base.precision[a] = precision


def draw_empty_components(state: State, rng: Generator) -> None:
    """Draw the coefficients of components without sites (each p), given the base measure."""
    empty = np.bincount(state.labels, minlength=len(state.beta)) == 0
    normals = rng.standard_normal((int(empty.sum()), state.beta.shape[1]))
    state.beta[empty] = state.base.mu + normals / np.sqrt(state.base.precision)
