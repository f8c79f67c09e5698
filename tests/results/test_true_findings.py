"""The first paragraph of a default fit is true of maps that have misled it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from cases import PLANAR, brief, make_panel, make_squares, plain_clusters, quick, with_counts
from spatialdp.results.finding.sentences import written
from spatialdp.simulation import simulate

SEEDS = range(3)


def scatter(seed, sites=120):
    rng = np.random.default_rng(seed)
    (u, v), (x, z, noise) = rng.random((2, sites)), rng.normal(size=(3, sites))
    return pd.DataFrame({"u": u, "v": v, "x": x, "z": z, "noise": noise})


def fitted(formula, data, seed=0, kind=sdp.RegionalRegression, **options):
    places = {} if hasattr(data, "geometry") else PLANAR
    return quick(kind(formula, data, **options, **places), chains=1, random_seed=seed)


def text_of(fit):
    return fit.summary().sections["Finding"][0]


@pytest.fixture(scope="module")
def rising_and_dropping():
    """The slope rises eastwards by 4, and drops by 3 at the border."""
    data = make_squares(16, 10)
    data["slope"] = data["u"] / 4 - 3 * (data["side"] == "east")
    data["y"] = data["slope"] * data["x"] + 0.2 * np.random.default_rng(1).normal(size=len(data))
    data["z"] = np.cos(np.arange(len(data)))
    return data


@pytest.mark.parametrize("clustering", ["regions", sdp.Known("side")])
def test_a_regions_slope_is_its_places_mean_and_the_jump_is_beside_it(
    clustering, rising_and_dropping
):
    data = rising_and_dropping
    fit = fitted("y ~ x", data, clustering=clustering)
    cluster, slopes = fit.partition(), fit.coefficients().xs("x", level="term")
    means = fit.local_coefficients()["x"].groupby(cluster).mean()
    np.testing.assert_allclose(slopes["mean"], means)
    truth = data["slope"].groupby(cluster).mean()
    assert (abs(slopes["mean"] - truth) < 4.5 * slopes["sd"])[:2].all()
    assert fit.table(digits=2).iloc[1, 0].startswith(f"{means[1]:z.2f}")
    contrast, gap = fit.contrasts().loc[1, 2, "x"], fit.summary().finding.gaps[0]
    assert contrast["is_jump"]
    assert abs(abs(contrast["mean"]) - 3) < 4.5 * contrast["sd"]
    assert contrast["difference"] == pytest.approx(means[1] - means[2])
    assert (*gap.means, gap.jump.mean) == pytest.approx((means[1], means[2], -contrast["mean"]))
    text = text_of(fit)
    order = "The relationship varies", f"{means[1]:#.3g} in", "jumps by", "drifts over the map"
    assert sorted(order, key=text.index) == list(order)


def test_only_touching_regions_and_drifting_terms_have_jumps(rising_and_dropping):
    data = rising_and_dropping.assign(y=lambda d: d["y"] + 3 * (d["side"] == "east") * d["x"])
    apart = data[~data["u"].between(6, 9)]
    thirds = data.assign(side=pd.cut(data["u"], 3, labels=["west", "mid", "east"]))
    fit = fitted("y ~ x", thirds, clustering=sdp.Known("side"))
    table = fit.contrasts().xs("x", level="term")
    assert (table["is_jump"] == (table[["region", "minus_region"]] == "mid").any(axis=1)).all()
    held = fitted("y ~ x + z", data, clustering=sdp.Known("side"), drift="z")
    assert held.contrasts()["is_jump"].tolist() == [False, False, True]
    assert "The slope of x was not free to drift" in text_of(held)
    smooth = fitted("y ~ x", data, clustering=sdp.Known("side")).summary().finding
    assert (smooth.how, smooth.gaps[0].jump.sure) == ("gradually", False)
    islands = fitted("y ~ x", apart, clustering=sdp.Known("side"))
    assert not islands.contrasts()["is_jump"].any()
    assert "jumps by" not in text_of(islands)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_variation_is_found_though_its_kind_or_its_term_is_in_doubt(seed):
    towns = scatter(seed, 60).assign(u=lambda d: d["u"] + 8 * (d.index % 2))
    towns["y"] = np.where(towns["u"] > 4, 3.5, 1) * towns["x"] + towns["noise"]
    twins = scatter(seed).assign(z=lambda d: d["x"] + 0.05 * d["z"])
    twins["y"] = 3 * twins["u"] * twins["x"] + twins["noise"]
    for formula, data in ("y ~ x", towns), ("y ~ x + z", twins):
        text = text_of(fitted(formula, data, seed))
        assert text.startswith("The relationship varies"), text
        assert "east" in text


def test_a_model_without_a_drift_claims_no_one_relationship_over_a_missed_gradient():
    data = scatter(0, 250).assign(y=lambda d: 1.5 * d["u"] * d["x"] + d["noise"])
    fit = brief(
        plain_clusters("y ~ x", data, clustering=sdp.Regions(seeds=0.01), **PLANAR), chains=1
    )
    assert fit.summary().finding.withheld.check == "missed gradient"


def test_one_relationship_is_claimed_only_if_large_variation_is_ruled_out():
    many, few = (scatter(0, n).assign(y=lambda d: d["x"] + d["noise"]) for n in (280, 25))
    assert text_of(fitted("y ~ x", many)).startswith("One relationship will do")
    assert text_of(fitted("y ~ x", few)).startswith("The data cannot tell whether")


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_a_kink_in_a_covariate_that_trends_is_no_geography(seed):
    data = simulate("none", "two_slopes", "kink", sites=150, random_seed=seed)
    summary = fitted("y ~ x1 + x2", data, seed).summary()
    assert summary.finding.withheld.remedy == "Replace x1 with cr(x1, df=5)."
    assert summary.sections["Finding"][0].startswith("No finding is claimed")
    assert "cluster" not in summary.sections["Finding"][0]
    if not seed:
        mended = fitted("y ~ cr(x1, df=5) + x2", data).summary().finding
        assert (mended.withheld, mended.regions) == (None, ())


def test_slopes_that_follow_the_level_are_put_down_to_the_scale_of_the_response():
    data = make_panel(30, 12, rho=0, jump=2).assign(y=lambda d: np.exp(d["y"] / 2))
    options = {"site": "province", "kind": plain_clusters, "clustering": "regions"}
    cause = fitted("y ~ t + x", data, **options).summary().finding.withheld
    assert (cause.check, cause.remedy) == ("skew", "Transform the response, as in log(y).")
    assert fitted("log(y) ~ t + x", data, **options).checks()["verdict"]["skew"] == "pass"


def test_an_interaction_is_no_geography_and_a_true_border_is_no_curve():
    data = scatter(0).assign(z=lambda d: 4 * d["u"] + 0.5 * d["z"])
    data["y"] = data["x"] * data["z"] + 0.5 * data["noise"]
    assert fitted("y ~ x + z", data).summary().finding.withheld.remedy == "Add x:z to the formula."
    assert fitted("y ~ x + z + x:z", data).checks()["verdict"].ne("fail").all()
    data = scatter(0).assign(x=lambda d: d["x"] + 2 * d["u"])
    data["y"] = 3 * (data["u"] > 0.5) * data["x"] + data["noise"]
    assert fitted("y ~ x", data).summary().finding.how == "borders"


def test_no_finding_stands_over_serial_correlation_and_only_that_has_a_remedy():
    data = make_panel(30, 12, rho=0.8, jump=2).assign(y=lambda d: np.exp(d["y"] / 5))
    options = {"site": "province", "kind": plain_clusters, "clustering": "regions"}
    fit = fitted("y ~ t + x", data.drop(columns="year"), **options)
    sections = fit.summary().sections
    assert sections["Finding"][0].startswith("No finding is claimed")
    assert sections["Finding"][0].endswith("Pass time='t'.")
    first, *others = sections["Failed checks"]
    assert "correlated from one 't' to the next" in first
    assert others
    assert set(others) < set(fit.checks()["finding"])
    mended = fitted("log(y) ~ t + x", data, time="t", **options)
    assert mended.checks()["verdict"]["serial correlation"] == "pass"


@pytest.mark.long
def test_intervals_cover_on_both_sides_of_a_step_in_the_noise():
    hits = []
    for seed in SEEDS:
        data = simulate("none", "two_slopes", "uneven_noise", sites=1000, random_seed=seed)
        found, new = fitted("y ~ x1 + x2", data[:200], seed).predict(data[200:]), data[200:]
        east = new.geometry.x > data.geometry.x.median()
        hits.append(new["y"].between(found["lower"], found["upper"]).groupby(east).mean())
    # A fit's 100 rows a side leave its coverage an error of about 0.02.
    assert (np.abs(np.mean(hits, axis=0) - 0.95) < 3 * 0.025 / np.sqrt(len(hits))).all()


def test_given_regions_look_given_and_have_their_names_in_any_order_of_rows():
    data = make_squares(6, 4).assign(side=lambda d: d["side"].replace("east", "treated=1"))
    fit, turned = (
        brief(plain_clusters("y ~ x", rows, clustering=sdp.Known("side")), chains=1)
        for rows in (data, data[::-1])
    )
    for each in fit, turned:
        contrast = each.contrasts().loc[1, 2, "x"]
        assert (contrast["region"], contrast["minus_region"]) == ("treated=1", "west")
        assert contrast["mean"] > 0
    assert fit.clusters()[["certainty", "presence", "supported"]].isna().all(axis=None)
    assert [t.get_text() for t in fit.plot_borders().get_legend().texts] == ["Given, and not found"]
    assert "supported" not in str(fit.summary())
    assert {"certainty", "supported"}.isdisjoint(fit.to_geodataframe())


def test_the_report_has_each_statement_whole_and_the_advice_apart(tmp_path):
    data = make_squares(8, 6).assign(side=lambda d: d["side"].replace("east", "treated=1"))
    fit = quick(plain_clusters("y ~ bs(x, df=3)", data, clustering=sdp.Known("side")), chains=1)
    finding, page = text_of(fit), fit.report(tmp_path / "report.html").read_text()
    for_all, for_the_analyst = page.replace("&#39;", "'").split("For the analyst")
    assert "treated=1" in finding.statement
    assert "bs(x, df=3)" in finding.statement
    assert finding.statement in for_all
    assert finding.advice not in for_all
    assert finding.advice in for_the_analyst
    other = replace(fit.summary().finding, response="rent")
    assert "rent changes by" in written(other)


def test_marks_are_kept():
    data = make_squares(6, 4).assign(d=lambda d: (d["side"] == "east") * (d["v"] % 2))
    table = brief(plain_clusters("y ~ x + d", data, clustering=sdp.Known("side"))).table()
    assert [cell[-1] for cell in table.loc["d", ["east", "west"]]] == ["]", "*"]
    counts, options = with_counts(data, "poisson")
    counts.loc[counts["side"] == "west", "y"] = 0
    fit = brief(plain_clusters("y ~ x", counts, clustering=sdp.Known("side"), **options))
    assert "separated by the regions 'west'" in " ".join(fit.summary().sections["Warnings"])


def test_chains_that_never_meet_have_no_absurd_r_hat(grid_fit):
    idata = grid_fit.idata.copy()
    idata["posterior"]["n_clusters"] = 0 * idata["posterior"]["n_clusters"] + [[2], [3]]
    fit = type(grid_fit)(grid_fit.model, idata)
    assert fit.diagnostics()["r_hat"]["n_clusters"] == np.inf
    assert "Its R-hat is over 100" in fit.summary().sections["Not converged"][0]
    assert "R-hat over 100" in fit.table().iloc[-1, 0]
