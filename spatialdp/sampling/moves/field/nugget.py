"""The sites' own slopes, and their sds."""

import math

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.families.canonical import log_likelihoods
from spatialdp.families.slices import draw_by_slice
from spatialdp.priors.drift import Drift, sds_of
from spatialdp.sampling.algebra import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.kalman import filter_columns
from spatialdp.sampling.move import NOTHING, OWN_SLOPES, move
from spatialdp.sampling.moves.field.spectra import log_evidence, walk

_WIDTH = 8.0
_STRIDES, _STEPS = (0.3, 1.0, 3.0), 4
"""In interweaving: the steps of the nugget's log, each followed by this many of the spectrum."""


@move(given=NOTHING, integrates=OWN_SLOPES)
def integrate_own_slopes(chain: Chain) -> None:
    """For a continuous family. They would hold the labels and the fields in place."""
    chain.state.own_slopes = None


@move(given=NOTHING, draws=OWN_SLOPES)
def draw_own_slopes(chain: Chain) -> None:
    """Draw them by Matheron's rule, by way of a draw of the spatial effect."""
    state, rng, (response, weights) = chain.state, chain.rng, chain.rows
    slopes = np.exp(state.log_nuggets) * rng.standard_normal((len(state.labels), len(state.fields)))
    errors = response - chain.predictor(chain.draw_effect()) - chain.drift.by_row(slopes)
    errors -= np.sqrt(chain.noise / weights) * rng.standard_normal(len(errors))
    state.own_slopes = slopes + filter_columns(chain.own_slopes_filter(), errors[:, None]).means


@move("nuggets")
def move_nuggets(chain: Chain) -> float:
    """Move each term's nugget and own slopes, given a draw of the spatial effect."""
    state, site, accepted = chain.state, chain.design.site_of_row, 0
    logs, slopes = state.log_nuggets.copy(), state.own_slopes.copy()
    predictor = chain.predictor(chain.draw_effect())
    for j, z in enumerate(chain.drift.z.T):
        without = predictor - z * slopes[site, j]
        logs[j], slopes[:, j] = _move_nugget(chain, without, z, logs[j], slopes[:, j])
        predictor, accepted = (
            without + z * slopes[site, j],
            accepted + (logs[j] != state.log_nuggets[j]),
        )
    state.log_nuggets, state.own_slopes = logs, slopes
    return accepted / len(logs)


def _move_nugget(
    chain: Chain, without: Array, z: Array, log: float, slopes: Array
) -> tuple[float, Array]:
    """One term's log sd and slopes. `without` is the predictor without those.

    With `J = Σ d z²` and `t = Σ d z r` over a site's rows, its slope is normal with the variance
    `v = 1 / (J + 1 / sd²)` and the mean `v t`. Integrated out, it leaves the log evidence
    `(v t² + log(v / sd²)) / 2`. Under a link that is the surrogate's: the slopes' standardised
    departures are then held while `sd` moves, and the remainder decides.
    """
    (response, weights), site, rng = chain.rows, chain.design.site_of_row, chain.rng
    weighted, prior = weights / chain.noise * z, chain.drift.nugget_prior
    precision, linear = (
        np.bincount(site, weighted * z),
        np.bincount(site, weighted * (response - without)),
    )

    def log_density(log: float) -> float:
        v = 1 / (precision + math.exp(-2 * log))
        return prior.log_density(log)[0] + (v @ linear**2 + np.log(v).sum()) / 2 - len(v) * log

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


@move("interweaving")
def interweave(chain: Chain) -> float:
    """Share each term's slopes out afresh between its field and its nugget (Yu and Meng 2011).

    Where the rows fix a site's slope, the two hold each other in place. Given their sum `t`, no row
    bears on either: `t ~ N(Φ c, nugget² I)` is a regression on the modes `Φ`, in which `c` can be
    integrated out while the spectrum and the nugget move.
    """
    state, drift, old = chain.state, chain.drift, chain.state.log_nuggets
    totals = state.own_slopes + drift.at_sites(state.fields)
    found = [
        _share(drift, *term, chain.rng) for term in zip(totals.T, state.spectra, old, strict=True)
    ]
    state.spectra, state.log_nuggets, state.fields = map(np.array, zip(*found, strict=True))
    state.own_slopes = totals - drift.at_sites(state.fields)
    return float(np.mean(state.log_nuggets != old))


def _share(
    drift: Drift, total: Array, spectrum: Array, log: float, rng: Generator
) -> tuple[Array, float, Array]:
    """One term's new spectrum, log nugget and `c`."""
    sums = np.empty((len(drift.knots),) * 2)
    sums[:-1, :-1], sums[-1, -1] = drift.knots.products, total @ total
    sums[-1, :-1] = sums[:-1, -1] = total @ drift.knots.to_sites @ drift.knots.modes

    def log_density(log: float) -> float:
        system = sums * math.exp(-2 * log)
        density = log_evidence(drift.law, system, spectrum) - system[-1, -1] / 2
        return density - len(total) * log + drift.nugget_prior.log_density(log)[0]

    for stride in _STRIDES:
        offer = log + stride * rng.standard_normal()
        if log_density(offer) - log_density(log) > -rng.standard_exponential():
            log = offer
        spectrum = walk(drift.law, sums * math.exp(-2 * log), spectrum, _STEPS, rng)[0]
    prior = np.diag(np.append(sds_of(drift.law, spectrum) ** -2, 0))
    return spectrum, log, Normal(sums * math.exp(-2 * log) + prior).draw(rng)
