"""Update each term's nugget, given the spatial effect. The sites are then independent.

With `J = Σ d z²` and `t = Σ d z r` over a site's rows, its own slope is normal with the variance
`v = 1 / (J + 1 / sd²)` and the mean `v t`. Integrated out, it leaves the log evidence

    Σ (v t² + log(v / sd²)) / 2.

Under a link that is the surrogate's. The slopes' standardised departures are then held while `sd`
moves, and the remainder decides.
"""

import math

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.families.canonical import log_likelihoods
from spatialdp.families.slices import draw_by_slice
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target

_WIDTH = 8.0


def move_nugget(target: Target, state: State, rng: Generator) -> None:
    assert target.drift is not None
    drift, site = target.drift, target.design.site_of_row
    predictor = target.trend(state) + target.draw_effect(state, rng)[site]
    d = target.rows.row_weights / target.hyperparameters.noise(state.theta)
    logs, slopes = drift.read_nugget(state.drift)
    for j, z in enumerate(drift.z.T):
        without = predictor - z * slopes[site, j]
        sums = (
            np.bincount(site, d * z * z),
            np.bincount(site, d * z * (target.rows.response - without)),
        )
        logs[j], slopes[:, j] = _move(target, without, z, sums, logs[j], slopes[:, j], rng)
        predictor = without + z * slopes[site, j]
    state.drift = state.drift | drift.write_nugget(logs, slopes)
    target.take_drift(state)


def _move(
    target: Target,
    without: Array,
    z: Array,
    sums: tuple[Array, Array],
    log: float,
    slopes: Array,
    rng: Generator,
) -> tuple[float, Array]:
    """One term's log sd and slopes. `without` is the predictor without those."""
    assert target.drift is not None
    (precision, linear), prior, site = sums, target.drift.nugget_prior, target.design.site_of_row

    def variance(log: float) -> Array:
        return 1 / (precision + math.exp(-2 * log))

    def log_density(log: float) -> float:
        v = variance(log)
        return prior.log_density(log)[0] + (v @ linear**2 + np.log(v).sum()) / 2 - len(v) * log

    def colour(log: float, normals: Array) -> Array:
        return variance(log) * linear + np.sqrt(variance(log)) * normals

    new, fresh = draw_by_slice(log_density, log, _WIDTH, rng), rng.standard_normal(len(slopes))
    if not isinstance(target, LinkedTarget):
        return new, colour(new, fresh)

    def remainders(slopes: Array) -> Array:
        predictor = without + z * slopes[site]
        misfit = target.rows.row_weights * (target.rows.response - predictor) ** 2 / 2
        return np.bincount(site, log_likelihoods(target.counts, predictor) + misfit)

    moved = colour(new, (slopes - variance(log) * linear) / np.sqrt(variance(log)))
    if -rng.standard_exponential() < (remainders(moved) - remainders(slopes)).sum():
        log, slopes = new, moved
    offered = colour(log, fresh)
    taken = -rng.standard_exponential(len(slopes)) < remainders(offered) - remainders(slopes)
    return log, np.where(taken, offered, slopes)
