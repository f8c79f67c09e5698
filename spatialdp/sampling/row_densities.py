"""Each row's log density given all other rows, in one draw of any model."""

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.families.interface import Draw
from spatialdp.sampling.drift.leave_one_out import predictor_under_drift
from spatialdp.sampling.leave_one_out import predictor_given_others
from spatialdp.sampling.linked.leave_one_out import log_chances_given_others
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


def log_densities_given_others(target: Target, state: State, draw: Draw, rng: Generator) -> Array:
    """In the user's units, in which the `draw` has the family's parameters."""
    rows, scaling = target.family.data.observations, target.family.scaling
    if isinstance(target, LinkedTarget):
        return log_chances_given_others(target, state, rng) + target.family.log_constant(rows, draw)
    given_others = predictor_given_others if target.drift is None else predictor_under_drift
    log_weights, mean, variance = given_others(target, state, rng)
    mean, variance = scaling.y_shift + scaling.y_scale * mean, scaling.y_scale**2 * variance
    density = target.family.log_density(rows, mean, variance, draw)
    return _log_sum(log_weights + density) - _log_sum(log_weights)


def _log_sum(values: Array) -> Array:
    """`logsumexp` down the first axis. On a small map, SciPy's checks cost more than the sum."""
    top = values.max(axis=0)
    return top + np.log(np.exp(values - top).sum(axis=0))
