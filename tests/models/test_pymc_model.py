"""The PyMC model is the posterior: the formula equals it, and the sampler's parts equal it."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, make_tiny, model_named, plain_clusters, quick, working_x, working_y
from geweke import prior_points
from spatialdp._compat import container
from spatialdp.sampling.scores.equations import Equations, Solution, regression_of
from spatialdp.sampling.scores.theta import ThetaPosterior

FAST = {"mode": "FAST_COMPILE"}
DATA = make_tiny(6, repeats=4)


CASES = {"default": {}, "paper": {"priors": sdp.Priors.paper()}, "weights": {"weights": "weight"}}


@pytest.fixture(scope="module", params=CASES)
def model(request):
    options = {"site": "site", "shared": "z", "clustering": sdp.DirichletProcess(4)}
    return plain_clusters("y ~ z + x", DATA, **CASES[request.param], **options, **PLANAR)


@pytest.fixture(scope="module")
def points(model):
    return [point for point, _ in prior_points(model, 4)]


def evaluate(model, names, point):
    pymc = model.pymc_model
    outputs = pymc.replace_rvs_by_values([pymc[name] for name in names])
    function = pymc.compile_fn(outputs, inputs=pymc.value_vars, on_unused_input="ignore", **FAST)
    return dict(zip(names, function(point), strict=True))


def test_the_likelihood_is_the_papers_in_the_users_units(model, points):
    pymc = model.pymc_model
    likelihood = pymc.compile_fn(
        pymc.datalogp, inputs=pymc.value_vars, on_unused_input="ignore", **FAST
    )
    distance = cdist(DATA[["u", "v"]], DATA[["u", "v"]])
    for point in points:
        at = evaluate(model, ["beta", "sigma_y", "sigma_w", "phi"], point)
        local = at["beta"][point["labels"][DATA["site"]]]
        mean = local[:, 0] + local[:, 1] * DATA["z"] + local[:, 2] * DATA["x"]
        covariance = at["sigma_w"] ** 2 * np.exp(-distance / at["phi"])
        covariance += np.diag(at["sigma_y"] ** 2 / model.description.data.weights)
        expected = stats.multivariate_normal(mean, covariance).logpdf(DATA["y"])
        assert likelihood(point) == pytest.approx(expected, rel=1e-6)


def test_reported_draws_are_the_models_deterministics(model, points):
    report = model._sampler.reporter(
        model._sampler.chain(points[0], np.random.default_rng(0)), points[0]
    )
    names = [v.name for v in model.pymc_model.deterministics + model.pymc_model.free_RVs]
    assert {"beta", "weights", "alpha", "n_clusters", "sigma_y", "sigma_w", "phi"} <= set(names)
    for name, value in evaluate(model, names, points[0]).items():
        np.testing.assert_allclose(report[name], value, rtol=1e-9, err_msg=name)


def test_a_point_survives_being_read_and_written(model, points):
    again = model._sampler.target.write(model._sampler.target.read(points[0]))
    assert again.keys() == points[0].keys()
    for name, value in points[0].items():
        np.testing.assert_allclose(again[name], value, rtol=1e-9)


@pytest.mark.stack
def test_the_models_gradient_matches_finite_differences(model, points):
    pymc, point = model.pymc_model, points[0]
    logp, gradient = pymc.compile_logp(**FAST), pymc.compile_dlogp(**FAST)(point)
    numeric = []
    for name in (variable.name for variable in pymc.continuous_value_vars):
        for step in 1e-6 * np.eye(point[name].size).reshape(-1, *point[name].shape):
            up, down = (logp({**point, name: np.asarray(point[name] + s)}) for s in (step, -step))
            numeric.append((up - down) / 2e-6)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-4)


def test_nuts_sees_the_models_density_and_its_gradient(model, points):
    chain = model._sampler.chain(points[0], np.random.default_rng(0))
    target, geometry, posterior = chain.target, chain.tuning.geometry, ThetaPosterior(chain)
    gaps = []
    for point in points:
        values = target.hyperparameters.read(point)
        whole = target.log_density(replace(chain.state, theta=values))
        gaps.append(whole - posterior.log_density(values))
        straight = geometry.straighten(values)
        np.testing.assert_allclose(geometry.bend(straight), values, atol=1e-12)
        numeric = [
            posterior.log_density(geometry.bend(straight + step))
            - posterior.log_density(geometry.bend(straight - step))
            for step in 1e-6 * np.eye(3)
        ]
        np.testing.assert_allclose(
            geometry.pull_back(values, posterior.gradient(values)),
            np.array(numeric) / 2e-6,
            rtol=1e-4,
            atol=1e-5,
        )
    assert np.ptp(gaps) < 1e-5


def test_the_evidence_of_labels_matches_the_gaussian_formula(model, points):
    chain = model._sampler.chain(points[0], np.random.default_rng(0))
    target, state = chain.target, chain.state
    noise, amplitude, phi = target.hyperparameters.parameters(state.theta)
    site, x = DATA["site"].to_numpy(), working_x(model)
    common = amplitude * np.exp(-target.covariance.distances / phi)[np.ix_(site, site)]
    common += (
        np.diag(noise / chain.rows.row_weights)
        + (x * model.description.working_priors.common_sd**2) @ x.T
    )
    gaps, regression = [], regression_of(chain)
    for labels in np.random.default_rng(0).integers(4, size=(6, 6)):
        own = (
            (x[:, [0, 2]] @ x[:, [0, 2]].T)
            * (labels[site, None] == labels[site])
            / state.base.precision[0]
        )
        plain = stats.multivariate_normal(cov=common + own).logpdf(working_y(model))
        gaps.append(plain - Solution(Equations(regression, labels)).log_evidence)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.stack
def test_pymc_runs_the_step_on_its_own(grid):
    model = plain_clusters("y ~ x", grid, clustering=sdp.DirichletProcess(5))
    options = {"chains": 1, "random_seed": 0, "quiet": True, "compute_convergence_checks": False}
    idata = pm.sample(100, tune=100, model=model.pymc_model, step=model.step(tune=100), **options)
    assert sdp.rand_index(sdp.dahl(idata), grid["east"]) > 0.7


def test_a_changed_pymc_model_is_refused(grid):
    model = plain_clusters("y ~ x", grid)
    with model.pymc_model:
        pm.Potential("extra", -model.pymc_model["sigma_y"])
    with pytest.raises(ValueError, match="added to pymc_model"):
        model.fit()


@pytest.mark.stack
@pytest.mark.parametrize("kind", ["Clustered", "Varying"])
def test_pymcs_own_posterior_predictive_uses_the_posterior(grid, kind):
    fit = quick(model_named(kind)("y ~ x", grid))
    options = {"random_seed": 0, "progressbar": False, "compile_kwargs": FAST}
    drawn = pm.sample_posterior_predictive(fit.idata, fit.model.pymc_model, **options)
    replicas = drawn["posterior_predictive"]["y"].to_numpy().reshape(120, 36)
    # The model has the spatial effect integrated out, so each replica has a new one.
    errors = replicas - fit._posterior.trend(slice(None))
    assert abs(stats.ttest_1samp(errors.mean(axis=1), 0).statistic) < 4
    if kind == "Clustered":
        variance = fit._posterior["sigma_y"] ** 2 + fit._posterior["sigma_w"] ** 2
        assert abs(stats.ttest_1samp((errors**2).mean(axis=1) / variance, 1).statistic) < 4
    assert errors.std() < 1.5 * grid["y"].std()


@pytest.mark.stack
def test_a_joint_log_likelihood_is_refused_and_stacked_draws_are_understood(grid_fit):
    pointwise = grid_fit.idata["log_likelihood"]["y"]
    with pytest.raises(sdp.InputError, match="joint log likelihood"):
        sdp.lpml(container({"log_likelihood": pointwise.sum("row").to_dataset()}))
    assert sdp.lpml(pointwise.stack(sample=("chain", "draw"))) == pytest.approx(grid_fit.lpml())
