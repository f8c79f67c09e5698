"""The paper's other three models, against closed forms and plain statements of them."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, brief, make_tiny, mcse, model_named, quick
from enumeration import assert_cpo_matches, evidence, scale_draws
from factors import assert_is_factor_of
from geweke import largest_z, prior_points, step_of
from spatialdp.covariance.interface import Parameters
from spatialdp.sampling.scores.theta import ThetaPosterior

PAPER = {"priors": sdp.Priors.paper(), **PLANAR}
DATA = make_tiny(6, repeats=2)
X, Y = DATA[["x", "z"]].to_numpy(), DATA["y"].to_numpy()
MODELS = {
    "linear": lambda data=DATA: sdp.LinearRegression("y ~ 0 + x + z", data, **PAPER),
    "spatial": lambda data=DATA: sdp.SpatialRegression("y ~ 0 + x + z", data, site="site", **PAPER),
    "vecchia": lambda data=DATA: sdp.SpatialRegression(
        "y ~ 0 + x + z", data, site="site", approximation="vecchia", **PAPER
    ),
    "varying": lambda data=DATA: sdp.VaryingRegression("y ~ 0 + x + z", data, site="site", **PAPER),
}


def prior_covariances(name):
    """Prior draws of the covariance of y, and of that between each row's slope of x and y."""
    noise, process, _ = scale_draws(DATA, 17)
    common, across = noise * np.eye(8) + X @ X.T, np.tile(X[:, 0], (len(noise), 8, 1))
    if name != "varying":
        return common + process * (name != "linear"), across
    cube = stats.qmc.Sobol(5, seed=1).random_base2(17)[:, :, None, None]
    first, second = (stats.expon.ppf(cube[:, j]) ** -0.5 for j in range(2))
    rho = 2 * stats.beta.ppf(cube[:, 2], 2, 2) - 1  # LKJ(2), for two terms.
    distance = cdist(DATA[["u", "v"]], DATA[["u", "v"]])
    h = np.exp(-distance / (10 * distance.max() * cube[:, 3]))
    x, z = X.T
    with_x, with_z = (
        first**2 * x + rho * first * second * z,
        second**2 * z + rho * first * second * x,
    )
    common = np.eye(8) / stats.expon.ppf(cube[:, 4]) + X @ X.T
    return common + h * (x[:, None] * with_x + z[:, None] * with_z), across + h * with_x


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_coefficients_and_lpml_match_the_exact_posterior(name):
    covariances, across = prior_covariances(name)
    masses = evidence(Y, covariances)
    g = np.linalg.solve(covariances, Y)
    weights = np.exp(-0.5 * (np.linalg.slogdet(covariances)[1] + g @ Y))
    slopes = np.einsum("d,dij,dj->i", weights, across, g) / weights.sum()
    fit = quick(MODELS[name](), draws=1000, tune=200)
    assert_cpo_matches(fit, np.log(masses[0] / masses[1:]))
    draws = np.repeat(fit._posterior["beta"][:, :1], 8, axis=1)
    if name == "varying":
        draws = fit._posterior.local(DATA["site"])[..., 0]
    draws = draws.reshape(2, 1000, 8)
    for row, expected in enumerate(slopes):
        assert abs(draws[..., row].mean() - expected) < 4.5 * mcse(draws[..., row])
    assert 0 < fit.p_d() < 8
    errors = Y - fit._posterior.trend(slice(None)) - fit._posterior.effect(slice(None))
    sigma = fit._posterior["sigma_y"][:, None]
    mean_deviance = -2 * stats.norm.logpdf(errors, scale=sigma).sum(axis=1).mean()
    at_the_mean = -2 * stats.norm.logpdf(errors.mean(axis=0), scale=sigma.mean()).sum()
    assert fit.dic() == pytest.approx(2 * mean_deviance - at_the_mean)
    assert np.isfinite(fit.lpml("conditional"))
    assert type(fit.model).__name__[:6] in str(fit.summary())


def test_the_varying_covariance_is_the_kronecker_model_integrated():
    form = MODELS["varying"]()._sampler.target.covariance
    at = Parameters(np.full(8, 0.3), np.array([[1.0, 0.4], [0.4, 0.7]]), 0.5)
    design = np.zeros((8, 6, 2))
    design[np.arange(8), DATA["site"]] = X
    design = design.reshape(8, 12)

    def surface(p):
        return np.kron(np.exp(-form.site_distances / p.phi), p.amplitude)

    def plain(p):
        return design @ surface(p) @ design.T + np.diag(p.noise)

    assert_is_factor_of(form.factor(at), plain, at, Y)
    rng, gain = np.random.default_rng(0), surface(at) @ design.T @ np.linalg.inv(plain(at))
    draws = [form.draw_surface(at, form.factor(at), Y, rng).ravel() for _ in range(3000)]
    errors, covariance = draws - gain @ Y, surface(at) - gain @ design @ surface(at)
    products = errors[:, :, None] * errors[:, None, :] - covariance
    assert np.abs(stats.ttest_1samp(errors, 0).statistic).max() < 4
    assert np.abs(stats.ttest_1samp(products, 0).statistic).max() < 4.5


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_the_step_keeps_the_pymc_models_joint_distribution(name):
    model = MODELS[name]()
    step = step_of(model)
    step.stop_tuning()
    step.methods[0].rng, step.methods[1].rng = np.random.default_rng(0).spawn(2)
    step.methods[0].potential.set_rng(np.random.default_rng(1))
    step.methods[0].max_treedepth = 2
    assert largest_z(model, prior_points(model, 800), lambda p: step.step(p)[0], repeats=2) < 4


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x"])
def test_the_varying_models_gradient_is_pymcs(formula):
    model = sdp.VaryingRegression(formula, DATA, **PLANAR)
    target, pymc, point = model._sampler.target, model.pymc_model, prior_points(model, 2)[0][0]
    state = target.read(point)
    by_key = {value.name: variable for value, variable in pymc.values_to_rvs.items()}
    variables = [by_key[key] for key in target.hyperparameters.keys]
    expected = pymc.compile_dlogp(variables, mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(
        ThetaPosterior(model._sampler.chain(point, None)).gradient(state.theta),
        expected,
        rtol=1e-5,
        atol=1e-6,
    )
    again = target.hyperparameters.recall(target.hyperparameters.report(state.theta))
    np.testing.assert_allclose(
        again.amplitude, target.hyperparameters.parameters(state.theta).amplitude
    )


@pytest.mark.parametrize("kind", ["Clustered", "Spatial", "Varying", "Linear"])
def test_the_unity_kernel_and_default_priors_serve_every_model(grid, kind):
    options = {} if kind == "Linear" else {"kernel": "unity"}
    fit = brief(model_named(kind)("y ~ x", grid, **options))
    assert isinstance(fit.model.pymc_model, pm.Model)
    assert fit.local_coefficients().shape == (36, 2)
    assert (fit.spatial_effect()["sd"] > 0).all() == (kind != "Linear")
