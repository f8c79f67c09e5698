"""Default priors heed no origin, overrides mean what they say, and ties leave a posterior."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import spatialdp as sdp
from cases import brief, make_grid, model_named, plain_clusters, quick, working_x, working_y

FAST = {"mode": "FAST_COMPILE"}


@pytest.fixture
def panel():
    data, rng = make_grid(10), np.random.default_rng(1)
    data["g"], data["t"] = np.resize(list("abc"), 100), rng.integers(-5, 6, 100)
    return data.assign(y=0.5 * data["t"] + 0.3 * rng.normal(size=100))


@pytest.mark.parametrize("kind", ["Clustered", "Spatial", "Linear"])
@pytest.mark.parametrize("formula", ["y ~ 0 + g + t", "y ~ g * t", "y ~ x * t + I(t ** 2)"])
def test_the_prior_on_the_regression_does_not_depend_on_an_origin(panel, kind, formula):
    first, second = (
        model_named(kind)(formula, panel.assign(t=panel["t"] + origin)) for origin in (0, 2015)
    )
    np.testing.assert_allclose(
        working_x(first) @ working_x(first).T, working_x(second) @ working_x(second).T, atol=1e-5
    )
    np.testing.assert_allclose(working_y(first), working_y(second), atol=1e-6)
    np.testing.assert_allclose(
        first.description.working_priors.common_sd, second.description.working_priors.common_sd
    )


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("Clustered", "y ~ 0 + g + t", {}),
        ("Clustered", "y ~ t", {"shared": "1"}),
        ("Clustered", "y ~ 0 + g + t", {"shared": "g"}),
        ("Clustered", "y ~ 0 + g + t", {"shared": "t"}),
        ("Varying", "y ~ 0 + g + t", {}),
    ],
)
def test_a_slope_is_found_far_from_the_origin(panel, kind, formula, options):
    model = model_named(kind)(formula, panel.assign(t=panel["t"] + 2015), **options)
    slopes = quick(model, chains=1).local_coefficients()["t"]
    assert slopes.mean() == pytest.approx(0.5, abs=0.04)  # Four standard errors.


@pytest.mark.parametrize("shared", [None, "x"])
@pytest.mark.parametrize("names", [("mu",), ("sigma_beta",), ("mu", "sigma_beta")])
def test_overrides_are_in_the_users_units_and_leave_the_other_default_alone(panel, names, shared):
    data = panel.assign(t=1000 * panel["t"] + 7000, y=50 * panel["y"] + 300)
    chosen = {"mu": pm.Normal.dist(1, 0.5), "sigma_beta": pm.HalfNormal.dist(3)}

    def priors_on_coefficients(priors):
        model = plain_clusters("y ~ t + x", data, priors=priors, shared=shared)
        scaling, working = model.description.scaling, model.description.working_priors
        common, apart = (
            scaling.basis * working.common_sd,
            scaling.basis[:, model.description.clustered],
        )
        scale = working.sigma_beta.parameters[0] ** 2 if working.sigma_beta.power == 1 else 1
        return {
            "mu": (
                scaling.coefficients(working.common_mean),
                scaling.y_scale**2 * common @ common.T,
            ),
            "sigma_beta": (np.zeros(3), scaling.y_scale**2 * scale * apart @ apart.T),
        }

    expected = priors_on_coefficients(sdp.Priors())
    own = {
        "mu": (np.ones(3), np.eye(3) / 4),
        "sigma_beta": (np.zeros(3), np.diag([9, 9, 9 * (not shared)])),
    }
    found = priors_on_coefficients(sdp.Priors(**{name: chosen[name] for name in names}))
    for name, (mean, covariance) in (expected | {name: own[name] for name in names}).items():
        size = np.sqrt(np.diag(covariance)) + 1e-30
        np.testing.assert_allclose((found[name][0] - mean) / size, 0, atol=1e-6)
        np.testing.assert_allclose(
            (found[name][1] - covariance) / np.outer(size, size), 0, atol=1e-6
        )


def test_a_tight_prior_on_mu_holds_the_slope(panel):
    priors = sdp.Priors(mu=pm.Normal.dist(1, 0.001))
    fit = quick(sdp.SpatialRegression("y ~ t", panel, priors=priors), chains=1)
    np.testing.assert_allclose(fit.coefficients()["mean"], 1, atol=0.01)


def test_a_prior_that_the_model_has_no_use_for_is_named(grid):
    with pytest.raises(sdp.InputError, match=r"no alpha.*FiniteMixture\(rate="):
        plain_clusters(
            "y ~ x", grid, clustering="mfm", priors=sdp.Priors(alpha=pm.Gamma.dist(2, 1))
        )
    priors = sdp.Priors(phi=pm.Gamma.dist(2, 1), sigma_y=pm.HalfNormal.dist(2))
    with pytest.warns(sdp.InputWarning, match="no 'phi', so that prior is not used"):
        model = sdp.SpatialRegression("y ~ x", grid, kernel="unity", priors=priors)
    assert "phi" not in str(quick(model).summary())


TIED = {
    "yes or no": lambda x, rng: 1.0 * (x + rng.normal(size=100) > 0),
    "rare": lambda x, rng: 1.0 * (rng.random(100) < 0.05),
    "counts": lambda x, rng: rng.poisson(np.exp(0.4 * x)),
    "zeros": lambda x, rng: (rng.random(100) > 0.3) * (1 + 2 * x + rng.normal(size=100)),
}


@pytest.mark.parametrize("sigma_y", [None, pm.HalfCauchy.dist(2), pm.Uniform.dist(0, 9)])
@pytest.mark.parametrize("name", TIED)
def test_ties_leave_a_proper_posterior_and_are_named(panel, name, sigma_y):
    data = panel.assign(y=TIED[name](panel["x"], np.random.default_rng(0)))
    model = plain_clusters("y ~ x", data, priors=sdp.Priors(sigma_y=sigma_y))
    with pytest.warns(sdp.FitWarning) as caught:
        fit = quick(model, draws=20, tune=20, chains=1, quiet=False)
    rows = data["y"].value_counts().max()
    assert f"in {rows} of 100 rows" in str(caught[0].message)
    s = np.sqrt(np.linalg.lstsq(np.c_[np.ones(100), data["x"]], data["y"])[1].item() / 98)
    radius = np.sort((data["y"] - data["y"].mode()[0]).abs())[min(2 * rows, 100) - 1]
    assert fit.idata["posterior"]["sigma_y"].min() > min((rows - 2) / 100 * s, radius / 2)


@pytest.mark.parametrize(
    ("prior", "least"), [(pm.Gamma.dist(0.01, 0.01), 0.2), (pm.Uniform.dist(0, 0.01), 0.001)]
)
def test_only_a_prior_that_lies_below_the_floor_lowers_it(panel, prior, least):
    data = panel.assign(y=1.0 * (panel["x"] > 0))
    model = sdp.LinearRegression("y ~ x", data, priors=sdp.Priors(sigma_y=prior), family="gaussian")
    scaling, law = model.description.scaling, model.description.working_priors.sigma_y
    assert law.bounds[0] * scaling.noise_unit == pytest.approx(least, rel=0.5)


def test_rounding_does_not_hold_the_noise_above_its_size_between_strong_clusters():
    data = make_grid(12)
    noise = np.random.default_rng(0).normal(size=144)
    data["y"] = np.round(2 * (np.where(data["east"], 100, 0) + noise)) / 2
    description = plain_clusters("y ~ x", data).description
    assert description.working_priors.sigma_y.floor * description.scaling.noise_unit <= 0.5


def test_the_share_of_rural_people_can_be_fitted():
    model = plain_clusters("PctRural ~ PctBach + PctPov", sdp.datasets.load_georgia())
    assert "'PctRural' is 100 in 44 of 159 rows" in " ".join(str(brief(model).summary()).split())


def test_a_response_that_is_tied_within_each_site_is_named(panel):
    repeated = panel.loc[panel.index.repeat(2)].assign(place=np.arange(200) // 2)
    fit = quick(sdp.SpatialRegression("y ~ t", repeated, site="place"), tune=100)
    assert "fits rows all but exactly" in str(fit.summary())


def test_the_floor_truncates_the_prior_that_pymc_states(panel):
    model = sdp.LinearRegression("y ~ x", panel.assign(y=np.maximum(panel["y"], 0)))
    law, pymc = model.description.working_priors.sigma_y, model.pymc_model
    assert law.floor == pytest.approx(((panel["y"] <= 0).sum() - 2) / 100)
    drawn = pm.draw(pymc["sigma_y_scaled"], 500, random_seed=0, **FAST)
    whole = stats.gamma(4, scale=1 / 6)
    assert stats.kstest(whole.sf(drawn) / whole.sf(law.floor), "uniform").pvalue > 1e-4
    logp, values = pymc.compile_logp(pymc["sigma_y_scaled"], **FAST), [-4.0, -1.0, 0.5]
    point = pymc.initial_point()
    gaps = [logp(point | {law.key("sigma_y"): v}) - law.log_density(v)[0] for v in values]
    assert np.ptp(gaps) < 1e-9
