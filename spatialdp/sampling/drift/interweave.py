"""Share each term's slopes out afresh between its field and its nugget.

Where the rows fix a site's slope, the field and the nugget each hold the other in place. Given
their sum `t`, no row bears on either: `t ~ N(Φ c, nugget² I)` is a regression on the modes `Φ`, in
which `c` can be integrated out while the spectrum and the nugget move (Yu and Meng 2011).
"""

import math

import numpy as np
from scipy import linalg

from spatialdp._types import Array, Generator
from spatialdp.priors.drift import Drift, sds_of
from spatialdp.sampling.drift.spectra import log_evidence, walk
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target

_STRIDES = 0.3, 1.0, 3.0
"""Of the nugget's log. Each step is followed by a few of the spectrum."""
_STEPS = 4


def interweave(target: Target, state: State, rng: Generator) -> None:
    assert target.drift is not None
    drift, knots = target.drift, target.drift.knots
    (spectra, fields), (logs, own) = drift.read(state.drift), drift.read_nugget(state.drift)
    totals = own + knots.to_sites @ (knots.modes @ fields.T)
    for j, total in enumerate(totals.T):
        spectra[j], logs[j], fields[j] = _share(drift, total, spectra[j], logs[j], rng)
    own = totals - knots.to_sites @ (knots.modes @ fields.T)
    state.drift = drift.write(spectra, fields) | drift.write_nugget(logs, own)
    target.take_drift(state)


def _share(
    drift: Drift, total: Array, spectrum: Array, log: float, rng: Generator
) -> tuple[Array, float, Array]:
    """One term's new spectrum, log nugget and `c`."""
    linear = drift.knots.modes.T @ (drift.knots.to_sites.T @ total)
    sums = np.block([[drift.knots.products, linear[:, None]], [linear, total @ total]])

    def log_density(log: float) -> float:
        system = sums * math.exp(-2 * log)
        density = log_evidence(drift.law, system, spectrum) - system[-1, -1] / 2
        return density - len(total) * log + drift.nugget_prior.log_density(log)[0]

    for stride in _STRIDES:
        offer = log + stride * rng.standard_normal()
        if log_density(offer) - log_density(log) > -rng.standard_exponential():
            log = offer
        spectrum = walk(drift.law, sums * math.exp(-2 * log), spectrum, _STEPS, rng)
    system, sds = sums * math.exp(-2 * log), sds_of(drift.law, spectrum)
    lower = linalg.cholesky(sds[:, None] * system[:-1, :-1] * sds + np.eye(len(sds)), lower=True)
    centre = linalg.solve_triangular(lower, sds * system[-1, :-1], lower=True)
    drawn = linalg.solve_triangular(lower.T, centre + rng.standard_normal(len(sds)))
    return spectrum, log, sds * drawn
