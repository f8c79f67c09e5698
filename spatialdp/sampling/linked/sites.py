"""The true likelihood site by site, and how a site's effect follows a change of its label.

Were the effect held, a site with large counts could never change its label. So it moves by

    -share * (change in the site's mean regression),      share = v / (v + noise),

where `v` is its prior variance given all other sites, and `noise` the surrogate's. That is how its
conditional mean would move under the surrogate, and as a shift it has no Jacobian.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array
from spatialdp.covariance.interface import Effect
from spatialdp.families.canonical import Counts, log_likelihood
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State


class SiteRows(NamedTuple):
    """The rows in the order of their sites. Site `s` has `start[s]:start[s + 1]`."""

    x: Array
    """The clustered terms. The shared ones are in the `shift` of the `counts`."""
    counts: Counts
    start: Array
    means: Array
    weights: Array
    """For each site, the surrogate's weighted means of all terms, and its total weight."""
    guide: Array
    """Sites × clustered terms: `share` times those means."""
    effect: Effect
    inflation: Array
    """One number, which multiplies the effect's prior covariance."""


def site_rows(target: LinkedTarget, state: State) -> SiteRows:
    """This gives the state a copy of its effect, which the compiled updates change in place."""
    (x, clustered, _), likelihood = target.design, target.likelihood
    state.effect, order = state.effect.copy(), likelihood.order
    effect = target.factor(state.theta).conditionals(state.effect)
    counts = target.counts._replace(shift=target.counts.shift + x[:, clustered:] @ state.shared)
    own = np.ascontiguousarray(x[order, :clustered])
    by_site = likelihood.means, likelihood.site_weights, np.empty((len(state.labels), clustered))
    rows = SiteRows(own, counts.take(order), likelihood.first, *by_site, effect, np.ones(1))
    inflate(rows, 1.0)
    return rows


@compiled_in_place
def inflate(rows: SiteRows, inflation: float) -> None:
    """Set the inflation, and the guide that goes with it."""
    rows.inflation[0] = inflation
    for site in range(rows.weights.size):
        signal = inflation * rows.effect.variance[site] * rows.weights[site]
        for a in range(rows.guide.shape[1]):
            rows.guide[site, a] = signal / (1 + signal) * rows.means[site, a]


@inlined
def log_fit(
    rows: SiteRows, site: int, beta: Array, k: int, change: float, expected: float
) -> float:
    """The log density of a site's rows under `beta[k]`, and of its effect after a `change`.

    `expected` is the change that would put the effect at its prior mean given the others.
    """
    total = -((change - expected) ** 2) / (2 * rows.inflation[0] * rows.effect.variance[site])
    effect = rows.effect.values[site] + change
    for row in range(rows.start[site], rows.start[site + 1]):
        total += log_likelihood(rows.counts, row, dot(rows.x, row, beta, k) + effect)
    return total
