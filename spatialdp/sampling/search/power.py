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
from spatialdp.sampling.search.atlas import Atlas
from spatialdp.sampling.search.outlines import log_prior
from spatialdp.sampling.tuning.survey import Probes

SHARES, _POWER = (0.02, 0.1, 0.35), 0.8
_PROBES = 15
_BORDER_SHARE, _MARGIN, _SPREAD = 0.9, 13.0, 2.3


def probe(jumps: Jumps, prior: RegionVoting, atlas: Atlas, rng: Generator) -> Probes:
    """Each is the places nearest to a site at random."""
    sites, present = len(atlas.of_site), log_prior(prior, jumps.labels)
    found = []
    for centre in rng.integers(sites, size=_PROBES):
        order = np.argsort(prior.sites.between(np.array(centre), atlas.leaders), kind="stable")
        nearer = (atlas.sizes[order].cumsum() - atlas.sizes[order])[np.argsort(order)]
        regions = [(nearer < share * sites)[atlas.of_site] for share in SHARES]
        found.append([measure(jumps, prior, region, present) for region in regions])
    return Probes(*(np.array([[each[i] for each in own] for own in found]) for i in range(3)))


def measure(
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
    return [_solve(*pair) for pair in zip(slopes.T, thresholds.T, strict=True)]


def _solve(slopes: Array, thresholds: Array) -> float:
    """`z` is a jump's size times a probe's slope. Infinite if too many probes have none."""

    def excess(size: float) -> float:
        return special.ndtr((size * slopes - thresholds) / _SPREAD).mean() - _POWER

    most = 1e3 * thresholds.max() / (slopes.max() or 1.0)
    return optimize.brentq(excess, 0, most, xtol=1e-9 * most) if excess(most) > 0 else np.inf
