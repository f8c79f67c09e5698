"""Each form of the covariance against the plain formula."""

import numpy as np
import pytest
from pyproj import Geod
from scipy import special
from scipy.spatial.distance import cdist

from factors import assert_is_factor_of
from spatialdp.covariance.dense import Dense, square_root
from spatialdp.covariance.diagonal import Diagonal
from spatialdp.covariance.interface import Parameters, ScaledFactor
from spatialdp.covariance.kernels import KERNELS
from spatialdp.inputs.sites import EARTH_RADIUS_KM, sites_from_points


def matern(nu):
    def correlation(r):
        a = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
        return 2 ** (1 - nu) / special.gamma(nu) * a**nu * special.kv(nu, a)

    return correlation


PLAIN = {
    "exponential": matern(0.5),
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern32": matern(1.5),
    "matern52": matern(2.5),
    "unity": lambda r: np.eye(len(r)),
}


def sites_at(xy, spherical=False):
    return sites_from_points(np.asarray(xy, dtype=float), spherical, np.arange(len(xy)))


@pytest.mark.parametrize("size", [7, 131])
@pytest.mark.parametrize("kernel", PLAIN)
def test_factor_and_scaled_factor_match_the_formula(kernel, size):
    rng = np.random.default_rng(size)
    xy, residual = rng.random((size, 2)), rng.normal(size=size)
    distance = cdist(xy, xy) / cdist(xy, xy).max()
    form = Diagonal(size) if kernel == "unity" else Dense(sites_at(xy), KERNELS[kernel])
    at = Parameters(rng.uniform(0.2, 1, size), 1.3, 0.25)

    def plain(p):
        return p.amplitude * PLAIN[kernel](distance / p.phi) + np.diag(p.noise)

    assert_is_factor_of(form.factor(at), plain, at, residual)
    scaled = ScaledFactor(form.factor(at), 2.0, size)
    assert_is_factor_of(scaled, plain, Parameters(2 * at.noise, 2.6, 0.25), residual)


def test_great_circle_distances_match_pyproj():
    lon, lat = np.array([[-84.4, 33.7], [179.0, -20.0], [-179.0, -20.0], [2.3, 48.9]]).T
    sites = sites_at(np.c_[lon, lat], spherical=True)
    sphere = Geod(a=EARTH_RADIUS_KM, b=EARTH_RADIUS_KM)
    expected = sphere.inv(np.repeat(lon, 4), np.repeat(lat, 4), np.tile(lon, 4), np.tile(lat, 4))[2]
    np.testing.assert_allclose(
        sites.distances(arc=True).ravel() * sites.extent, expected, atol=1e-6
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_points_round_the_equator_have_a_valid_covariance(kernel):
    sites = sites_at(np.c_[np.arange(-180, 180, 30), np.zeros(12)], spherical=True)
    factor = Dense(sites, KERNELS[kernel]).factor(Parameters(0.1, 1.0, 10_000 / sites.extent))
    assert np.linalg.eigvalsh(factor.correlation).min() > -1e-12


def test_a_numerically_singular_kernel_still_has_a_root():
    xy = np.indices((10, 10)).reshape(2, -1).T / 9
    correlation = np.exp(-(cdist(xy, xy) ** 2))
    root = square_root(correlation)
    np.testing.assert_allclose(root @ root.T, correlation, atol=1e-10)


def test_the_extent_of_many_sites_is_their_largest_distance():
    xy = np.random.default_rng(0).normal(size=(2500, 2)) * [1, 30]
    assert sites_at(xy).extent == pytest.approx(cdist(xy, xy).max(), rel=1e-3)
