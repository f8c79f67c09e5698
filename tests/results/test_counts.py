"""What a fit of counts or of yes-or-no outcomes tells, and the data that it refuses."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import spatialdp as sdp
from cases import LINKED, PLANAR, make_grid, make_tiny, plain_clusters, quick, with_counts
from spatialdp.cli import main
from spatialdp.families.interface import Forecast

GRID = make_grid(7)


@pytest.fixture(scope="module", params=LINKED)
def case(request):
    data, options = with_counts(GRID.assign(z=np.linspace(-1, 1, 49)), request.param, size=20)
    more = {"approximation": "vecchia"} if request.param == "binomial" else {}
    model = plain_clusters("y ~ x + offset(z / 4)", data, **options, **more)
    return quick(model, draws=50, tune=30, chains=1), data


def test_predictions_describe_their_own_draws(case):
    fit, data = case
    new = data[:2].set_geometry(data[:2].translate(400, 300))
    found, expected = fit.predict(new, 0.8), fit.predict(new, kind="mean")
    draws = fit.predict_draws(pd.concat([new] * 400), random_seed=0).to_numpy().reshape(-1, 2)
    error = 4 / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - found["mean"]) < 3 * error * found["sd"]).all()
    assert (np.abs(draws.std(axis=0) / found["sd"] - 1) < 0.15).all()
    for end, level in ("lower", 0.1), ("upper", 0.9):
        assert (np.mean(draws <= found[end].to_numpy(), axis=0) > level - error).all()
        assert (np.mean(draws < found[end].to_numpy(), axis=0) < level + error).all()
    np.testing.assert_allclose(expected["mean"], found["mean"])
    assert (expected["sd"] < found["sd"]).all()
    assert expected["mean"].between(expected["lower"], expected["upper"]).all()


def test_a_fit_comes_back_whole(case, tmp_path):
    fit, data = case
    replicas = fit.sample_predictive(5, random_seed=0)["posterior_predictive"]["y"].to_numpy()
    assert abs(replicas.sum(axis=2).mean() - data["y"].sum()) < replicas.sum(axis=2).std()
    fit.save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert str(back.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(back.to_geodataframe(), fit.to_geodataframe())
    pd.testing.assert_frame_equal(back.predict(data[:3]), fit.predict(data[:3]))


def test_ratios_and_their_pictures(case):
    fit, _ = case
    plain, ratios = fit.coefficients(), fit.coefficients(ratios=True)
    np.testing.assert_allclose(ratios[["lower", "upper"]], np.exp(plain[["lower", "upper"]]))
    assert (ratios["mean"] > np.exp(plain["mean"])).all()
    name = "rate ratio" if fit.model.family in LINKED[:2] else "odds ratio"
    assert name in " ".join(str(fit.summary()).split())
    assert name in fit.plot_coefficients(ratios=True)[0].figure.get_supxlabel().lower()
    assert "Relative risk" in fit.plot_relative_risk().get_title()
    assert "above 1.5" in fit.plot_exceedance(1.5).get_title()


def test_expected_values_and_risks_at_known_sites_follow_the_draws():
    data, options = with_counts(make_tiny(10, repeats=6), "poisson")
    fit = quick(sdp.SpatialRegression("y ~ x + offset(z)", data, site="site", **options, **PLANAR))
    beta, effect = fit._posterior["beta"], fit.spatial_effect_draws().to_numpy()
    rates = np.exp(beta[:, :1] + beta[:, 1:] * data["x"].to_numpy() + effect)
    exposure = (data["n"] * np.exp(data["z"])).to_numpy()
    found = fit.predict(data, 0.5, kind="mean")
    np.testing.assert_allclose(found["mean"], exposure * rates.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(
        np.mean(exposure * rates < found["upper"].to_numpy(), axis=0), 0.75, atol=0.01
    )
    risks, overall = fit.relative_risk(1.2), data["y"].sum() / exposure.sum()
    np.testing.assert_allclose(risks["mean"], rates.mean(axis=0) / overall)
    np.testing.assert_allclose(risks["p_exceeds"], np.mean(rates / overall > 1.2, axis=0))
    np.testing.assert_allclose(fit.relative_risk(reference=1)["mean"], rates.mean(axis=0))
    moved = fit.predict(data.assign(site=-1, u=data["u"] + 1e-7), kind="mean")
    np.testing.assert_allclose(moved["mean"], found["mean"], rtol=0.01)
    with pytest.raises(sdp.InputError, match="need the column 'n'"):
        fit.predict(data.drop(columns="n"))


def test_the_expected_value_of_a_continuous_response_has_no_noise(grid):
    fit = quick(sdp.LinearRegression("y ~ x", grid))
    line = fit._posterior["beta"] @ [1, grid["x"][0]]
    found = fit.predict(grid[:1], 0.5, kind="mean").iloc[0]
    assert found[["mean", "sd"]].tolist() == pytest.approx([line.mean(), line.std()])
    assert np.mean(line < found["lower"]) == pytest.approx(0.25, abs=0.01)
    for refused in fit.relative_risk, lambda: fit.coefficients(ratios=True):
        with pytest.raises(sdp.InputError, match="is for counts"):
            refused()


def counts(draw, rows=300):
    rng = np.random.default_rng(0)
    x, (u, v) = rng.normal(size=rows), rng.random((2, rows))
    return pd.DataFrame({"y": draw(rng, np.exp(1.5 + x / 2), x), "x": x, "u": u, "v": v})


def failed(data, family, kind=sdp.LinearRegression):
    checks = quick(kind("y ~ x", data, family=family, **PLANAR), chains=1).checks()
    return checks[checks["verdict"] == "fail"]


def test_the_checks_find_overdispersion_zeros_and_curvature_and_nothing_else():
    assert failed(counts(lambda rng, mean, x: rng.poisson(mean)), "poisson").empty
    assert failed(counts(lambda rng, mean, x: rng.poisson(mean / 100), 3000), "poisson").empty
    wide = counts(lambda rng, mean, x: rng.poisson(mean * rng.gamma(2, 0.5, len(x))))
    assert "negativebinomial" in failed(wide, "poisson")["remedy"]["overdispersion"]
    assert "absorbing" in failed(wide[:120], "poisson", sdp.SpatialRegression)["finding"].iloc[0]
    assert failed(wide, "negativebinomial").empty
    holed = counts(lambda rng, mean, x: rng.poisson(4 * mean) * (rng.random(len(x)) > 0.1))
    assert "excess zeros" in failed(holed, "negativebinomial").index
    curved = counts(lambda rng, mean, x: rng.random(len(x)) < special.expit(x**2 - 1))
    assert failed(curved, "bernoulli").index.tolist() == ["curvature"]


def test_a_probability_is_not_compared_with_a_density():
    data, options = with_counts(GRID, "negativebinomial")
    families = options, options | {"family": "poisson"}, {"family": "gaussian"}
    fits = {str(i): quick(sdp.LinearRegression("y ~ x", data, **o)) for i, o in enumerate(families)}
    with pytest.raises(sdp.InputError, match="'1' gives each row a probability and '2' a density"):
        sdp.compare(fits)
    del fits["2"]
    assert sdp.compare(fits).index.tolist() == ["0", "1"]


def spoil(row, **values):
    data = with_counts(GRID, "binomial")[0].astype({"y": float}).set_axis(range(100, 149))
    for name, value in values.items():
        data.loc[row, name] = value
    return data


POISSON, BINOMIAL = {"family": "poisson", "exposure": "n"}, {"family": "binomial", "trials": "n"}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoil(103, y=1.5), POISSON, "not a whole number in rows 103.*exposure="),
        (spoil(104, y=-1), BINOMIAL, "negative in rows 104"),
        (spoil(105, y=9, n=8), BINOMIAL, "exceeds the trials in 'n' in rows 105"),
        (spoil(106, y=2, n=0), POISSON, "exposure of 0 in rows 106"),
        (spoil(107, n=-0.2), POISSON, "'n' is negative in rows 107.*logarithm"),
        (spoil(108, n=7.5), BINOMIAL, "'n' is not a whole number in rows 108"),
        (spoil(109, n=np.nan), POISSON, "'n' is missing in rows 109"),
        (spoil(slice(None), y=0), POISSON, "no cases in every row"),
        (spoil(slice(None), y=1), {"family": "bernoulli"}, "only events"),
        (spoil(100).assign(y=[2] + [0, 1] * 24), {"family": "bernoulli"}, "nor 1 in rows 100"),
        (spoil(100).assign(y=["?!"] + [*"ab"] * 24), {"family": "bernoulli"}, "are in rows 100"),
        (spoil(100).assign(y=["NA"] + ["yes"] * 48), {"family": "bernoulli"}, "'NA' in rows 100"),
        (spoil(100).assign(y="no"), {"family": "bernoulli"}, "has one level"),
        (spoil(100), {"family": "binomial"}, "needs trials="),
        (spoil(100), {"exposure": "n"}, "exposure= is for the families 'poisson'"),
        (spoil(100), {"family": "poisson", "weights": "n"}, "It takes exposure="),
        (spoil(100), POISSON | {"noise": "x"}, "noise= is for the families"),
        (spoil(100), {"family": "poisson", "exposure": [1.0]}, "must be the name of a column"),
    ],
)
def test_impossible_data_are_refused_by_row(data, options, message):
    with pytest.raises(sdp.InputError, match=message):
        sdp.SpatialRegression("y ~ x", data, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x:offset(n)", "misplaced offset"),
        ("y ~ x + log(offset(n))", "misplaced offset"),
        ("y ~ x + offset(n, x)", "misplaced offset"),
        ("y ~ x + offset(100 * n)", "Give its logarithm"),
        ("y ~ x + offset(C(east))", "one column of numbers"),
        ("y ~ x + offset(log(0 * n))", "offset.*infinite or undefined|No row is complete"),
    ],
)
def test_a_bad_offset_is_refused(formula, message):
    with pytest.raises(sdp.InputError, match=message):
        sdp.LinearRegression(formula, spoil(100), family="poisson")


def test_an_offset_is_an_exposure_and_varying_coefficients_refuse_counts():
    first, second = (
        quick(sdp.LinearRegression(formula, spoil(100), family="poisson", exposure=exposure))
        for formula, exposure in [("y ~ x", "n"), ("y ~ x + offset(log(n))", None)]
    )
    np.testing.assert_allclose(first.coefficients(), second.coefficients(), rtol=1e-6)
    with pytest.raises(sdp.InputError, match="Use ClusteredRegression"):
        sdp.VaryingRegression("y ~ x", spoil(100), **POISSON)


@pytest.mark.parametrize(
    ("levels", "response", "event"),
    [
        ([False, True], "y", "y = True"),
        (["N", "Y"], "y", "y = 'Y'"),
        (["no", "Yes"], "y", "y = 'Yes'"),
        (pd.Categorical(["well", "ill"], ["well", "ill"]), "y", "y = 'ill'"),
        (["control", "case"], "I(y == 'case')", "I(y == 'case')"),
    ],
)
def test_two_levels_work_and_the_summary_names_the_event(levels, response, event, tmp_path):
    codes = np.arange(49) % 3 // 2
    data = GRID.assign(y=pd.Series(levels).take(codes).array)
    data["y"] = data["y"].where(data.index != 4)
    model = sdp.LinearRegression(f"{response} ~ x", data, family="bernoulli", missing="drop")
    assert model.description.data.design.y.tolist() == np.delete(codes, 4).tolist()
    quick(model).save(tmp_path / "fit.nc")
    assert f"The event is {event}." in str(sdp.load(tmp_path / "fit.nc").summary())


def test_a_count_like_a_code_is_noted_and_large_counts_at_one_place_are_warned_of():
    data = spoil(101, y=9999)
    data.loc[102, "geometry"] = data.translate(1e-4)[101]
    text = " ".join(str(quick(sdp.SpatialRegression("y ~ x", data, **POISSON)).summary()).split())
    assert "'y' is 9999, a code for a missing value, in rows 101. It is taken as a count." in text
    assert re.search("Rows 101.* share their place", text)


def test_a_wide_interval_of_a_large_count_holds_its_share():
    family = sdp.LinearRegression("y ~ x", spoil(100), **POISSON).description.family
    rows, ones = family.data.observations.take([0])._replace(size=np.array([1e8])), np.ones((1, 50))
    forecast = Forecast(0 * ones, ones, 0 * ones[..., None], ones)
    for prob in 0.9, 0.999:
        ends = np.log(family.describe(rows, forecast, {}, prob)[0, 2:] / 1e8)
        assert 1 - np.diff(stats.norm.cdf(ends))[0] == pytest.approx(1 - prob, rel=0.1, abs=2.5e-4)


def test_separated_data_give_a_finite_answer_and_a_warning():
    data = GRID.assign(y=GRID["x"] > 0, z=np.cos(np.arange(49)), kind=[*"abcdefg"] * 7)
    with pytest.warns(sdp.FitWarning, match="separated by 'x':"):
        fit = quick(sdp.LinearRegression("y ~ x + z", data, family="bernoulli"), False, draws=300)
    assert 2 < fit.coefficients()["mean"]["x"] < 10
    data["y"] = stats.poisson.rvs(5, size=49, random_state=0) * (data["kind"] != "c")
    summary = quick(sdp.LinearRegression("y ~ x + kind", data, family="poisson")).summary()
    assert "separated by 'kind[T.c]':" in summary.sections["Warnings"][1]
    assert "separated" not in str(
        quick(sdp.LinearRegression("y ~ x", data, family="poisson")).summary()
    )


@pytest.mark.parametrize("family", ["negativebinomial", "bernoulli"])
def test_a_normal_model_of_counts_suggests_the_family(family):
    model = sdp.LinearRegression("y ~ x", with_counts(GRID, family)[0], family="gaussian")
    with pytest.warns(sdp.FitWarning, match=f"'{family}'"):
        quick(model, False, draws=300)


@pytest.mark.system
def test_the_command_maps_the_risk(tmp_path):
    out = str(tmp_path)
    model = ["example:north_carolina", "deaths ~ nonwhite", "--model", "spatial", "--site", "fips"]
    family = ["--family", "negativebinomial", "--exposure", "births"]
    short = ["--draws", "30", "--tune", "20", "--chains", "1", "--seed", "0", "--quiet"]
    assert main(["fit", *model, *family, *short, "--out", out]) == 0
    assert {"relative_risk.png", "exceedance.png"} <= {path.name for path in tmp_path.iterdir()}
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert (len(rows), rows["deaths"].sum()) == (200, 1503)
    assert rows["risk_p_exceeds"].between(0, 1).all()
    assert (
        main(
            ["predict", out, "example:north_carolina", "--kind", "mean", "--out", f"{out}/new.csv"]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "new.csv")["mean"].sum() == pytest.approx(1503, rel=0.1)
