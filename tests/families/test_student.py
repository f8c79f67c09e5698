"""Student's t and `noise=`, in all four models and in everything that follows a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import spatialdp as sdp
from cases import PLANAR, brief, make_grid, make_tiny, mcse, model_named, plain_clusters, quick
from geweke import LIMIT, prepared, prior_points, z_of_a_move, z_of_the_step
from spatialdp.cli import main
from spatialdp.families import normal, student
from spatialdp.families.interface import Forecast
from spatialdp.sampling.moves.regression.latent import sweep_outliers

KINDS = ["Clustered", "Spatial", "Varying", "Linear"]
DATA = make_tiny(7, repeats=4).iloc[::-1].assign(kind=[*"ab" * 5, "a"])
OPTIONS = {"family": "t", "noise": "z + kind", "weights": "weight", **PLANAR}


def model_of(kind, data=DATA, **options):
    options = OPTIONS | ({} if kind == "Linear" else {"site": "site"}) | options
    options |= {"clustering": sdp.DirichletProcess(4)} if kind == "Clustered" else {}
    return model_named(kind)("y ~ x", data, **options)


def scale_of(rows, draw):
    z = np.c_[rows["z"] - DATA["z"].mean(), (rows["kind"] == "b") - np.mean(DATA["kind"] == "b")]
    return draw["sigma_y"] * np.exp(z @ draw["noise_beta"]) / np.sqrt(rows["weight"].to_numpy())


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    return quick(model_of(request.param), chains=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Clustered", {"approximation": "vecchia", "neighbors": 2}),
        ("Spatial", {"family": "gaussian"}),
        ("Varying", {"noise": None}),
    ],
)
def test_the_step_keeps_the_joint_distribution(kind, options):
    assert z_of_the_step(prepared(model_of(kind, **options), 800)) < LIMIT


@pytest.fixture(scope="module")
def linear():
    return prepared(model_of("Linear"), 2000)


@pytest.mark.long
@pytest.mark.parametrize("fault", [None, "tails", "nu", "noise", "sd"])
def test_only_the_right_update_of_the_scales_passes(linear, fault, monkeypatch):
    right = normal.draw_scales

    def wrong(scales, errors, rng):
        if fault == "nu":
            scales = scales._replace(excess_prior=scales.excess_prior._replace(a=1.0))
        if fault == "sd":
            scales = scales._replace(sd_prior=scales.excess_prior)
        right(scales._replace(z=0.5 * scales.z) if fault == "noise" else scales, errors, rng)
        if fault == "tails":
            nu = 2 + np.exp(scales.values[1])
            scales.tails[:] = rng.gamma((nu + 1) / 2, 2 / nu, len(errors))

    monkeypatch.setattr(normal, "draw_scales", wrong)
    assert (z_of_the_step(linear, repeats=2) < LIMIT) == (fault is None)


@pytest.mark.long
@pytest.mark.parametrize("clustering", [sdp.DirichletProcess(4), sdp.Regions(4)])
def test_labels_drawn_without_the_tails_keep_the_joint_distribution(clustering, monkeypatch):
    model = plain_clusters("y ~ x", DATA, site="site", clustering=clustering, **OPTIONS)
    points = prior_points(model, 3000)
    assert z_of_a_move((model, points), sweep_outliers, refresh=False) < LIMIT
    right = student.StudentT.log_kernel
    monkeypatch.setattr(student.StudentT, "log_kernel", lambda *given: right(*given) / 2)
    assert z_of_a_move((model, points), sweep_outliers, refresh=False) > LIMIT


@pytest.mark.long
def test_leave_one_out_densities_match_refits():
    """The paper's priors do not follow the data, and a row of no weight is all but absent.

    It has no noise, and so favours a small scale. Weights on the refit's draws undo that.

    Row 0 is an outlier. It sways `nu`, so its own CPO has no standard error, and is left to the
    next test. Row 40 shares its site, and enumeration holds the rows that do not.
    """
    data = make_tiny(40, repeats=10).assign(weight=1.0)
    data.loc[0, "y"] += 3
    kind, options = "Spatial", {"approximation": "vecchia", "neighbors": 2}
    options |= {"priors": sdp.Priors.paper()}
    whole = quick(model_of(kind, data, **options, noise="z"), draws=800, tune=100)
    row = 40
    without = data.assign(weight=np.where(data.index == row, 1e-10, 1.0))
    without.loc[row, "y"] = 0.0
    refit = quick(model_of(kind, without, **options, noise="z"), draws=800, tune=100)._posterior
    mean = (refit.trend(slice(row, row + 1)) + refit.effect(slice(row, row + 1)))[:, 0]
    z = data["z"][row] - data["z"].mean()
    scale = refit["sigma_y"] * np.exp(z * refit["noise_beta"][:, 0])
    density = stats.t.pdf(data["y"][row], refit["nu"], mean, scale)
    undo = scale / stats.t.pdf(0, refit["nu"])
    expected = np.average(density, weights=undo)
    density = (expected + (density - expected) * undo / undo.mean()).reshape(2, -1)
    inverse = np.exp(-whole.idata["log_likelihood"]["y"].to_numpy()[..., row])
    error = np.hypot(*(mcse(draws) / draws.mean() for draws in (density, inverse)))
    assert abs(np.log(whole.cpo()[row] / density.mean())) < 4 * error < 0.35


def normal_densities(values, matrices):
    squares = np.linalg.solve(matrices, values) @ values
    return np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * matrices))


def test_a_draws_leave_one_out_densities_are_ratios_of_joint_densities():
    """The coefficients of a component that no other site has are integrated out."""
    data = DATA.assign(y=DATA["y"] + 8 * DATA.index.isin([0, 5]))
    model, tails = model_of("Clustered", data), np.geomspace(1e-7, 40, 300)
    posterior, site = brief(model, chains=1)._posterior, model.description.data.site_of_row
    draw, places, scaling = posterior.at(0), data[["u", "v"]].to_numpy(), model.description.scaling
    distances, x = np.linalg.norm(places[:, None] - places, axis=2), np.c_[np.ones(11), data["x"]]
    effect = draw["sigma_w"] ** 2 * np.exp(-distances / draw["phi"])
    spread = scaling.y_scale * x @ scaling.basis / np.sqrt(draw["sigma_beta_precision"])
    prior = stats.gamma.pdf(tails, draw["nu"] / 2, scale=2 / draw["nu"]) * tails
    for row, found in enumerate(posterior.array("log_likelihood", "y")[0]):
        here, others, joint, rest = site == site[row], np.arange(11) != row, 0, 0
        noise = scale_of(data, draw) ** 2 / np.where(others, draw["tails"], tails[:, None])
        for k, weight in enumerate(draw["weights"]):
            beta, new = draw["beta"][draw["labels"][site]], k not in draw["labels"][site[~here]]
            beta[here] = scaling.coefficients(draw["mu_scaled"]) if new else draw["beta"][k]
            left = data["y"].to_numpy() - (beta * x).sum(axis=1)
            common = effect + new * np.outer(here, here) * (spread @ spread.T)
            matrices = common + noise[:, :, None] * np.eye(11)
            joint += weight * prior @ normal_densities(left, matrices) / prior.sum()
            rest += weight * normal_densities(left[others], matrices[0][others][:, others])
        assert found == pytest.approx(np.log(joint / rest), abs=2e-3)


def test_the_pymc_model_states_the_noise():
    model = model_of("Linear")
    pymc, sampler = model.pymc_model, model._sampler
    outputs = [pymc.datalogp, *pymc.replace_rvs_by_values([pymc["nu"], pymc["noise_beta"]])]
    compiled = pymc.compile_fn(
        outputs, inputs=pymc.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    for point, _ in prior_points(model, 2):
        draw = sampler.reporter(sampler.chain(point, np.random.default_rng(0)), point)
        mean, sd = draw["beta"][0] + draw["beta"][1] * DATA["x"], scale_of(DATA, draw)
        expected = stats.norm.logpdf(DATA["y"], mean, sd / np.sqrt(draw["tails"])).sum()
        found = np.hstack(compiled(point))
        np.testing.assert_allclose(found, [expected, draw["nu"], *draw["noise_beta"]], rtol=1e-6)


@pytest.mark.parametrize("nu", [2.01, 3, 9, 40, 300])
@pytest.mark.parametrize("ratio", [1e-8, 0.3, 30, 1e4])
def test_the_density_with_an_unsure_predictor_is_the_convolution(nu, ratio):
    values, sd = np.array([0, 1, 4, 12, 50, 300, 1e4]), np.sqrt(ratio)
    u = np.linspace(-45, 6, 50_001)
    log_prior = stats.gamma.logpdf(np.exp(u), nu / 2, scale=2 / nu) + u
    logs = stats.norm.logpdf(values[:, None], scale=np.sqrt(sd**2 + np.exp(-u))) + log_prior
    top = logs.max(axis=1)
    expected = top + np.log(integrate.trapezoid(np.exp(logs - top[:, None]), u))
    found = student._log_convolution(values**2, np.full(7, ratio), nu)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(("draws", "components"), [(500, 4), (500, 1), (7, 4)])
@pytest.mark.parametrize("prob", [0.5, 0.95, 0.99])
def test_intervals_are_those_of_the_mixture_of_t_laws(draws, components, prob):
    description, rng = (
        model_of("Linear", noise=None, weights=None).description,
        np.random.default_rng(0),
    )
    nu, scale = 2 + rng.gamma(2, 1, (draws, 1)), rng.uniform(0.8, 1.2, (draws, 1))
    centres = rng.normal(size=(draws, components)) + np.arange(components)
    mean, variance = centres.mean(axis=1)[None], centres.var(axis=1)[None]
    forecast = Forecast(mean, variance, centres[None], np.zeros((1, draws)))
    rows = description.data.observations.take(slice(1))
    _, sd, *ends = description.family.describe(rows, forecast, {"nu": nu, "sigma_y": scale}, prob)[
        0
    ]
    assert sd**2 == pytest.approx(centres.var() + stats.t.var(nu, scale=scale).mean())
    exact = [
        optimize.brentq(lambda y, p=p: stats.t.cdf(y, nu, centres, scale).mean() - p, -99, 99)
        for p in ((1 - prob) / 2, (1 + prob) / 2)
    ]
    np.testing.assert_allclose(ends, exact, atol=0.02 * np.ptp(exact))


def test_criteria_outliers_and_predictions_use_each_rows_own_law(fit):
    posterior = fit._posterior
    predictor = posterior.trend(slice(None)) + posterior.effect(slice(None))
    scale = np.array([scale_of(DATA, posterior.at(draw)) for draw in range(posterior.draws)])
    y = DATA["y"].to_numpy()
    density = stats.t.logpdf(y, posterior["nu"][:, None], predictor, scale)
    assert fit.lpml("conditional") == pytest.approx(sdp.lpml(density))
    np.testing.assert_allclose(fit.outliers(), np.mean(np.abs(y - predictor) > 3 * scale, axis=0))
    new = DATA[:1].assign(x=-1.2, z=2.0, u=0.4, site=99, weight=0.05)
    found, drawn = fit.predict(new).iloc[0], fit.predict_draws(new.iloc[[0] * 50], random_seed=0)
    inside = ((found["lower"] < drawn) & (drawn < found["upper"])).to_numpy()
    assert abs(inside.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / inside.size) + 0.002


def test_a_fit_comes_back_whole(fit, tmp_path):
    assert np.isfinite(fit.sample_predictive(2)["posterior_predictive"]["y"]).all()
    fit.save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert str(back.summary()) == str(fit.summary())
    assert "noise_beta[kind[T.b]]" in back.diagnostics().index
    pd.testing.assert_frame_equal(back.to_geodataframe(), fit.to_geodataframe())
    pd.testing.assert_frame_equal(back.predict(DATA), fit.predict(DATA))
    assert back.predict(DATA[:0]).empty
    with pytest.raises(sdp.InputError, match="no column 'z'"):
        back.predict(DATA.drop(columns="z"))


def test_wild_outliers_are_named_and_set_neither_the_slope_nor_the_priors():
    data, rng = make_grid(12), np.random.default_rng(0)
    data["people"] = rng.lognormal(8, 1, 144)
    data["y"] = 2 * data["x"] + 30 * rng.normal(size=144) / np.sqrt(data["people"])
    data.loc[[7, 70], "y"] += np.array([1e4, 1e12])
    model = sdp.SpatialRegression("y ~ x", data, family="t", noise="log(people)")
    fit = quick(model, draws=100)
    assert model.description.scaling.y_scale < 1.5
    assert not any("ties" in text for text in fit.summary().sections.get("Warnings", []))
    assert set(fit.outliers().nlargest(2).index) == {7, 70}
    slope, gamma = fit.coefficients().loc["x"], fit.idata["posterior"]["noise_beta"]
    assert abs(slope["mean"] - 2) < 4 * slope["sd"] < 0.4
    assert abs(gamma.mean() + 0.5) < 4 * gamma.std() < 0.6


def test_a_curve_in_the_noise_does_not_depend_on_its_covariates_origin():
    data, found = make_grid(15).eval("year = 2010 + 5 * x"), []
    data["y"] = np.exp(0.3 * data["x"] ** 2) * np.random.default_rng(1).normal(size=225)
    for name, unit in ("x", 1), ("year", 25):
        fit = quick(sdp.LinearRegression("y ~ x", data, noise=f"{name} + I({name}**2)"), draws=200)
        found.append(unit * fit.idata["posterior"]["noise_beta"][..., 1])
    assert abs(found[0].mean() - found[1].mean()) < 4 * np.hypot(*map(mcse, found)) < 0.03


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"family": "student"}, "family.*'gaussian', 't'"),
        ({"noise": "log(y)"}, "reads the response"),
        ({"noise": "1"}, "names no column"),
        ({"noise": "y ~ z"}, "noise=.*sum of terms"),
        ({"noise": ["z"]}, "noise= must be terms"),
        ({"noise": "z + I(2 * z)"}, "collinear"),
        ({"noise": "log(z)"}, r"'log\(z\)' is infinite or undefined in rows.*missing='drop'"),
    ],
)
def test_a_bad_choice_is_named(options, match):
    with pytest.raises(sdp.InputError, match=match):
        model_of("Linear", **options)


def test_rows_that_lack_a_term_of_the_noise_can_be_dropped():
    data = model_of("Linear", noise="log(z)", missing="drop").description.data
    np.testing.assert_allclose(data.observations.noise_x[:, 0], np.log(DATA["z"][DATA["z"] > 0]))
    np.testing.assert_allclose(data.design.y, DATA["y"][DATA["z"] > 0])


@pytest.mark.system
def test_the_command_takes_a_family_and_noise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("rows.csv", index=False)
    DATA.assign(z=DATA["z"].mask(DATA.index == 3)).to_csv("new.csv", index=False)
    options = "--model linear --family t --noise z --out out --draws 20 --chains 1 --quiet"
    assert main(["fit", "rows.csv", "y ~ x", *options.split()]) == 0
    assert {"nu", "noise_beta[z]"} < set(sdp.read("out/diagnostics.csv")["quantity"])
    assert main(["predict", "out", "new.csv", "--missing", "drop", "--out", "found.csv"]) == 0
    assert len(sdp.read("found.csv")) == len(DATA) - 1
