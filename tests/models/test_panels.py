"""`time=` against the plain formula for a normal vector, and what a panel's results say."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import spatialdp as sdp
from cases import PLANAR, brief, make_panel, quick
from plain import assert_same_posterior
from spatialdp.sampling.predictive.densities import log_densities_given_others
from spatialdp.sampling.scores.theta import ThetaPosterior

TIMED = {"site": "province", "time": "year", **PLANAR}
SMALL = make_panel(6, 6).iloc[:22].assign(weight=np.linspace(0.5, 2, 22))
SMALL = SMALL.drop(SMALL.index[SMALL["province"] == "p3"][1:])  # One site has a single row.
SAME = np.equal.outer(*[SMALL["province"].to_numpy()] * 2)
LAGS = np.abs(np.subtract.outer(*[SMALL["year"].to_numpy()] * 2))
DISTANCES = np.hypot(*(np.subtract.outer(*[SMALL[name].to_numpy()] * 2) for name in "uv"))


def covariance_of(draw, same=SAME, lags=LAGS, distances=DISTANCES):
    errors = draw["sigma_y"] ** 2 * same * draw["rho"] ** lags
    return errors + draw["sigma_w"] ** 2 * np.exp(-distances / draw["phi"])


def chain_at(model, serial):
    point = model._sampler.starts(np.random.SeedSequence(1), 1)[0] | {
        "rho_scaled": np.array(serial)
    }
    return model._sampler.chain(point, np.random.default_rng(0)), point


@pytest.mark.parametrize("serial", [-1.0, 2.0])
def test_the_pymc_models_likelihood_is_that_of_an_autoregression(serial):
    model = sdp.SpatialRegression("y ~ x", SMALL, **TIMED)
    chain, point = chain_at(model, serial)
    draw = model._sampler.reporter(chain, point)
    law = stats.multivariate_normal(
        draw["beta"] @ [SMALL["x"] ** 0, SMALL["x"]], covariance_of(draw)
    )
    found = model.pymc_model.compile_logp([model.pymc_model["y"]], mode="FAST_COMPILE")(point)
    assert found == pytest.approx(law.logpdf(SMALL["y"]), abs=1e-5)


MODELS = {
    "regional": lambda: sdp.RegionalRegression(
        "y ~ x", SMALL, noise="t", weights="weight", **TIMED
    ),
    "varying": lambda: sdp.VaryingRegression("y ~ x", SMALL, **TIMED),
    "untimed": lambda: sdp.RegionalRegression("y ~ x", SMALL, site="province", **PLANAR),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("serial", [-0.8, 1.5])
def test_nuts_has_the_gradient_of_its_density(name, serial):
    chain, _ = chain_at(MODELS[name](), serial)
    if name == "untimed":
        chain.state.serial = None
    posterior = ThetaPosterior(chain)
    at, steps = posterior.start, 1e-5 * np.eye(len(posterior.start))
    slopes = [(posterior.log_density(at + h) - posterior.log_density(at - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(posterior.gradient(at), slopes, rtol=1e-5, atol=1e-6)


def test_the_varying_models_density_and_gradient_in_pymc_are_the_samplers():
    model = MODELS["varying"]()
    (chain, point), pymc = chain_at(model, 1.0), model.pymc_model
    posterior, logp = ThetaPosterior(chain), pymc.compile_logp(mode="FAST_COMPILE")
    there = np.append(posterior.start[:-1], -0.5)
    gain = logp(point | {"rho_scaled": np.array(-0.5)}) - logp(point)
    assert posterior.log_density(there) - posterior.log_density(posterior.start) == pytest.approx(
        gain
    )
    slope = pymc.compile_dlogp([pymc["rho_scaled"]], mode="FAST_COMPILE")(point)
    assert slope == pytest.approx(posterior.gradient(posterior.start)[-1])


@pytest.mark.parametrize("nu", [2.05, 4.0, 60.0])
def test_the_density_of_a_sum_of_two_t_noises(nu):
    family = MODELS["regional"]().description.family
    cases = np.array([[0.3, 1.0, 0.9], [40.0, 0.5, 0.4], [-6.0, 2.0, 0.01], [0.0, 1.0, -0.5]])
    found = family.log_density_of_sum(*cases.T, {"nu": nu})
    for (value, first, second), log in zip(cases, found, strict=True):
        u = np.sinh(np.linspace(-14, 14, 200_001))
        both = stats.t.pdf(u, nu) * stats.t.pdf(value - second * u, nu, scale=first)
        assert log == pytest.approx(np.log(integrate.trapezoid(both, u)), abs=2e-3)


def test_a_rows_density_given_the_others_is_the_normal_conditional(monkeypatch):
    model = sdp.SpatialRegression("y ~ x", SMALL, **TIMED)
    chain, point = chain_at(model, 1.5)
    draw = model._sampler.reporter(chain, point)
    monkeypatch.setattr(type(chain), "draw_effect", lambda self: np.zeros(6))
    precision = np.linalg.inv(covariance_of(draw | {"sigma_w": 0.0}))
    errors = SMALL["y"] - draw["beta"] @ [SMALL["x"] ** 0, SMALL["x"]]
    sd, several = precision.diagonal() ** -0.5, SAME.sum(axis=0) > 1
    expected = stats.norm.logpdf(precision @ errors * sd**2, scale=sd)
    np.testing.assert_allclose(log_densities_given_others(chain)[several], expected[several], 1e-5)


def test_a_forecast_is_the_normal_conditional_in_each_draw():
    fit = brief(sdp.SpatialRegression("y ~ x", SMALL, **TIMED), chains=1)
    new = SMALL.drop_duplicates("province").assign(year=[2006, 2007, 2009] * 2, x=0.5)
    new.iloc[-1, new.columns.get_indexer(["province", "u"])] = "elsewhere", 0.4
    both, n = pd.concat([SMALL, new]), len(SMALL)
    year, site, u, v = (both[name].to_numpy() for name in ("year", "province", "u", "v"))
    distances = np.hypot(u - u[:, None], v - v[:, None])
    means, variances = [], []
    for draw in map(fit._posterior.at, range(10)):
        c = covariance_of(draw, site == site[:, None], abs(year - year[:, None]), distances)
        trend, gain = (
            draw["beta"] @ [both["x"] ** 0, both["x"]],
            np.linalg.solve(c[:n, :n], c[:n, n:]),
        )
        means.append(trend[n:] + (SMALL["y"] - trend[:n]) @ gain)
        variances.append((c[n:, n:] - c[n:, :n] @ gain).diagonal())
    found = fit.predict(new)
    np.testing.assert_allclose(found["mean"], np.mean(means, axis=0), atol=1e-5)
    np.testing.assert_allclose(found["sd"] ** 2, np.mean(variances, 0) + np.var(means, 0), 1e-5)
    with pytest.raises(sdp.InputError, match="need the column 'year'"):
        fit.predict(new.drop(columns="year"))
    with pytest.warns(sdp.FitWarning, match=r"Rows 0, 1 do not come after"):
        fit.predict(new[:3].assign(year=[1900, 2001.5, 2020]).reset_index(drop=True))


def test_effects_of_site_do_not_start_the_noise_near_zero():
    model = sdp.SpatialRegression("y ~ x + C(province)", make_panel(rho=0.0), **TIMED)
    assert brief(model, tune=0, draws=1).idata["posterior"]["sigma_y"].min() > 0.1


@pytest.mark.long
def test_a_small_unbalanced_panel_matches_plain_pymc():
    priors = {
        "mu": (pm.Normal, 0, 2),
        "sigma_y": (pm.Gamma, 6, 6),
        "sigma_w": (pm.Gamma, 3, 3),
        "phi": (pm.LogNormal, -1, 0.5),
    }
    chosen = sdp.Priors(**{name: kind.dist(*given) for name, (kind, *given) in priors.items()})
    ours = quick(
        sdp.SpatialRegression("y ~ x", SMALL, priors=chosen, **TIMED), draws=1000, tune=150
    )
    with pm.Model() as plain:
        beta, sd, amplitude, phi = (
            kind("beta" if name == "mu" else name, *given, shape=(2,) * (name == "mu"))
            for name, (kind, *given) in priors.items()
        )
        powers = pt.cumprod(pt.concatenate([[1.0], pt.repeat(pm.Uniform("rho", -1, 1), 5)]))
        c = sd**2 * SAME * powers[LAGS] + amplitude**2 * pt.exp(-DISTANCES / phi)
        pm.MvNormal("y", beta[0] + beta[1] * SMALL["x"].to_numpy(), c, observed=SMALL["y"])
    assert_same_posterior(ours, plain, ["rho", "sigma_y", "sigma_w", "phi", "beta"])


@pytest.fixture(scope="module")
def regions():
    data = make_panel(60, 10, jump=4.0)
    model = sdp.RegionalRegression("y ~ x + t", data, shared="x", **TIMED)
    return data, quick(model, chains=1)


def test_two_regions_are_found_counted_in_places_and_drawn_in_time(regions):
    data, fit = regions
    east = data.groupby("province")["u"].first().gt(0.5).sum()
    assert sorted(fit.clusters().query("supported")["places"]) == sorted([east, 60 - east])
    assert f"({east} provinces" in str(fit.summary())
    assert fit.checks()["verdict"]["serial correlation"] == "pass"
    for ax in fit.plot_paths(), fit.plot_clusters():
        assert any(f"({east} provinces)" in text.get_text() for text in ax.get_legend().get_texts())
    assert fit.variation()["by_site"]["Intercept"] > 0.3
    assert np.corrcoef(fit.residuals(), data["y"])[0, 1] < 0.6


@pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")
def test_a_saved_panel_predicts_and_resumes_as_it_did(regions, tmp_path):
    data, fit = regions
    fit.save(tmp_path / "fit.nc")
    loaded, new = sdp.load(tmp_path / "fit.nc"), data[:5].assign(year=2010)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    first, second = (each.resume(3, progressbar=False).idata["posterior"] for each in (fit, loaded))
    np.testing.assert_array_equal(first["rho"], second["rho"])


def test_replicas_have_the_serial_correlation(regions):
    _, fit = regions
    replicas = fit.sample_predictive(2, 0)["posterior_predictive"]["y"][0].to_numpy()
    errors, times = replicas - replicas.mean(axis=0), fit.model.description.data.times
    found = np.mean(errors[:, times.later] * errors[:, times.previous[times.later]]) / errors.var()
    assert 0.55 < found < 0.9


@pytest.mark.parametrize("rho", [0.0, 0.7])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_check_finds_serial_correlation_in_shuffled_rows_and_names_the_column(rho, family):
    data = make_panel(rho=rho, years=12).drop(columns="t")
    if family == "poisson":
        data["y"] = np.random.default_rng(0).poisson(np.exp(2 + data["y"] / 3))
    model = sdp.SpatialRegression("y ~ x", data, site="province", family=family, **PLANAR)
    found = quick(model, draws=20, chains=1).checks().loc["serial correlation"]
    assert found["verdict"] == ("fail" if rho else "pass")
    assert ("time='year'" if family == "gaussian" else "sum each") in found["remedy"] or not rho


def test_morans_test_fails_without_a_spatial_effect():
    data = make_panel(80, 1).eval("y = y + 8 * u")
    for kind, verdict in (sdp.LinearRegression, "fail"), (sdp.SpatialRegression, "pass"):
        fit = quick(kind("y ~ x", data, **PLANAR), draws=30, chains=1)
        found = fit.checks().loc["spatial correlation (Moran)"]
        assert (found["verdict"], found["figure"]) == (verdict, fit.moran()["I"])


def test_the_last_periods_are_forecast_better_with_time():
    data = make_panel(rho=0.9, years=12)
    models = {
        "without": sdp.SpatialRegression("y ~ x", data, site="province", **PLANAR),
        "with": sdp.SpatialRegression("y ~ x", data, **TIMED),
    }
    options = {"draws": 40, "tune": 40, "chains": 1, "random_seed": 0, "progressbar": False}
    with pytest.warns(sdp.FitWarning):
        table, rows = sdp.cross_validate(models, last=1, return_rows=True, **options)
    assert rows.loc["with"].index.equals(data.index[data["year"] == 2011])
    assert table["crps_diff"]["without"] > 2 * table["crps_diff_se"]["without"]
    with pytest.raises(sdp.InputError, match="Lower last="):
        sdp.cross_validate(models, last=11)


def test_effects_of_site_and_year_are_shown_once_and_leave_regions_free_to_move():
    data = make_panel(years=14, rho=0.3, jump=0.0).eval("x = x + 3 * v")
    data["y"] += 2.0 * (data["u"] > 0.5) * data["x"]
    effects = "C(province) + C(year)"
    model = sdp.RegionalRegression(f"y ~ x + {effects}", data, shared=effects, **TIMED)
    fit = quick(model, draws=30, chains=1)
    assert sdp.rand_index(fit.partition(), data["u"] > 0.5) == 1
    assert len(fit.coefficients()) == 2 * (2 + 29 + 13)
    text = str(fit.summary())
    assert text.count("C(province) has 29 coefficients") == 1
    assert "p17" not in text
    titles = [panel.get_title() for panel in fit.plot_coefficients()]
    assert titles == ["Intercept", "x", "C(province)", "C(year)"]
    dummies = model.description.data.design.x
    fitted = (fit.local_coefficients() * dummies).sum(axis=1) + fit.spatial_effect()["mean"]
    np.testing.assert_allclose(data["y"] - fitted, fit.residuals(), atol=1e-4)
