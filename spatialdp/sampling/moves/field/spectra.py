"""Move each term's spectrum, with all fields and coefficients integrated out.

With `[A b]` the equations of one term's modes after all other unknowns are eliminated, and `S`
their prior sds, its log evidence is

    (b' S (I + S A S)⁻¹ S b − log |I + S A S|) / 2.

Eliminating half of the terms at a time reaches every term for the cost of two or three
factorisations of the whole.
"""

import math

import numpy as np
from scipy.linalg import blas

from spatialdp._jit import compiled
from spatialdp._types import Array, Generator
from spatialdp.priors.drift import Law, log_prior, sds_of
from spatialdp.sampling.algebra import cholesky
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.scores.equations import Equations

_STEPS = 24
_STRIDES = np.array(
    [[4.0, 0, 0], [1.5, 0.5, 0.5], [0.5, 0, 0], [0.2, 0.8, 0.6], [0, 1.8, 0.3], [0, 0.3, 1.2]]
)
"""The sds of a step in a spectrum. One row is chosen at random, so nothing needs tuning."""


def move_spectra(chain: Chain, equations: Equations) -> tuple[Array, float]:
    """New spectra, and the acceptance. Terms take turns in a random order, so it is reversible."""
    drift, rng, spectra = chain.drift, chain.rng, chain.state.spectra.copy()
    modes, places = chain.state.fields.shape[1], np.arange(len(equations.system) - 1)

    def visit(system: Array, terms: Array) -> float:
        if len(terms) == 1:
            term = terms[0]
            spectra[term], accepted = walk(drift.laws[term], system, spectra[term], _STEPS, rng)
            return accepted
        own, accepted = places[: len(system) - 1].reshape(len(terms), modes), 0.0
        for kept in np.split(np.arange(len(terms)), [len(terms) // 2])[:: rng.choice([1, -1])]:
            others = np.delete(np.arange(len(terms)), kept)
            prior = drift.sds(spectra[terms[others]]).ravel() ** -2
            accepted += visit(_eliminate(system, own[others].ravel(), prior), terms[kept])
        return accepted

    system = _eliminate(equations.system, places[len(spectra) * modes :], 0.0)
    return spectra, visit(system, np.arange(len(spectra))) / len(spectra)


def system_of_term(equations: Equations, sds: Array, term: int) -> Array:
    """That of one term's modes, where all terms' modes have these prior `sds`."""
    system, (fields, modes) = equations.system, sds.shape
    others = np.delete(np.arange(len(system) - 1), np.s_[term * modes : (term + 1) * modes])
    prior = np.zeros(len(others))
    prior[: (fields - 1) * modes] = np.delete(sds, term, 0).ravel() ** -2
    return _eliminate(system, others, prior)


def _eliminate(system: Array, places: Array, prior: Array | float) -> Array:
    """Integrate unknowns out, after adding to their precisions."""
    kept, lines = np.delete(np.arange(len(system)), places), system.take(places, 0)
    block = lines.take(places, 1)
    block.ravel()[:: len(block) + 1] += prior
    lower, across = cholesky(block), lines.take(kept, 1).T
    across = blas.dtrsm(1.0, lower, across, side=1, lower=1, trans_a=1, overwrite_b=1)
    return system.take(kept, 0).take(kept, 1) - across @ across.T


@compiled
def log_evidence(law: Law, system: Array, spectrum: Array) -> float:
    """Of one term, whose equations are `system`."""
    sds = sds_of(law, spectrum)
    size = sds.size
    # A last row that is far from singular gives the whitened linear term as part of the factor.
    matrix = np.empty((size + 1, size + 1))
    for i in range(size):
        for j in range(size):
            matrix[i, j] = sds[i] * system[i, j] * sds[j]
        matrix[i, i] += 1
        matrix[i, size] = matrix[size, i] = sds[i] * system[size, i]
    matrix[size, size] = 1e300
    try:
        lower = np.linalg.cholesky(matrix)
    except Exception:  # Numba can catch no narrower kind.
        return -np.inf
    log = 0.0
    for i in range(size):
        log += lower[size, i] ** 2 / 2 - math.log(lower[i, i])
    return log


@compiled
def walk(
    law: Law, system: Array, spectrum: Array, steps: int, rng: Generator
) -> tuple[Array, float]:
    """Metropolis steps of one spectrum: where they end, and the share accepted."""
    now, accepted = log_prior(law, spectrum) + log_evidence(law, system, spectrum), 0
    for _ in range(steps):
        offer, strides = spectrum.copy(), _STRIDES[int(rng.random() * len(_STRIDES))]
        for i in range(3):
            offer[i] += strides[i] * rng.standard_normal()
        then = log_prior(law, offer) + log_evidence(law, system, offer)
        if then - now > -rng.standard_exponential():
            spectrum, now, accepted = offer, then, accepted + 1
    return spectrum, accepted / steps
