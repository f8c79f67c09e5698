"""The sites' own slopes, and their sds."""

import math

import numpy as np

from spatialdp._types import Array
from spatialdp.families.canonical import log_likelihoods
from spatialdp.families.slices import draw_by_slice
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.kalman import filter_columns
from spatialdp.sampling.move import NOTHING, OWN_SLOPES, move

_WIDTH = 8.0


@move(given=NOTHING, integrates=OWN_SLOPES)
def integrate_own_slopes(chain: Chain) -> None:
    """For a continuous family. They would hold the labels and the fields in place."""
    chain.state.own_slopes = None


@move(given=NOTHING, draws=OWN_SLOPES)
def draw_own_slopes(chain: Chain) -> None:
    """Draw them by Matheron's rule, by way of a draw of the spatial effect."""
    state, rng, (response, weights) = chain.state, chain.rng, chain.rows
    own = len(state.log_nuggets)
    slopes = np.exp(state.log_nuggets) * rng.standard_normal((len(state.labels), own))
    errors = response - chain.predictor(chain.draw_effect()) - chain.drift.by_row(slopes)
    errors -= np.sqrt(chain.noise / weights) * rng.standard_normal(len(errors))
    state.own_slopes = slopes + filter_columns(chain.own_slopes_filter(), errors[:, None]).means


def mean_own_slopes(chain: Chain, effect: Array) -> Array:
    """Given a spatial effect, for a chain that has them integrated out."""
    errors = chain.rows.response - chain.predictor(effect)
    return filter_columns(chain.own_slopes_filter(), errors[:, None]).means


@move("nuggets")
def move_nuggets(chain: Chain) -> float:
    """Move each term's nugget and own slopes, given a draw of the spatial effect."""
    state, site, accepted = chain.state, chain.design.site_of_row, 0
    logs, slopes = state.log_nuggets.copy(), state.own_slopes.copy()
    predictor = chain.predictor(chain.draw_effect())
    for j, z in enumerate(chain.drift.own_z.T):
        without = predictor - z * slopes[site, j]
        logs[j], slopes[:, j] = _move_nugget(chain, without, j, logs[j], slopes[:, j])
        predictor = without + z * slopes[site, j]
        accepted += logs[j] != state.log_nuggets[j]
    state.log_nuggets, state.own_slopes = logs, slopes
    return accepted / len(logs)


def _move_nugget(
    chain: Chain, without: Array, term: int, log: float, slopes: Array
) -> tuple[float, Array]:
    """One term's log sd and slopes. `without` is the predictor without those.

    With `J = Σ d z²` and `t = Σ d z r` over a site's rows, its slope is normal with the variance
    `v = 1 / (J + 1 / sd²)` and the mean `v t`. Integrated out, it leaves the log evidence
    `(v t² + log(v / sd²)) / 2`. Under a link that is the surrogate's: the slopes' standardised
    departures are then held while `sd` moves, and the remainder decides.
    """
    (response, weights), site, rng = chain.rows, chain.design.site_of_row, chain.rng
    z, prior = chain.drift.own_z[:, term], chain.drift.nugget_priors[term]
    weighted = weights / chain.noise * z
    precision = np.bincount(site, weighted * z)
    linear = np.bincount(site, weighted * (response - without))

    def log_density(log: float) -> float:
        v = 1 / (precision + math.exp(-2 * log))
        return prior.log_density_at(log) + (v @ linear**2 + np.log(v).sum()) / 2 - len(v) * log

    def remainders(slopes: Array) -> Array:
        predictor = without + z * slopes[site]
        misfit = weights * (response - predictor) ** 2 / 2
        return np.bincount(site, log_likelihoods(chain.counts, predictor) + misfit)

    new, fresh = draw_by_slice(log_density, log, _WIDTH, rng), rng.standard_normal(len(slopes))
    was, v = 1 / (precision + math.exp(-2 * log)), 1 / (precision + math.exp(-2 * new))
    if not chain.target.linked:
        return new, v * linear + np.sqrt(v) * fresh
    moved = v * linear + np.sqrt(v / was) * (slopes - was * linear)
    if chain.accepts((remainders(moved) - remainders(slopes)).sum()):
        log, slopes, was = new, moved, v
    offered = was * linear + np.sqrt(was) * fresh
    taken = -rng.standard_exponential(len(slopes)) < remainders(offered) - remainders(slopes)
    return log, np.where(taken, offered, slopes)
