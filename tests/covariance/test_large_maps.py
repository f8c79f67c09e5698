"""Vecchia's approximation at the size and settings at which users get it, against the exact."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, quick
from spatialdp.covariance.kernels import KERNELS
from spatialdp.priors.scalars import ScalarPrior

pytestmark = pytest.mark.long

SITES, NEW, DRAWS = 2500, 300, 120


@pytest.fixture(scope="module", params=KERNELS)
def case(request):
    """A faint effect under much noise, a fit, and the exact posterior of the signal.

    Tight priors hold the covariance at the truth, where that posterior has a closed form.
    """
    rng, kernel = np.random.default_rng(0), KERNELS[request.param]
    uv, x = rng.random((SITES + NEW, 2)), rng.normal(size=SITES + NEW)
    distance = cdist(uv, uv)
    root = np.linalg.cholesky(kernel.correlation(distance, 0.3) + 1e-9 * np.eye(len(x)))
    w = 0.5 * root @ rng.normal(size=len(x))
    rows = pd.DataFrame({"y": 1 + 2 * x + w + rng.normal(size=len(x)), "x": x, "w": w})
    rows = rows.assign(u=uv[:, 0], v=uv[:, 1], site=rows.index)
    tight = {"sigma_y": 1.0, "sigma_w": 0.5, "phi": 0.3}
    priors = sdp.Priors(
        **{k: ScalarPrior("LogNormal", (np.log(v), 0.001)) for k, v in tight.items()}
    )
    model = sdp.SpatialRegression(
        "y ~ x", rows[:SITES], kernel=kernel.name, site="site", priors=priors, **PLANAR
    )
    fit = quick(model, draws=DRAWS, tune=60, chains=1)

    # The regression and the effect together, with a flat prior on the coefficients.
    design = np.c_[np.ones(len(x)), x]
    signal = 0.25 * kernel.correlation(distance, 0.3) + 1e3 * design @ design.T
    lower = np.linalg.cholesky(signal[:SITES, :SITES] + np.eye(SITES))
    across = linalg.solve_triangular(lower, signal[:SITES], lower=True)
    mean = across.T @ linalg.solve_triangular(lower, rows["y"][:SITES], lower=True)
    return fit, rows, mean, signal - across.T @ across


def test_the_effect_has_the_exact_mean_spread_and_dependence(case):
    fit, rows, mean, covariance = case
    assert "Vecchia" in str(fit.summary())
    sd, trend = np.sqrt(covariance.diagonal()[:SITES]), fit._posterior.trend(slice(None))
    for effect in (
        fit._posterior.effect(slice(None)),
        fit.spatial_effect_draws(random_seed=0).values,
    ):
        z = (trend + effect - mean[:SITES]) / sd
        assert_within(np.mean(z**2, axis=1), 1, allowance=0.05)
        assert z.std(axis=0).min() > 0.6
        west = (rows["u"][:SITES] < 0.3).to_numpy()
        expected = covariance[:SITES, :SITES][np.ix_(west, west)].sum()
        assert_within(((z * sd)[:, west].sum(axis=1)) ** 2 / expected, 1)


def test_residuals_morans_i_and_p_d_are_the_exact_ones(case):
    fit, rows, mean, covariance = case
    variance, residuals = covariance.diagonal()[:SITES], (rows["y"] - mean)[:SITES].to_numpy()
    assert np.mean((fit.residuals() - residuals) ** 2 / variance) < 0.05 + 3 / DRAWS
    near, z = fit._data.sites.nearest(8), residuals - residuals.mean()
    assert fit.moran()["I"] == pytest.approx(z @ z[near].mean(axis=1) / (z @ z), abs=0.002)
    # A draw's deviance is a sum of about p_D squares.
    error = np.sqrt(2 * variance.sum() / DRAWS)
    assert fit.p_d() == pytest.approx(variance.sum(), abs=4 * error + 0.05 * variance.sum())


def test_predictions_at_known_and_new_sites_and_lpml_are_the_exact_ones(case):
    fit, rows, mean, covariance = case
    for part in slice(0, NEW), slice(SITES, None):
        found, variance = fit.predict(rows[part]), covariance.diagonal()[part]
        assert np.mean((found["mean"] - mean[part]) ** 2 / variance) < 0.05 + 3 / DRAWS
        assert np.mean((found["sd"] ** 2 - 1) / variance) == pytest.approx(1, abs=0.25)
    left = 1 - covariance.diagonal()[:SITES]
    exact = stats.norm.logpdf((rows["y"] - mean)[:SITES] / left, scale=left**-0.5)
    assert abs(fit.lpml() - exact.sum()) < 0.001 * SITES


def assert_within(draws, expected, allowance=0.0):
    """The mean of nearly independent draws of a scaled chi-square, with 4 standard errors' room."""
    assert (
        abs(draws.mean() - expected)
        < 4 * min(stats.sem(draws), np.sqrt(2 / len(draws))) + allowance
    )
