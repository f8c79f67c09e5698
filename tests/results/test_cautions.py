"""What would be wrong with no warning is named, with a remedy that can be followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import spatialdp as sdp
from cases import PLANAR, brief, make_grid, make_tiny, plain_clusters, prepare, quick
from spatialdp.cli import main
from spatialdp.inputs.folds import deal_folds

pytestmark = pytest.mark.filterwarnings("error::spatialdp.InputWarning")


@pytest.mark.parametrize(
    ("formula", "shared", "centred"),
    [
        ("y ~ 0 + x + log(year)", None, "y ~ x + center(log(year))"),
        ("y ~ x:year", None, "y ~ x:center(year)"),
        ("y ~ 0 + year", None, "y ~ center(year)"),
    ],
)
def test_lines_that_must_meet_far_from_the_data_are_named(grid, formula, shared, centred):
    data = grid.assign(year=1996 + np.arange(36) % 24)
    with pytest.warns(sdp.InputWarning, match=re.escape(repr(centred))):
        model = plain_clusters(formula, data, shared=shared)
    assert "must meet" in brief(model, chains=1).summary().sections["Warnings"][0]
    plain_clusters(centred, data, shared=shared)
    plain_clusters("y ~ 0 + C(east) + year", data)


@pytest.mark.parametrize(
    ("offset", "exposure", "said"),
    [
        ("offset(expected)", None, r"write offset\(log\(expected\)\)"),
        ("offset(log(expected))", "expected", "counted twice"),
        ("offset(log(people))", "expected", "counted twice"),
        ("1", "logged", "exponential of 'logged'"),
        ("offset(log(expected))", None, None),
        ("offset(logged)", None, None),
        ("offset(x / 10)", "expected", None),
    ],
)
def test_an_offset_on_the_wrong_scale_is_named(grid, offset, exposure, said):
    rng = np.random.default_rng(0)
    data = grid.assign(expected=rng.uniform(5, 60, 36)).eval("logged = log(expected)")
    data["people"] = 1000 * data["expected"] * rng.uniform(0.9, 1.1, 36)
    data["y"] = rng.poisson(data["expected"] * np.exp(0.1 * data["x"]))
    with pytest.warns(sdp.InputWarning, match=said) if said else warnings.catch_warnings():
        sdp.LinearRegression(f"y ~ x + {offset}", data, family="poisson", exposure=exposure)


def test_a_users_partition_says_what_it_is(grid_fit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        grid_fit.coefficients(partition=grid_fit.partition("vi"))
    with pytest.warns(sdp.FitWarning, match="no test of your own regions.*Known"):
        assert "The given partition" in grid_fit.summary(partition=1 + np.arange(36) // 18).sections
    with pytest.raises(sdp.InputError, match="no test of your own regions"):
        grid_fit.coefficients(partition=pd.Series(["north", "south"] * 18))


def test_polygons_are_predicted_where_they_were_fitted(grid):
    data = grid.assign(u=grid.geometry.x, v=grid.geometry.y)
    data.geometry = grid.translate(2500, 0).buffer(3000)
    fit = brief(sdp.SpatialRegression("y ~ x", data, coords=("u", "v"), crs=grid.crs))
    expected = fit.predict(pd.DataFrame(data[["x", "u", "v"]]))
    for new in data, data.to_crs(4326):
        pd.testing.assert_frame_equal(fit.predict(new), expected)
    with pytest.warns(sdp.InputWarning, match="lack those columns"):
        fit.predict(data.drop(columns="u"))


def test_new_rows_are_read_with_the_fits_missing_values(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_tiny(9).assign(x=lambda d: d["x"].mask(d.index == 2, -7)).to_csv("a.csv", index=False)
    options = "--model linear --draws 5 --tune 5 --chains 1 --quiet --missing drop --out out"
    assert main(["fit", "a.csv", "y ~ x", *options.split(), "--missing-values", "-7"]) == 0
    assert main(["predict", "out", "a.csv"]) == 2
    assert "'x' is missing in rows 3" in capsys.readouterr().err
    with pytest.raises(sdp.InputError, match="'x' is missing in rows 2"):
        sdp.load("out/fit.nc").predict(pd.read_csv("a.csv"))


def test_a_name_that_stands_for_two_places_is_named(grid):
    data = grid.assign(name=[f"County {i}" for i in range(36)])
    fit = brief(sdp.SpatialRegression("y ~ x", data, site="name"))
    fit.predict(data.set_geometry(data.translate(300, 300)))
    with pytest.warns(sdp.InputWarning, match="Rows 35 lie far from.*'County 35'"):
        fit.predict(data[35:].set_geometry(data[35:].translate(200_000)))
    data.loc[[0, 35], "name"] = "Washington"
    with pytest.warns(sdp.InputWarning, match="sites 'Washington' lie far apart"):
        sdp.SpatialRegression("y ~ x", data, site="name")
    sdp.SpatialRegression("y ~ x", grid.assign(name=np.arange(36) // 3), site="name")


def test_the_rows_of_one_location_stay_in_one_fold():
    data = pd.concat([make_tiny(12)] * 3, ignore_index=True)
    dealt = deal_folds([prepare("y ~ x", data, **PLANAR)], data, 3, None, np.random.default_rng(0))
    assert (pd.Series(dealt.of_row).groupby(data["site"]).nunique() == 1).all()


def test_no_result_is_lost_to_a_name_or_to_single_precision(grid):
    data = grid.assign(x_sd=np.cos(np.arange(36)))
    small, huge = (
        brief(sdp.SpatialRegression("y ~ x + x_sd", data.assign(y=unit * data["y"])))
        for unit in (1, 2.0**136)
    )
    found = small.to_geodataframe()
    np.testing.assert_array_equal(found["beta_x_sd"], small.local_coefficients()["x_sd"])
    np.testing.assert_array_equal(found["beta_x_sd_2"], small.local_coefficients("sd")["x"])
    np.testing.assert_allclose(huge.spatial_effect() / 2.0**136, small.spatial_effect(), atol=1e-5)


@pytest.mark.parametrize("wrap", [lambda c: pm.Data("c", c), lambda c: pm.Data("c", c + 1) - 1])
def test_a_missing_level_in_an_extension_is_refused(grid, wrap):
    codes = np.where(np.arange(36) == 4, -1, 0)
    with pytest.raises(sdp.InputError, match="negative index in rows 4"):
        sdp.LinearRegression("y ~ x", grid, extend=lambda d: pm.Normal("u", shape=2)[wrap(codes)])


def remedies(formula, data):
    return quick(sdp.LinearRegression(formula, data), chains=1).checks()["remedy"]


def test_advice_can_be_followed():
    data, rng = make_grid(18), np.random.default_rng(1)
    skewed = data.assign(y=np.exp(3 - rng.exponential(size=324)))
    assert "Try sqrt(y)." in remedies("log(y) ~ x", skewed)["skew"]
    named = data.assign(name=np.arange(324) // 18, y=rng.normal(size=324))
    named.loc[named["name"] == 5, "y"] *= 30
    assert "noise='C(name)'" not in remedies("y ~ C(name)", named)["unequal variance"]
    curved = data.assign(y=data["x"] ** 2 + rng.normal(size=324))
    assert remedies("y ~ x", curved)["curvature"] == "Add I(x**2) to the formula."
    spline = "cr(x, df=5)"
    short = {"draws": 20, "tune": 10, "chains": 1, "progressbar": False, "random_seed": 0}
    with pytest.warns(sdp.FitWarning):
        table = sdp.cross_validate(
            {"it": sdp.LinearRegression(f"y ~ {spline}", curved)}, 2, **short
        )
    assert table["rmse"].item() < 1.3
    with pytest.raises(sdp.InputError, match=r"use cr\(\)"):
        sdp.cross_validate({"it": sdp.LinearRegression("y ~ bs(x, df=4)", curved)}, 2, **short)


@pytest.mark.parametrize(
    ("formula", "said"),
    [("b | trials(n) ~ x", "trials='n'"), ("b ~ x + (1|b)", "random"), ("b ~ b + x", "response")],
)
def test_habits_and_slips_in_a_formula_are_explained(grid, formula, said):
    with pytest.raises(sdp.InputError, match=said):
        sdp.LinearRegression(formula, grid.assign(b=["no", "yes"] * 18), family="bernoulli")


def test_one_chain_does_not_disagree_with_others(grid):
    fit = quick(sdp.LinearRegression("y ~ x", grid), chains=1)
    fit.idata["posterior"]["beta"].values[0, :30] += 5
    assert "two halves of the chain disagree" in str(type(fit)(fit.model, fit.idata).summary())
