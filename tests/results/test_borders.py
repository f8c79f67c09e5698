"""Borders, variation, and the three outcomes of the finding."""

from dataclasses import replace
from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import shapely

import spatialdp as sdp
from cases import brief, make_grid, plain_clusters, quick
from spatialdp.inputs.adjacency import neighboring_sites
from spatialdp.inputs.sites import sites_from_matrix, sites_from_points
from spatialdp.results.finding.sentences import written
from spatialdp.simulation import simulate

SLOPES = {
    "constant": lambda u: 1 + 0 * u,
    "gradient": lambda u: 4 * u / 9,
    "border": lambda u: np.where(u >= 5, 2.0, -2.0),
}


def grid(kind):
    data = make_grid(10).rename(index="place {}".format)
    slope = SLOPES[kind](np.arange(100) % 10)
    return data.assign(
        slope=slope, y=slope * data["x"] + 0.3 * np.random.default_rng(1).normal(size=100)
    )


@cache
def fit_of(kind):
    return quick(sdp.RegionalRegression("y ~ x", grid(kind)), draws=50, tune=30, chains=1)


def finding(fit):
    return fit.summary().sections["Finding"][0]


def test_one_relationship():
    fit = fit_of("constant")
    assert finding(fit).startswith("One relationship will do: no border was found, and no")
    assert fit.borders()["p_border"].max() < 0.5


@pytest.mark.parametrize(
    ("chance", "opening"), [(0.64, "One relationship will do"), (0.86, "The data cannot tell")]
)
def test_one_relationship_is_not_claimed_beside_a_likely_drift(chance, opening, monkeypatch):
    fit = fit_of("constant")
    monkeypatch.setattr(fit, "_variation", fit.variation().assign(p_drift=chance))
    assert finding(fit).startswith(opening)
    assert ("gradual change in the slope of x is 86% likely" in finding(fit)) == (chance > 0.8)


def test_sites_with_slopes_of_their_own_are_not_one_relationship():
    rng, data = np.random.default_rng(0), make_grid(6).loc[np.arange(36).repeat(6)]
    data = data.reset_index(names="site").assign(x=rng.normal(size=216))
    data["y"] = rng.normal(size=36)[data["site"]] * data["x"] + 0.3 * rng.normal(size=216)
    fit = quick(sdp.SpatialRegression("y ~ x", data, site="site", drift=True), chains=1)
    assert "Each site has a slope of its own in x" in finding(fit)
    assert fit.variation().loc["x", "by_site"] == pytest.approx(1, abs=0.35)


def test_a_gradient_is_no_border():
    fit, truth = fit_of("gradient"), grid("gradient")["slope"]
    assert "Gradual change, and no border was found: the slope of x drifts" in finding(fit)
    (slope,) = fit.summary().finding.slopes
    assert slope.ends == pytest.approx((0, 4), abs=0.3)
    assert "in the west" in slope.where[0]
    assert "in the east" in slope.where[1]
    row = fit.variation().loc["x"]
    assert row["by_drift"] == pytest.approx(truth.std(ddof=0), abs=0.15)
    assert row["across_borders"] + row["by_site"] < 0.25
    assert row["distance"] > 4000
    assert np.abs(fit.local_coefficients()["x"] - truth).mean() < 0.15
    assert "missed gradient" not in fit.checks().index


def test_a_border_is_no_gradient():
    fit, truth = fit_of("border"), grid("border")["slope"]
    table = fit.borders()
    jumps = np.subtract(
        *(truth[table.index.get_level_values(n)].to_numpy() for n in ("neighbor", "place"))
    )
    assert (len(table), np.count_nonzero(jumps)) == (180, 10)
    assert table["p_border"][jumps > 0].median() > 0.95
    assert table["p_border"][jumps == 0].mean() < 0.05
    np.testing.assert_allclose(table["jump_x"][jumps > 0], 4, atol=0.4)
    assert "2 clusters are supported" in finding(fit)
    assert "No slope surely drifts as well." in finding(fit)
    assert fit.variation().loc["x", "across_borders"] == pytest.approx(2, abs=0.2)
    assert "at their border it jumps by" in finding(fit)


def test_a_sure_border_shows_though_no_cluster_is_supported():
    model = sdp.RegionalRegression("y ~ x", grid("border"), drift=False)
    idata = brief(model, chains=1, draws=40, tune=0).idata
    north, east = np.divmod(np.arange(100), 10)
    # Each side is cut in thirds, now one way and now the other.
    thirds = np.array([north * 3 // 10, east % 5 * 3 // 5] * 20)
    idata["posterior"]["labels"].values[0] = 3 * (east >= 5) + thirds
    fit = sdp.ClusteredFit(model, idata)
    assert not fit.clusters()["supported"].any()
    assert (fit.borders()["p_border"] == 1).sum() == 10
    found = replace(fit.summary().finding, withheld=None, varies="yes", how="borders")
    assert "A border is at least 90% sure between 10 pairs of neighbours, though" in written(found)
    strokes = np.array(fit.plot_borders().collections[-1].get_segments())
    np.testing.assert_allclose(strokes[:, :, 0], np.full((10, 2), 504_500))


def test_a_small_share_of_a_large_map_is_a_region_and_the_chains_that_keep_it_are_counted():
    model = sdp.RegionalRegression("y ~ x", make_grid(40), kernel="unity", drift="x")
    idata = brief(model, chains=3, tune=0).idata
    labels, beta = (idata["posterior"][name].values for name in ("labels", "beta"))
    labels[:], beta[:, :, 1] = 0, beta[:, :, 0] + 50
    labels[:2, :, :80] = 1
    assert "draws have" not in finding(sdp.ClusteredFit(model, idata))
    labels[:2, :, :120] = 1
    found = finding(sdp.ClusteredFit(model, idata))
    assert "One relationship" not in found
    assert "in 2 of the 3, most draws have a second cluster" in found


def test_a_fit_without_clusters_has_a_finding_and_a_report(tmp_path):
    fit = quick(sdp.SpatialRegression("y ~ x", grid("gradient"), drift=True), chains=1, draws=30)
    assert "Gradual change: the slope of x" in finding(fit)
    assert (
        "Variation over the map, as sds (distance in m)"
        in fit.report(tmp_path / "a.html").read_text()
    )


@pytest.mark.parametrize(("kind", "verdict"), [("constant", "pass"), ("gradient", "fail")])
def test_a_fit_without_drift_is_checked_for_a_missed_gradient(kind, verdict):
    row = brief(sdp.SpatialRegression("y ~ x", grid(kind))).checks().loc["missed gradient"]
    assert row["verdict"] == verdict
    assert row["remedy"] == "Pass drift=True." * (verdict == "fail")


@pytest.mark.parametrize(("kind", "verdict"), [("border", "pass"), ("gradient", "fail")])
def test_the_check_sees_a_gradient_that_regions_have_cut_into_steps(kind, verdict):
    fit = quick(plain_clusters("y ~ x", grid(kind), clustering="regions"), draws=30)
    assert fit.clusters()["supported"].sum() > 1
    assert fit.checks()["verdict"]["missed gradient"] == verdict
    said = {"pass": "cannot tell borders from gradual change", "fail": "No finding is claimed"}
    assert said[verdict] in finding(fit)


def test_areas_share_an_edge_and_an_island_has_its_nearest():
    corners = [(0, 0), (1, 0), (0, 1), (1, 1), (5, 1)]
    shapes = gpd.GeoSeries([shapely.box(u, v, u + 1, v + 1) for u, v in corners])
    sites = sites_from_points(np.array(corners, float), False, np.arange(5))
    pairs = neighboring_sites(sites, shapes, np.arange(5))
    assert pairs.tolist() == [[0, 1], [0, 2], [1, 3], [2, 3], [3, 4]]


def test_points_or_distances_give_gabriels_graph_and_twins_are_neighbours():
    xy = np.random.default_rng(0).random((12, 2))
    squares = ((xy[:, None] - xy) ** 2).sum(axis=2)
    clear = (squares[:, None] + squares >= squares[:, :, None] - 1e-12).all(axis=2)
    expected = sorted([*np.argwhere(np.triu(clear, 1)).tolist(), [3, 12]])
    sites = sites_from_points(np.vstack([xy, xy[3]]), False, np.arange(13))
    for each in sites, sites_from_matrix(sites.distances(False)):
        assert neighboring_sites(each, None, np.arange(13)).tolist() == expected


@pytest.mark.parametrize("defect", ["gradient", "smooth_field", "rough_field"])
def test_a_simulated_drift_is_added_to_the_slope_beside_a_border(defect):
    plain, data = (
        simulate("border", "two_slopes", d, sites=80, random_seed=0) for d in ("none", defect)
    )
    assert plain.groupby("cluster")["beta_x1"].mean().tolist() == [1, 3.5]
    drift = data["beta_x1"] - plain["beta_x1"]
    assert drift.std(ddof=0) == pytest.approx(4 / np.sqrt(12))
    np.testing.assert_allclose(data["y"] - plain["y"], drift * data["x1"], atol=1e-12)
