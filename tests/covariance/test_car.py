"""Leroux's sparse covariance against the plain formula."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import csr_array
from scipy.spatial import Delaunay

from spatialdp import thresholds
from spatialdp.covariance.car import Leroux
from spatialdp.covariance.interface import Parameters, effect_means
from spatialdp.inputs.graph import graph_of

SIZE, RNG = 200, np.random.default_rng(0)
TRIANGLES = Delaunay(RNG.random((SIZE - 3, 2))).simplices
PAIRS = np.vstack([TRIANGLES[:, :2], TRIANGLES[:, 1:], [[SIZE - 3, SIZE - 2]]])
GRAPH = graph_of(SIZE, PAIRS, "")  # A mainland, a pair and an island.
FORM, AT = Leroux(GRAPH), Parameters(RNG.uniform(0.2, 2, SIZE), 1.3, 0.9)
RESIDUAL = RNG.normal(size=SIZE)


def precision(at):
    w = GRAPH.matrix.toarray()
    laplacian = np.diag(np.maximum(w.sum(axis=1), 1)) - w
    return (at.phi * laplacian + (1 - at.phi) * np.eye(SIZE)) / at.amplitude


def covariance(at):
    return np.linalg.inv(precision(at)) + np.diag(at.noise)


def slope(function, name, step):
    up, down = (AT._replace(**{name: getattr(AT, name) + s}) for s in (step, -step))
    return (function(up) - function(down)) / 2


@pytest.mark.parametrize("spectral_sites", [0, SIZE])
@pytest.mark.parametrize("noisy", [True, False])
def test_the_densities_and_their_gradients(noisy, spectral_sites, monkeypatch):
    monkeypatch.setattr(thresholds, "SPECTRAL_SITES", spectral_sites)

    def density(at):
        at = at if noisy else at._replace(noise=np.zeros(SIZE))
        return stats.multivariate_normal(cov=covariance(at)).logpdf(RESIDUAL)

    factor = FORM.factor(AT)
    value, by_effect, *slopes = factor.prior_density(RESIDUAL)
    np.testing.assert_allclose(by_effect, -precision(AT) @ RESIDUAL, atol=1e-10)
    if noisy:
        value, (by_noise, *slopes) = factor.log_density(RESIDUAL), factor.gradient(RESIDUAL)
        step = 1e-6 * np.cos(np.arange(SIZE))
        assert by_noise @ step == pytest.approx(slope(density, "noise", step), rel=1e-4)
    assert value == pytest.approx(density(AT))
    for name, found in zip(("amplitude", "phi"), slopes, strict=True):
        assert 1e-6 * found == pytest.approx(slope(density, name, 1e-6), rel=1e-4)


def test_the_density_keeps_its_digits_with_almost_no_noise():
    at = AT._replace(noise=np.full(SIZE, 1e-18))
    expected = stats.multivariate_normal(cov=covariance(at)).logpdf(RESIDUAL)
    assert FORM.factor(at).log_density(RESIDUAL) == pytest.approx(expected)


def test_the_effect_given_the_residuals_and_given_the_other_sites():
    factor, q = FORM.factor(AT), precision(AT)
    posterior = np.linalg.inv(q + np.diag(1 / AT.noise))
    np.testing.assert_allclose(
        factor.guide(RESIDUAL), posterior @ (RESIDUAL / AT.noise), atol=1e-10
    )
    root = np.array([factor.effect_at(0 * RESIDUAL, unit) for unit in np.eye(SIZE)])
    np.testing.assert_allclose(root.T @ root, posterior, atol=1e-10)
    effect = factor.effect_at(RESIDUAL, RESIDUAL[::-1])
    np.testing.assert_allclose(
        factor.auxiliary_for(RESIDUAL, effect, RNG), RESIDUAL[::-1], atol=1e-9
    )
    means = effect_means(factor.conditionals(effect))
    np.testing.assert_allclose(means, effect - q @ effect / q.diagonal(), atol=1e-10)


@pytest.mark.parametrize("phi", [0.3, 0.95, 0.999])
def test_the_approximate_precision_is_positive_and_closer_than_a_diagonal(phi):
    start, columns, values = FORM.factor(at := AT._replace(phi=phi)).sparse
    ratios = np.linalg.eigvals(csr_array((values, columns, start)) @ covariance(at)).real
    plain = np.linalg.eigvals(covariance(at) / covariance(at).diagonal()).real
    assert ratios.min() > 0
    assert np.std(np.log(ratios)) < np.std(np.log(plain)) / (1 if phi < 0.5 else 2)
