"""What the shortest call fits, and what it refuses."""

import numpy as np
import pymc as pm
import pytest
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, brief, make_grid, make_panel, make_squares, plain_clusters, quick
from spatialdp.models import base


@pytest.mark.parametrize(
    ("kind", "options", "family", "drifts"),
    [
        (sdp.ClusteredRegression, {}, "t", True),
        (sdp.ClusteredRegression, {"priors": sdp.Priors.paper()}, "gaussian", False),
        (sdp.ClusteredRegression, {"select": True}, "t", False),
        (sdp.RegionalRegression, {"select": True}, "t", False),
        (sdp.RegionalRegression, {"priors": sdp.Priors.paper()}, "t", True),
        (sdp.SpatialRegression, {}, "gaussian", False),
    ],
)
def test_the_family_and_the_drift(kind, options, family, drifts, grid):
    model = kind("y ~ x", grid, **options)
    assert (model.family, model.description.drift is not None) == (family, drifts)
    assert (model.description.data.noise_modes is not None) == drifts


@pytest.mark.parametrize("kind", [sdp.LinearRegression, sdp.VaryingRegression, plain_clusters])
def test_every_model_runs_until_it_converges_unless_told_how_long(kind, grid, monkeypatch):
    def asked(model, earlier, position, settings, file):
        return position.plan.until, settings.max_seconds

    monkeypatch.setattr(base.Regression, "_finish", asked)
    model = kind("y ~ x", grid)
    assert model.fit(progressbar=False) == ("converged", 600)
    assert (
        model.fit(50, progressbar=False) == model.fit(chains=1, progressbar=False) == (None, None)
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ year", {"shared": "1"}),
        ("y ~ year", {"shared": "1", "select": True}),
        ("y ~ year", {"shared": "1", "priors": sdp.Priors(sigma_beta=pm.HalfNormal.dist(1))}),
        ("y ~ year * x", {"shared": "1 + year + x"}),
    ],
)
def test_beside_shared_margins_the_origin_of_a_year_changes_no_fitted_value(formula, options):
    data = make_panel(12, 6, jump=3)
    fits = [
        brief(plain_clusters(formula, d, site="province", **options, **PLANAR), chains=1)
        for d in (data, data.assign(year=data["year"] - 2002))
    ]
    np.testing.assert_allclose(fits[0].residuals(), fits[1].residuals(), atol=1e-4)
    design, local = fits[0].model.description.data.design, fits[0].local_coefficients()
    fitted = (local * design.x).sum(axis=1) + fits[0].spatial_effect()["mean"]
    np.testing.assert_allclose(data["y"] - fitted, fits[0].residuals(), atol=1e-4)


def test_rows_at_one_location_are_one_site(tmp_path):
    data = make_panel(12, 4)
    named, bare = (
        brief(sdp.RegionalRegression("y ~ x", data, time="year", **site, **PLANAR), chains=1)
        for site in ({"site": "province"}, {})
    )
    np.testing.assert_allclose(bare.local_coefficients(), named.local_coefficients())
    assert "48 rows lie at 12 locations" in " ".join(bare.summary().sections["Model"])
    bare.save(tmp_path / "fit.nc")
    new = data.assign(year=2010)
    np.testing.assert_allclose(sdp.load(tmp_path / "fit.nc").predict(new), named.predict(new))
    distance = cdist(data[["u", "v"]], data[["u", "v"]])
    by_matrix = sdp.SpatialRegression("y ~ x", data, distance=distance)
    assert (by_matrix.description.data.site_of_row == bare.model.description.data.site_of_row).all()
    assert len(brief(by_matrix, chains=1).predict(data[:3], distance=distance[:3])) == 3


def test_counts_are_named_and_small_ones_are_refused_unless_a_family_is(grid):
    rng = np.random.default_rng(0)
    small, large = grid.assign(y=rng.poisson(4, 36)), grid.assign(y=rng.integers(94, 899, 36))
    with pytest.raises(sdp.InputError, match=r"negativebinomial.*exposure=.*family='t'"):
        sdp.RegionalRegression("y ~ x", small)
    assert sdp.RegionalRegression("y ~ x", small, family="t").family == "t"
    with pytest.warns(sdp.FitWarning, match="If they are counts.*exposure="):
        brief(sdp.LinearRegression("y ~ x", large), quiet=False)
    prices = brief(sdp.LinearRegression("y ~ x", large.assign(y=100 * large["y"] - 9000)))
    assert "counts" not in str(prices.summary())


def test_a_count_without_a_denominator_has_no_risk(grid):
    with pytest.warns(sdp.InputWarning, match="no exposure"):
        model = sdp.SpatialRegression("y ~ x", grid.assign(y=np.arange(36)), family="poisson")
    fit = brief(model, chains=1)
    for risk in fit.relative_risk, fit.plot_relative_risk, fit.plot_exceedance:
        with pytest.raises(sdp.InputError, match="no denominator"):
            risk()
    assert fit.to_geodataframe().filter(like="risk").empty
    assert "Relative risk" not in fit.explore()._repr_html_()


@pytest.mark.parametrize(
    ("formula", "shared", "jump"),
    [
        ("y ~ x + tax", "tax", "level"),
        ("y ~ x + tax", None, "level"),
        ("y ~ x + C(state)", "C(state)", "level"),
        ("y ~ x + x:tax", "x:tax", "the slope of x"),
    ],
)
def test_a_jump_that_other_terms_absorb_is_refused(formula, shared, jump):
    data = make_squares(8, 4).assign(tax=lambda d: 3.0 + (d["side"] == "east"))
    with pytest.raises(sdp.InputError, match=f"can stand for a jump in {jump}"):
        sdp.RegionalRegression(formula, data, clustering=sdp.Known("side"), shared=shared)
    if shared and jump == "level":
        sdp.RegionalRegression(formula, data, clustering=sdp.Known("side"), shared=f"1 + {shared}")


@pytest.mark.parametrize("unit", [1e-160, 1e160])
def test_an_absurd_unit_is_refused(unit, grid):
    with pytest.raises(sdp.InputError, match=r"'x' reach.*Change the unit"):
        sdp.RegionalRegression("y ~ x", grid.assign(x=grid["x"] * unit))


def test_the_drifts_priors_are_in_the_users_units(tmp_path):
    bounds = {
        "drift_sd": (0.02, 0.03),
        "drift_nugget": (0.001, 0.002),
        "drift_range": (2000, 3000),
        "drift_smoothness": (1, 2),
        "noise_drift_sd": (0.2, 0.3),
    }
    priors = sdp.Priors(**{name: pm.Uniform.dist(*ends) for name, ends in bounds.items()})
    data = make_grid(7).assign(x=lambda d: 20 * d["x"], z=lambda d: np.cos(d.index))
    fit = quick(sdp.RegionalRegression("y ~ x + z", data, priors=priors), draws=20, chains=1)
    fit.save(tmp_path / "fit.nc")
    posterior = sdp.load(tmp_path / "fit.nc").resume(5, progressbar=False).idata["posterior"]
    for name, (lower, upper) in bounds.items():
        assert lower < posterior[name].min() < posterior[name].max() < upper, name
    with pytest.warns(sdp.InputWarning, match="has no .*'drift_sd'"):
        sdp.SpatialRegression("y ~ x", data, priors=priors)
