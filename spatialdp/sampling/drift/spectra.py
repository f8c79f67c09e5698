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
from spatialdp.sampling.drift.equations import Equations, cholesky

_STEPS = 24
_STRIDES = np.array(
    [[4.0, 0, 0], [1.5, 0.5, 0.5], [0.5, 0, 0], [0.2, 0.8, 0.6], [0, 1.8, 0.3], [0, 0.3, 1.2]]
)
"""The sds of a step in a spectrum. One row is chosen at random, so nothing needs tuning."""


def move_spectra(equations: Equations, spectra: Array, rng: Generator) -> Array:
    """New spectra. Terms take their turns in a random order, so the move is reversible."""
    drift, system, spectra = equations.drift, equations.system, spectra.copy()
    modes = equations.modes.shape[1]
    places = np.arange(len(system) - 1)

    def visit(system: Array, terms: Array) -> None:
        if len(terms) == 1:
            spectra[terms[0]] = walk(drift.law, system, spectra[terms[0]], _STEPS, rng)
            return
        half, own = len(terms) // 2, places[: len(system) - 1].reshape(len(terms), modes)
        for kept in np.split(np.arange(len(terms)), [half])[:: rng.choice([1, -1])]:
            others = np.delete(np.arange(len(terms)), kept)
            prior = drift.sds(spectra[terms[others]]).ravel() ** -2
            visit(_eliminate(system, own[others].ravel(), prior)[0], terms[kept])

    visit(_eliminate(system, places[len(spectra) * modes :], 0.0)[0], np.arange(len(spectra)))
    return spectra


def log_evidences_of_labels(
    equations: Equations, spectra: Array, term: int, offers: Array
) -> Array:
    """That of the labels under each of the `offers` for one term, up to a constant."""
    drift, system, modes = equations.drift, equations.system, equations.modes.shape[1]
    others = np.delete(np.arange(len(system) - 1), np.s_[term * modes : (term + 1) * modes])
    prior = np.zeros(len(others))
    prior[: equations.size - modes] = np.delete(drift.sds(spectra), term, axis=0).ravel() ** -2
    system, log_root = _eliminate(system, others, prior)
    constant = equations.log_root_of_prior - log_root - system[-1, -1] / 2
    return constant + np.array([log_evidence(drift.law, system, offer) for offer in offers])


def _eliminate(system: Array, places: Array, prior: Array | float) -> tuple[Array, float]:
    """Integrate unknowns out, after adding to their precisions. Also half its log determinant."""
    kept, lines = np.delete(np.arange(len(system)), places), system.take(places, 0)
    block = lines.take(places, 1)
    block.ravel()[:: len(block) + 1] += prior
    lower = cholesky(block)
    across = blas.dtrsm(
        1.0, lower, lines.take(kept, 1).T, side=1, lower=1, trans_a=1, overwrite_b=1
    )
    return system.take(kept, 0).take(kept, 1) - across @ across.T, np.log(lower.diagonal()).sum()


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
def walk(law: Law, system: Array, spectrum: Array, steps: int, rng: Generator) -> Array:
    """Metropolis steps of one spectrum."""
    now = log_prior(law, spectrum) + log_evidence(law, system, spectrum)
    for _ in range(steps):
        offer, strides = spectrum.copy(), _STRIDES[int(rng.random() * len(_STRIDES))]
        for i in range(3):
            offer[i] += strides[i] * rng.standard_normal()
        then = log_prior(law, offer) + log_evidence(law, system, offer)
        if then - now > -rng.standard_exponential():
            spectrum, now = offer, then
    return spectrum
