from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, brief, make_tiny, plain_clusters, working_x, working_y
from spatialdp import _memory
from spatialdp._compat import groups
from spatialdp.covariance import triangular, vecchia_factor
from spatialdp.covariance.interface import Given, Parameters
from spatialdp.covariance.kernels import JITTER, KERNELS
from spatialdp.covariance.vecchia import Vecchia
from spatialdp.inputs.ordering import order_sites
from spatialdp.inputs.sites import sites_from_matrix, sites_from_points
from spatialdp.sampling.predictive.densities import log_densities_given_others
from spatialdp.sampling.scores.equations import Equations, Solution, regression_of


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


def plain_prior(sites, kernel, neighbors, p):
    """The covariance of the effect, as the product of its conditionals."""
    h = kernel.correlation(sites.distances(kernel.arc), p.phi) + JITTER * np.eye(len(sites))
    near, whitening = order_sites(sites, neighbors).neighbors, np.eye(len(sites))
    for site, row in enumerate(whitening):
        given = near[site][near[site] >= 0]
        row[given] = -np.linalg.solve(h[np.ix_(given, given)], h[given, site])
        row /= np.sqrt(row @ h[site])
    root = np.linalg.inv(whitening)
    return p.amplitude * root @ root.T


def small_case(kernel, neighbors):
    rng, sites = np.random.default_rng(0), scattered(45, 3, spherical=True)
    at = Parameters(rng.uniform(0.2, 1, 45), 1.3, 0.25)
    form = Vecchia(sites, KERNELS[kernel], neighbors)
    return form, at, plain_prior(sites, KERNELS[kernel], form.neighbors, at), rng.normal(size=45)


@pytest.mark.parametrize("neighbors", [3, 100])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_factor_is_the_product_of_conditionals_and_exact_with_all_neighbours(kernel, neighbors):
    form, at, prior, residual = small_case(kernel, neighbors)
    if neighbors > 45:
        exact = form.kernel.correlation(form.sites.distances(form.kernel.arc), at.phi)
        np.testing.assert_allclose(prior, at.amplitude * exact, atol=2 * JITTER)
    factor, s = form.factor(at), prior + np.diag(at.noise)
    expected = stats.multivariate_normal(cov=s).logpdf(residual)
    assert factor.log_density(residual) == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(factor.solve(residual), np.linalg.solve(s, residual), atol=2e-5)
    np.testing.assert_allclose(
        factor.site_variance, at.noise + 1 / np.diag(np.linalg.inv(prior)), rtol=1e-6
    )


@pytest.mark.parametrize("neighbors", [3, 100])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_given_auxiliary_variables_matches_finite_differences(
    kernel, neighbors, monkeypatch
):
    monkeypatch.setattr(vecchia_factor, "_TOLERANCE", 1e-10)
    form, at, _, residual = small_case(kernel, neighbors)
    rng = np.random.default_rng(1)
    auxiliary = form.factor(at).draw_auxiliary(rng)
    for name, gradient in form.factor(at).gradient(residual, auxiliary)._asdict().items():
        value = getattr(at, name)
        step = 1e-4 * rng.uniform(0.5, 1, np.shape(value))
        up, down = (
            form.factor(at._replace(**{name: value + s})).log_density(residual, auxiliary)
            for s in (step, -step)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian"])
def test_auxiliary_variables_give_an_unbiased_ratio_of_densities_and_the_effect_its_posterior(
    kernel,
):
    """With two neighbours the incomplete factor is at its worst."""
    form, at, prior, residual = small_case(kernel, 2)
    rng, here = np.random.default_rng(2), form.factor(at)
    there = form.factor(Parameters(0.7 * at.noise, 2.0, 0.2))
    draws_of_auxiliary = [here.draw_auxiliary(rng) for _ in range(3000)]
    gains = np.array(
        [there.log_density(residual, p) - here.log_density(residual, p) for p in draws_of_auxiliary]
    )
    ratios = np.exp(gains - there.log_density(residual) + here.log_density(residual))
    assert ratios.std() > 0.01
    assert abs(stats.ttest_1samp(ratios, 1).statistic) < 4

    gain = prior @ np.linalg.inv(prior + np.diag(at.noise))
    errors = np.array([here.draw_effect(residual, rng) for _ in range(3000)]) - gain @ residual
    products = errors[:, :, None] * errors[:, None, :] - (prior - gain @ prior)
    assert np.abs(stats.ttest_1samp(errors, 0).statistic).max() < 4.5
    assert np.abs(stats.ttest_1samp(products, 0).statistic).max() < 5


def test_a_row_that_forgets_still_leaves_a_factor_and_its_derivative():
    rng = np.random.default_rng(0)
    form = Vecchia(scattered(60), KERNELS["exponential"], 4)
    pattern = form.layout.pattern
    u = rng.normal(scale=3, size=(60, 5)) * (form.factor(Parameters(np.ones(60), 1, 1))._u != 0)
    u[:, -1], d, weights = 1, np.ones(60), rng.normal(size=(60, 5)) * (u != 0)
    v, forgot = triangular.incomplete_cholesky(pattern, u, d)
    assert forgot.any()
    assert (v[:, -1] >= 1).all()
    by_d = triangular.pull_back_cholesky(pattern, u, v, forgot, np.zeros_like(u), weights.copy())
    step = 1e-7 * rng.random(60)
    up, down = (triangular.incomplete_cholesky(pattern, u, d + s)[0] for s in (step, -step))
    assert by_d @ step == pytest.approx(np.vdot(weights, up - down) / 2, rel=1e-4)


def test_threads_change_no_bit():
    form, rng = Vecchia(scattered(7000), KERNELS["matern32"], 5), np.random.default_rng(0)
    at, (residual, auxiliary), results = (
        Parameters(np.ones(7000), 1.0, 0.1),
        rng.normal(size=(2, 7000)),
        [],
    )
    for form.threads in 1, 3:
        factor = form.factor(at)
        results.append(
            np.hstack(
                [factor.log_density(residual, auxiliary), *factor.gradient(residual, auxiliary)]
            )
        )
    np.testing.assert_array_equal(*results)


def test_prior_draws_have_the_kernels_covariance():
    sites, rng = scattered(10, 2), np.random.default_rng(0)
    form = Vecchia(sites, KERNELS["exponential"], 9)
    draws = np.array([form.draw_effect(Parameters(0, 2.0, 0.5), rng) for _ in range(2000)])
    errors = draws[:, :, None] * draws[:, None, :] - 2 * np.exp(-cdist(*[sites.points] * 2) / 0.5)
    assert np.abs(stats.ttest_1samp(errors, 0).statistic).max() < 4.5


@pytest.mark.parametrize("repeats", [0, 5])
def test_with_all_neighbours_the_normal_equations_are_the_dense_ones(repeats):
    options = {"site": "site", "shared": "z", "neighbors": 19, **PLANAR}
    data, results = make_tiny(20, repeats=repeats), []
    for form in "exact", "vecchia":
        model = plain_clusters("y ~ x + z", data, approximation=form, **options)
        point = results[0][0] if results else model._sampler.starts(np.random.SeedSequence(0), 1)[0]
        chain = model._sampler.chain(point, np.random.default_rng(0))
        joint = Solution(Equations(regression_of(chain), chain.state.labels))
        state = joint.at(chain.state)
        results.append((point, np.hstack([state.beta.ravel(), state.shared, joint.log_evidence])))
    np.testing.assert_allclose(results[0][1], results[1][1], atol=1e-3)


@pytest.mark.parametrize("repeats", [0, 4])
def test_leave_one_out_given_the_other_effects_follows_its_formula(repeats):
    data = make_tiny(9, repeats=repeats).iloc[::-1]
    model = sdp.SpatialRegression(
        "y ~ x", data, site="site", approximation="vecchia", neighbors=2, weights="weight", **PLANAR
    )
    target, site = model._sampler.target, model.description.data.site_of_row
    start = model._sampler.starts(np.random.SeedSequence(0), 1)[0]
    chain = model._sampler.chain(start, np.random.default_rng(0))
    at = target.hyperparameters.parameters(chain.state.theta)
    effect = chain.factor.draw_effect(chain.residual().sites, np.random.default_rng(0))
    found = log_densities_given_others(chain) + np.log(model.description.scaling.y_scale)
    precision = np.linalg.inv(plain_prior(model.description.sites, KERNELS["exponential"], 2, at))
    x = working_x(model) * model.description.working_priors.common_sd
    for row, s in enumerate(site):
        mean = effect[site] - (site == s) * (precision[s] @ effect) / precision[s, s]
        own = np.outer(site == s, site == s) / precision[s, s]
        q = np.linalg.inv(x @ x.T + own + np.diag(at.noise / chain.rows.row_weights))[row]
        expected = stats.norm.logpdf(q @ (working_y(model) - mean) / q[row], scale=q[row] ** -0.5)
        assert found[row] == pytest.approx(expected, abs=1e-5)


def test_a_crowd_at_one_point_has_one_effect(grid):
    grid.loc[:11, "geometry"] = grid.geometry[0]
    options = {"clustering": "spatial", "approximation": "vecchia", "neighbors": 5}
    fit = brief(plain_clusters("y ~ x", grid, **options))
    assert np.isfinite(fit.predict(grid)).all(axis=None)
    effect = fit.spatial_effect()
    assert np.ptp(effect["mean"][:12]) < 0.01 * effect["sd"].min()


def test_a_crowd_at_one_point_counts_once_in_kriging():
    xy, new = np.random.default_rng(0).random((2, 8, 2))
    effect, found = np.sin(4 * xy[:, 0]), []
    for copies in 1, 20:
        sites = sites_from_points(xy.repeat(copies, axis=0), False, np.arange(8 * copies))
        krige = Vecchia(sites, KERNELS["exponential"], 5).kriging(sites.place(new), new)
        found.append(krige(Given(Parameters(1.0, 1.0, 0.5), None, effect.repeat(copies))))
    np.testing.assert_allclose(*found)


def test_auto_switches_with_size_and_limits_are_refused_at_once():
    large = make_tiny(50_000)
    for size, name in (300, "exact"), (1000, "Vecchia"):
        assert (
            name
            in sdp.SpatialRegression(
                "y ~ x", large[:size], **PLANAR
            )._sampler.target.covariance.name
        )
    with pytest.raises(
        ValueError, match=r"50,000 sites needs about [\d.]+ GB.*approximation='vecchia'"
    ):
        plain_clusters("y ~ x", large, approximation="exact", **PLANAR)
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
    model = plain_clusters("y ~ x", grid, clustering="spatial", approximation="vecchia")
    local = groups(brief(model, chains=3).idata)
    for kind in ProcessPoolExecutor, ThreadPoolExecutor:
        with kind(2) as pool:
            for name, group in groups(brief(model, chains=3, executor=pool).idata).items():
                xr.testing.assert_equal(group, local[name])
