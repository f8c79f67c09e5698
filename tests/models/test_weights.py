"""Known precisions, in all four models and in everything that follows a fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import (
    PLANAR,
    brief,
    make_grid,
    make_tiny,
    model_named,
    plain_clusters,
    quick,
    working_x,
    working_y,
)
from geweke import prior_points
from spatialdp._compat import groups
from spatialdp.cli import main
from spatialdp.covariance.interface import Parameters
from spatialdp.covariance.kernels import KERNELS
from spatialdp.sampling.likelihood import Grouping

KINDS = ["Clustered", "Spatial", "Varying", "Linear"]
DATA = make_tiny(7, repeats=4).iloc[::-1]


def model_of(kind, data=DATA, **options):
    options |= {} if kind == "Linear" else {"site": "site"}
    return model_named(kind)("y ~ x", data, weights="weight", **PLANAR, **options)


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    return quick(model_of(request.param), draws=150, tune=20)


def covariance_of(rows, draw):
    x, distance = np.c_[np.ones(len(rows)), rows["x"]], cdist(*[rows[["u", "v"]]] * 2)
    amplitude = x @ draw["T"] @ x.T if "T" in draw else draw.get("sigma_w", 0) ** 2
    noise = np.diag(draw["sigma_y"] ** 2 / rows["weight"])
    return x, amplitude * np.exp(-distance / draw.get("phi", 1)) + noise


@pytest.mark.parametrize("kind", KINDS)
def test_the_pymc_model_divides_the_noise_variance_by_the_weight(kind):
    model = model_of(kind)
    pymc, sampler = model.pymc_model, model._sampler
    logp = pymc.compile_fn(
        pymc.datalogp, inputs=pymc.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    for point, _ in prior_points(model, 2):
        draw = sampler.reporter(sampler.chain(point, np.random.default_rng(0)), point)
        x, covariance = covariance_of(DATA, draw)
        beta = (
            draw["beta"][draw["labels"][model.description.data.site_of_row]]
            if "labels" in draw
            else draw["beta"]
        )
        expected = stats.multivariate_normal((x * beta).sum(axis=1), covariance).logpdf(DATA["y"])
        assert logp(point) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_leave_one_out_densities_follow_the_formula(kind):
    model = model_of(kind)
    sampler, description = model._sampler, model.description
    point = prior_points(model, 2)[0][0]
    draw = sampler.reporter(sampler.chain(point, np.random.default_rng(0)), point)
    scale, root = (
        description.scaling.y_scale,
        working_x(model) * description.working_priors.common_sd,
    )
    q = np.linalg.inv(covariance_of(DATA, draw)[1] + scale**2 * root @ root.T)
    expected = stats.norm.logpdf(
        q @ (scale * working_y(model)) / q.diagonal(), scale=q.diagonal() ** -0.5
    )
    np.testing.assert_allclose(draw["log_likelihood"], expected, atol=1e-5)


def test_a_prediction_has_the_noise_of_its_own_weight(fit):
    new = DATA[:1].assign(x=-1.2, u=0.4, v=0.6, site=99, weight=0.05)
    both, posterior, moments = pd.concat([DATA, new]), fit._posterior, []
    for draw in map(posterior.at, range(posterior.draws)):
        (x, s), beta = covariance_of(both, draw), np.atleast_2d(draw["beta"])
        labels = draw.get("labels", np.zeros(11, dtype=int))[posterior.data.site_of_row]
        gain = np.linalg.solve(s[:-1, :-1], s[-1, :-1])
        means = beta @ x[-1] + gain @ (DATA["y"] - (x[:-1] * beta[labels]).sum(axis=1))
        powers = np.array([means, means**2 + s[-1, -1] - gain @ s[-1, :-1]])
        moments.append(powers @ draw.get("weights", np.ones(1)))
    mean, square = np.mean(moments, axis=0)
    found = fit.predict(new).iloc[0]
    assert (found["mean"], found["sd"] ** 2) == pytest.approx((mean, square - mean**2), rel=1e-5)
    drawn = fit.predict_draws(pd.concat([new] * 20), random_seed=0).to_numpy()
    inside = (found["lower"] < drawn) & (drawn < found["upper"])
    assert abs(stats.ttest_1samp(inside.mean(axis=1), 0.95).statistic) < 4


def test_criteria_and_replicas_use_each_rows_own_sd(fit):
    posterior = fit._posterior
    predictor = posterior.trend(slice(None)) + posterior.effect(slice(None))
    sd = posterior["sigma_y"][:, None] / np.sqrt(DATA["weight"].to_numpy())
    assert fit.lpml("conditional") == pytest.approx(
        sdp.lpml(stats.norm.logpdf(DATA["y"].to_numpy(), predictor, sd))
    )
    replicas = fit.sample_predictive(2, random_seed=0)["posterior_predictive"]["y"].to_numpy()
    expected = np.sqrt(predictor.var(axis=0) + (sd**2).mean(axis=0))
    np.testing.assert_allclose(replicas.std(axis=(0, 1)), expected, rtol=4.5 / np.sqrt(300))


def test_a_weighted_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert "weighted by 'weight'" in " ".join(str(back.summary()).split())
    pd.testing.assert_frame_equal(back.to_geodataframe(), fit.to_geodataframe())
    pd.testing.assert_frame_equal(back.predict(DATA), fit.predict(DATA))
    with pytest.raises(sdp.InputError, match="need the column 'weight'"):
        back.predict(DATA.drop(columns="weight"))
    with pytest.raises(sdp.InputError, match="'weight' is missing in rows"):
        back.predict(DATA.assign(weight=np.nan))


def test_the_unit_of_the_weights_changes_only_sigma_y():
    first, second, equal, none = (
        groups(brief(plain_clusters("y ~ x", data, weights=name, **PLANAR)).idata)["posterior"]
        for data, name in [
            (DATA, "weight"),
            (DATA.assign(weight=1e4 * DATA["weight"]), "weight"),
            (DATA.assign(weight=1), "weight"),
            (DATA, None),
        ]
    )
    xr.testing.assert_allclose(first.drop_vars("sigma_y"), second.drop_vars("sigma_y"))
    np.testing.assert_allclose(100 * first["sigma_y"], second["sigma_y"])
    xr.testing.assert_equal(equal, none)


def test_true_weights_remove_the_clusters_that_unequal_variances_make():
    data, rng = make_grid(12), np.random.default_rng(1)
    data["people"] = rng.lognormal(8, 1.5, 144)
    data["y"] = 1 + 2 * data["x"] + 50 * rng.normal(size=144) / np.sqrt(data["people"])
    plain, weighted = (
        quick(plain_clusters("y ~ x", data, weights=w), draws=100, chains=1)
        for w in (None, "people")
    )
    assert weighted.partition("vi").max() == 1
    assert weighted.lpml() > plain.lpml() + 10
    assert weighted.idata["posterior"]["sigma_y"].mean() == pytest.approx(
        50, rel=4 / np.sqrt(2 * 144)
    )


@pytest.mark.parametrize(
    ("value", "match"),
    [
        (0, "zero or negative in rows 3.*leave those rows out"),
        (-2, "zero or negative in rows 3"),
        (np.nan, "'weight' is missing in rows 3.*missing='drop'"),
        (np.inf, "'weight' is infinite in rows 3"),
        (1e-14, "more than a factor of 1e"),
        ("many", "should hold numbers"),
    ],
)
def test_a_bad_weight_is_named(value, match):
    data = DATA.assign(weight=DATA["weight"].astype(object).where(DATA.index != 3, value))
    with pytest.raises(sdp.InputError, match=match):
        model_of("Linear", data)


def test_weights_are_a_column_and_missing_ones_can_be_dropped():
    with pytest.raises(sdp.InputError, match="name of a column, not a Series"):
        sdp.LinearRegression("y ~ x", DATA, weights=DATA["weight"])
    data = DATA.assign(weight=DATA["weight"].where(DATA.index != 3))
    kept = model_of("Spatial", data, missing="drop").description.data
    np.testing.assert_array_equal(kept.weights, DATA["weight"].drop(3))


@pytest.mark.system
def test_the_command_takes_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("rows.csv", index=False)
    short = ["--draws", "20", "--chains", "1", "--cores", "1", "--seed", "0", "--quiet"]
    assert (
        main(
            [
                "fit",
                "rows.csv",
                "y ~ x",
                "--model",
                "linear",
                "--weights",
                "weight",
                "--out",
                "out",
                *short,
            ]
        )
        == 0
    )
    assert main(["predict", "out", "rows.csv", "--out", "new.csv"]) == 0
    sd = sdp.read("new.csv").set_index("weight")["sd"].sort_index()
    assert sd.iloc[0] > 2 * sd.iloc[-1]


def test_the_gradient_in_the_weights_matches_finite_differences():
    description, rng = model_of("Spatial").description, np.random.default_rng(0)
    assert description.covariance.kernel is KERNELS["exponential"]
    residual, weights, step = rng.normal(size=11), DATA["weight"].to_numpy(), 1e-6 * rng.random(11)

    def at(weights):
        grouping = Grouping(description.unit_of_row, weights)
        factor = description.covariance.factor(grouping.at_sites(Parameters(0.7, 1.2, 0.3)))
        return grouping, (grouping.split(residual), factor, 0.7)

    up, down = (
        grouping.log_density(*rest) for grouping, rest in map(at, (weights + step, weights - step))
    )
    grouping, rest = at(weights)
    by_weight = -0.7 / weights**2 * grouping.gradient(*rest).noise
    assert by_weight @ step == pytest.approx((up - down) / 2, rel=1e-5)
