"""How large a jump the search would find, from compact *probe* regions of some sizes.

A jump `d` in a region whose coefficients have the precision `A` under `scores/jumps.py`, and the
prior precision `P`, stands out by

    z² = d' A (A + P)⁻¹ A d,

and is found if `z` exceeds a threshold that grows with what the region must pay: the log prior of
its border, and Occam's factor `log |I + A P⁻¹| / 2`. The constants stand for a border's many
outlines, which lower its cost, and for the variances' growing to swallow a jump, which raises it.
They are from a probit fit to 48 plantings on four real maps. `benchmarks/planted.py` tests them on
others.
"""

import numpy as np
from scipy import optimize, special

from spatialdp._types import Array, Generator
from spatialdp.priors.regions import RegionVoting
from spatialdp.sampling.scores.jumps import Jumps
from spatialdp.sampling.search.atlas import overlap
from spatialdp.sampling.search.outlines import SAME, Polisher, log_prior
from spatialdp.sampling.tuning.survey import Probes

SHARES, _POWER = (0.02, 0.1, 0.35), 0.8
_PROBES = 15
_MOST_EXCESS = 2.0
"""A probe of whole units may be this many times its share."""
_BORDER_SHARE, _MARGIN, _SPREAD = 0.9, 13.0, 2.3


def probe(jumps: Jumps, polisher: Polisher, rng: Generator) -> Probes:
    """Each is the places nearest to a site at random. It has NaN if it is no new region."""
    prior, atlas, labels = polisher.prior, polisher.atlas, jumps.labels
    present, terms = log_prior(prior, labels), jumps.x.shape[1]
    shape = _PROBES, len(SHARES)
    informations = np.full((*shape, terms, terms), np.nan)
    borders, occams = np.full((2, *shape), np.nan)
    for i, centre in enumerate(rng.integers(len(labels), size=_PROBES)):
        order = np.argsort(prior.sites.between(np.array(centre), atlas.leaders), kind="stable")
        nearer = (atlas.sizes[order].cumsum() - atlas.sizes[order])[np.argsort(order)]
        for j, wanted in enumerate(np.multiply(SHARES, len(labels))):
            region = (nearer < wanted)[atlas.of_site]
            is_new = overlap(region, labels == labels[centre]) < SAME
            if is_new and polisher.least <= region.sum() <= _MOST_EXCESS * wanted:
                informations[i, j], borders[i, j], occams[i, j] = _measure(
                    jumps, prior, region, present
                )
    return Probes(informations, borders, occams)


def _measure(
    jumps: Jumps, prior: RegionVoting, region: Array, present: float
) -> tuple[Array, float, float]:
    """One region's part of `Probes`. `present` is the log prior of the labels without it."""
    precision = jumps.gram(jumps.lines_of(region))
    posterior = precision + np.diag(jumps.prior)
    border = present - log_prior(prior, np.where(region, jumps.labels.max() + 1, jumps.labels))
    occam = np.linalg.slogdet(posterior / jumps.prior)[1] / 2
    return precision @ np.linalg.solve(posterior, precision), border, occam


def least_jump(probes: Probes, direction: Array) -> list[float]:
    """For each of the `SHARES`, the multiple of a working jump that is found four times in five."""
    slopes = np.sqrt(np.maximum(probes.informations @ direction @ direction, 0))
    thresholds = np.sqrt(
        2 * (_BORDER_SHARE * np.maximum(probes.borders, 0) + probes.occams + _MARGIN)
    )
    return [
        _solve(slopes[made, j], thresholds[made, j]) if made.any() else np.nan
        for j, made in enumerate(~np.isnan(thresholds.T))
    ]


def _solve(slopes: Array, thresholds: Array) -> float:
    """`z` is a jump's size times a probe's slope. Infinite if too many probes have none."""

    def excess(size: float) -> float:
        return special.ndtr((size * slopes - thresholds) / _SPREAD).mean() - _POWER

    most = 1e3 * thresholds.max() / (slopes.max() or 1.0)
    return optimize.brentq(excess, 0, most, xtol=1e-9 * most) if excess(most) > 0 else np.inf
