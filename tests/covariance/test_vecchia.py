from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, make_tiny, quick
from factors import assert_is_factor_of
from spatialdp import _memory
from spatialdp._compat import groups
from spatialdp.covariance.interface import Parameters
from spatialdp.covariance.kernels import KERNELS
from spatialdp.covariance.vecchia import Vecchia
from spatialdp.inputs.ordering import order_sites
from spatialdp.inputs.sites import sites_from_matrix, sites_from_points
from spatialdp.results import fit_of
from spatialdp.sampling.coefficients import JointPosterior
from spatialdp.sampling.sweeps import sweep_rounds


def scattered(size, repeated=0, spherical=False):
    xy = 60 * np.random.default_rng(0).random((size, 2))
    xy[:repeated] = xy[0]
    return sites_from_points(xy, spherical, np.arange(size))


@pytest.mark.parametrize("repeated", [0, 40])
def test_the_order_is_max_min_and_the_neighbours_are_the_nearest_earlier(repeated):
    points = scattered(300, repeated)
    distance = points.distances(arc=False)
    for sites in points, sites_from_matrix(distance):
        order, neighbors = order_sites(sites, 7)
        assert sorted(order) == list(range(300))
        for rank in range(1, 300):
            gaps = distance[np.ix_(order[rank:], order[:rank])]
            near = neighbors[order[rank], : min(rank, 7)]
            assert gaps[0].min() == pytest.approx(gaps.min(axis=1).max())
            assert len(set(near) & set(order[:rank])) == len(near)
            np.testing.assert_allclose(distance[order[rank], near], np.sort(gaps[0])[:7])


@pytest.mark.parametrize("neighbors", [4, 100])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_factor_is_the_product_of_conditionals_and_exact_with_all_neighbours(kernel, neighbors):
    rng, sites = np.random.default_rng(0), scattered(45, 3, spherical=True)
    distance, near = sites.distances(KERNELS[kernel].arc), order_sites(sites, 4).neighbors

    def plain(p):
        s = p.amplitude * KERNELS[kernel].correlation(distance, p.phi) + np.diag(p.noise)
        if neighbors > 45:
            return s
        whitening = np.eye(45)
        for site, row in enumerate(whitening):
            given = near[site][near[site] >= 0]
            row[given] = -np.linalg.solve(s[np.ix_(given, given)], s[given, site])
            row /= np.sqrt(row @ s[site])
        return np.linalg.inv(whitening.T @ whitening)

    at = Parameters(rng.uniform(0.2, 1, 45), 1.3, 0.25)
    assert_is_factor_of(
        Vecchia(sites, KERNELS[kernel], neighbors).factor(at), plain, at, rng.normal(size=45)
    )


def test_threads_change_no_bit():
    form, rng = Vecchia(scattered(7000), KERNELS["matern32"], 5), np.random.default_rng(0)
    at, residual, results = Parameters(np.ones(7000), 1.0, 0.1), rng.normal(size=7000), []
    for form.threads in 1, 3:
        results.append(
            np.hstack([form.factor(at).log_density(residual), *form.factor(at).gradient(residual)])
        )
    np.testing.assert_array_equal(*results)


def test_prior_draws_have_the_kernels_covariance():
    sites, rng = scattered(10, 2), np.random.default_rng(0)
    form = Vecchia(sites, KERNELS["exponential"], 9)
    draws = np.array([form.draw_effect(Parameters(0, 2.0, 0.5), rng) for _ in range(2000)])
    errors = draws[:, :, None] * draws[:, None, :] - 2 * np.exp(-cdist(*[sites.points] * 2) / 0.5)
    assert np.abs(stats.ttest_1samp(errors, 0).statistic).max() < 4.5


@pytest.mark.parametrize("clustering", ["dp", "spatial", "mfm"])
def test_with_all_neighbours_labels_and_predictions_are_the_dense_ones(clustering, tmp_path):
    data = make_tiny(20, repeats=5)
    options = {"site": "site", "shared": "z", "neighbors": 19, "clustering": clustering, **PLANAR}
    dense, sparse = (
        sdp.ClusteredRegression("y ~ x + z", data, approximation=form, **options)
        for form in ("exact", "vecchia")
    )
    point, results = dense._starts(np.random.SeedSequence(0), 1)[0], []
    for model in dense, sparse:
        state = model._target.read(point)
        sweep_rounds(model._target, state, 5, np.random.default_rng(0))
        evidence = JointPosterior(model._target, state, state.labels).log_evidence
        results.append(
            np.hstack([state.labels, state.beta.ravel(), model._leave_one_out(state), evidence])
        )
    np.testing.assert_allclose(*results, atol=1e-7)
    quick(sparse).save(tmp_path / "fit.nc")
    fit, new = sdp.load(tmp_path / "fit.nc"), make_tiny(40, seed=1)
    assert "Vecchia covariance with 19 neighbours" in " ".join(str(fit.summary()).split())
    pd.testing.assert_frame_equal(fit.predict(new), fit_of(dense, fit.idata).predict(new))


def test_a_crowd_at_one_point_fits_and_is_warned_of(grid):
    grid.loc[:11, "geometry"] = grid.geometry[0]
    fit = quick(
        sdp.ClusteredRegression(
            "y ~ x", grid, clustering="spatial", approximation="vecchia", neighbors=5
        )
    )
    assert np.isfinite(fit.predict(grid)).all(axis=None)
    assert "12 sites lie at one point" in str(fit.summary())


def test_auto_switches_with_size_and_limits_are_refused_at_once():
    large = make_tiny(50_000)
    for size, name in (300, "exact"), (1000, "Vecchia"):
        assert (
            name in sdp.SpatialRegression("y ~ x", large[:size], **PLANAR)._target.covariance.name
        )
    with pytest.raises(
        ValueError, match=r"50,000 sites needs about [\d.]+ GB.*approximation='vecchia'"
    ):
        sdp.ClusteredRegression("y ~ x", large, approximation="exact", **PLANAR)
    with pytest.raises(ValueError, match="at most 2,500 rows"):
        sdp.VaryingRegression("y ~ x", large, **PLANAR)
    with pytest.raises(ValueError, match="GB of memory.*Lower draws="):
        sdp.LinearRegression("y ~ x", large).fit(draws=10**8)


def test_similarity_takes_a_subset_and_refuses_what_will_not_fit(grid_fit, monkeypatch):
    pd.testing.assert_frame_equal(
        grid_fit.similarity([7, 2]), grid_fit.similarity().loc[[7, 2], [7, 2]]
    )
    monkeypatch.setattr(_memory.psutil, "virtual_memory", lambda: pd.Series({"available": 2**30}))
    with pytest.raises(ValueError, match="Select fewer with rows="):
        grid_fit.similarity([0] * 10_000)


def test_executors_give_the_same_draws_as_a_local_run(grid):
    model = sdp.ClusteredRegression("y ~ x", grid, clustering="spatial", approximation="vecchia")
    local = groups(quick(model, chains=3).idata)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with ProcessPoolExecutor(2) as pool:
        fits = [quick(model, chains=3, executor=pool)]
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        fits.append(quick(model, chains=3, executor=client))
    for fit in fits:
        for name, group in groups(fit.idata).items():
            xr.testing.assert_equal(group, local[name])
