"""Rank-normalised R-hat and bulk ESS (Vehtari and others 2021), for many quantities at once.

ArviZ loops over quantities in Python, which takes seconds for a map's local coefficients. These
are the same estimators, vectorised, and are tested against ArviZ.
"""

import numpy as np
from scipy import fft, special, stats

from spatialdp._types import Array


def convergence(draws: Array) -> tuple[Array, Array]:
    """R-hat and bulk ESS for quantities × chains × draws.

    A quantity that never varies has R-hat 1 and as many effective draws as draws. With fewer than
    four draws a chain, both are NaN.
    """
    quantities, chains, length = draws.shape
    if length < 4:
        return np.full(quantities, np.nan), np.full(quantities, np.nan)
    half = length // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1).astype(float)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    constant = np.ptp(split, axis=(1, 2)) == 0
    with np.errstate(all="ignore"):
        r_hat, ess = np.fmax(_r_hat(bulk), _r_hat(folded)), _ess(bulk)
    return np.where(constant, 1.0, r_hat), np.where(constant, chains * length, ess)


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, special.ndtri((np.arange(count) + 5 / 8) / (count + 1 / 4)), 1)
    # Folding always ties the two draws beside the median, which is too little to matter.
    tied = (np.diff(np.take_along_axis(flat, order, 1)) == 0).sum(axis=1) > 1
    if tied.any():
        scores[tied] = special.ndtri((stats.rankdata(flat[tied], axis=1) - 3 / 8) / (count + 1 / 4))
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    length = draws.shape[2]
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(draws: Array) -> Array:
    _, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, padded)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    rho = 1 - (within - autocovariance) / (autocovariance[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    # Geyer's initial monotone sequence: sum pairs of lags while the pairs stay positive.
    usable = max((length - 1) // 2, 1)
    even, pairs = rho[:, : 2 * usable : 2], rho[:, : 2 * usable].reshape(-1, usable, 2).sum(axis=2)
    pairs[:, -1] = 0
    stop = np.argmax(pairs <= 0, axis=1)
    total = np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    time = 2 * total - 1 + np.maximum(even[np.arange(len(rho)), stop], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
