"""Supported clusters, the checks on the model, and how the summary and the map tell of them."""

import numpy as np
import pytest
from scipy import stats

import spatialdp as sdp
from cases import make_grid, plain_clusters, quick
from spatialdp.plots import style
from spatialdp.simulation import simulate
from spatialdp.summaries import residuals

FORMULA = "y ~ x1 + x2"


def spoilt(defect, sites=400):
    """Without the spatial effect, so that a plain regression suits it."""
    data = simulate("none", "two_slopes", defect, sites=sites, random_seed=0)
    return data.assign(y=data["y"] - data["w"])


def failures(formula, data, **options):
    checks = quick(sdp.LinearRegression(formula, data, **options), chains=1).checks()
    return checks[checks["verdict"] == "fail"]


def finding_of(fit, partition="dahl"):
    (finding,) = fit.summary(partition=partition).sections["Finding"]
    return finding


@pytest.fixture(scope="module")
def with_an_outlier():
    data = make_grid(8)
    data.loc[20, "y"] += 30
    return quick(plain_clusters("y ~ x", data, clustering="spatial"), draws=150, tune=100)


@pytest.mark.parametrize(
    ("defect", "check", "remedy", "options"),
    [
        ("outliers", "heavy tails", "family='t'", {"family": "t"}),
        ("unequal_variances", "heavy tails", "family='t'", {"family": "t"}),
        ("curvature", "curvature", "I(x1**2)", {"formula": FORMULA + " + I(x1**2)"}),
    ],
)
def test_a_defect_fails_its_check_until_the_remedy_is_taken(defect, check, remedy, options):
    data = spoilt(defect)
    assert remedy in failures(FORMULA, data)["remedy"][check]
    assert not {check, "leverage"} & {
        *failures(**({"formula": FORMULA} | options), data=data).index
    }


def test_skew_and_mistyped_rows_are_named():
    assert "arcsinh(y)" in failures(FORMULA, spoilt("skew"))["remedy"]["skew"]
    data = spoilt("mistyped")
    finding = failures(FORMULA, data)["finding"]["leverage"]
    assert str(data["x1"].abs().idxmax()) in finding
    assert "far out in x1" in finding


@pytest.mark.parametrize(
    ("response", "advice"), [("logins", "log(logins)"), ("np.log(volume)", "stronger")]
)
def test_only_a_logged_response_is_taken_for_one(response, advice):
    data = spoilt("skew").assign(logins=lambda d: d["y"] + 20, volume=lambda d: np.exp(d["y"]))
    assert advice in failures(f"{response} ~ x1 + x2", data)["remedy"]["skew"]


def test_a_variance_that_follows_an_oddly_named_covariate_gets_a_remedy_that_runs():
    data = spoilt("none").rename(columns={"x2": "median age"})
    data["y"] = data["x1"] + np.exp(data["median age"] / 2) * data["x3"]
    remedy = failures("y ~ x1 + `median age`", data)["remedy"]["unequal variance"]
    assert "noise='`median age`'" in remedy
    assert failures("y ~ x1 + `median age`", data, noise="`median age`").empty
    remedy = failures("y ~ x1 + `median age`", data, noise="x4")["remedy"]["unequal variance"]
    assert "noise='x4 + `median age`'" in remedy


def test_clusters_that_stand_for_a_kink_are_traced_to_its_covariate():
    data = spoilt("none", 120)
    data["y"] = 5 * data["x1"].abs() + 0.3 * data["x3"]
    checks = quick(plain_clusters(FORMULA, data)).checks()
    assert "The value of x1" in checks["finding"]["clusters follow a covariate"]


def test_each_test_keeps_its_level():
    rng, found = np.random.default_rng(0), []
    for _ in range(500):
        z, x = rng.normal(size=(2, 150))
        heavy, fitted = rng.standard_t(3, 150), np.linalg.qr(np.c_[np.ones(150), x])[0]
        tests = residuals.kurtosis(z[None]), *residuals.spread_along(heavy[None], [x])
        tests += residuals.skew(heavy), residuals.curvature(heavy * np.exp(x / 3), x, fitted)
        found.append([test.p_value < 0.05 for test in tests])
    assert (np.sum(found, axis=0) < stats.binom.isf(1e-4, 500, 0.05)).all()


def test_too_few_rows_are_untested(grid):
    checks = quick(sdp.LinearRegression("y ~ x", grid[:12])).checks()
    assert set(checks["verdict"]) == {"untested"}


def test_an_outliers_cluster_is_not_supported_and_the_checks_see_through_it(with_an_outlier):
    clusters, own = with_an_outlier.clusters(), with_an_outlier.partition()[20]
    assert clusters["supported"].tolist() == [True, True] + [False] * (len(clusters) - 2)
    assert clusters["size"][own] == 1
    assert clusters["presence"][own] > 0.5
    assert with_an_outlier.checks()["verdict"]["heavy tails"] == "fail"


def test_the_summary_opens_with_the_finding_and_then_the_failed_checks(with_an_outlier):
    sections = with_an_outlier.summary().sections
    assert list(sections)[:3] == ["Not converged", "Finding", "Failed checks"]
    (finding,) = sections["Finding"]
    for part in "2 clusters are", "in the east", "in the west", "slope of x", "not supported":
        assert part in finding
    assert sections["Parameters"]["unit"]["phi"] == "m"


def test_scattered_levels_are_not_claimed_until_they_are_sought_as_regions():
    data = spoilt("none", 150)
    data["y"] += 8 * (data["x3"] > 0.7)
    cause = quick(plain_clusters(FORMULA, data)).summary().finding.withheld
    assert (cause.check, cause.remedy) == ("noise mimics clusters", "Pass clustering='regions'.")
    mended = quick(plain_clusters(FORMULA, data, clustering="regions"), chains=1)
    assert not mended.summary().finding.regions


def test_the_map_gathers_unsupported_clusters_in_grey(with_an_outlier):
    legend = with_an_outlier.plot_clusters().get_legend()
    assert [text.get_text()[:9] for text in legend.texts[:3]] == [
        "Cluster 1",
        "Cluster 2",
        "Not suppo",
    ]
    assert legend.legend_handles[2].get_color() == tuple(style.colour(0))
    assert "Cluster 3" in with_an_outlier.plot_clusters(show="all").get_legend().texts[2].get_text()


def test_outliers_make_no_cluster_and_random_groups_are_not_supported():
    data = simulate("none", "two_slopes", "outliers", sites=80, random_seed=0)
    fit = quick(plain_clusters(FORMULA, data, clustering="regions", family="t"))
    assert "no second cluster is supported" in finding_of(fit)
    groups = 1 + np.arange(80) % 3
    assert not fit.clusters(partition=groups)["supported"].any()


def test_the_finding_says_when_the_chains_disagree_on_local_coefficients():
    fit = quick(plain_clusters("y ~ x", make_grid(), clustering="regions"), draws=300)
    groups, stray = 1 + np.arange(36) % 3, fit.partition().to_numpy().copy()
    stray[0] = stray.max() + 1
    assert "so read each place's own coefficients" in finding_of(fit, groups)
    assert "that is not supported. Over a tenth" in finding_of(fit, stray)
    fit.idata["posterior"]["beta"].values[0] += 1
    apart = type(fit)(fit.model, fit.idata)
    assert "disagree on each place's coefficients" in finding_of(apart, groups)
    assert "not supported. The chains disagree" in finding_of(apart, stray)


def test_a_single_far_row_is_named_in_the_singular():
    data = spoilt("none")
    data.loc[7, "x1"] = 30
    assert failures(FORMULA, data)["finding"]["leverage"].startswith("Row 7 lies far out in x1")


@pytest.mark.parametrize("defect", ["heavy_tails", "unequal_variances", "skew"])
def test_a_defect_of_the_noise_keeps_its_mean_and_the_rest_of_the_data(defect):
    clean, data = spoilt("none"), spoilt(defect)
    assert data[["x1", "w"]].equals(clean[["x1", "w"]])
    noise = data["y"] - data["x1"] - 2 * data["x2"]
    assert abs(noise.mean()) < 4 / np.sqrt(400)
    assert stats.kurtosistest(noise).pvalue < 1e-3


def test_regions_are_neither_blamed_on_a_coordinate_nor_hidden_by_a_coarse_partition():
    data = make_grid(10).assign(e=lambda d: d.geometry.x + np.linspace(0, 1, 100))
    data["y"] = np.where(data["e"] > 505_500, 3, -3) * data["x"] + data["y"] / 20
    fit = quick(plain_clusters("y ~ x + e", data, shared="e", clustering="regions"))
    assert fit.checks()["verdict"]["clusters follow a covariate"] == "pass"
    assert "One relationship will do" not in finding_of(fit, np.ones(100, dtype=int))


def test_without_a_supported_cluster_the_map_says_so(with_an_outlier):
    groups = 1 + np.random.default_rng(0).permutation(64) % 3
    ax = with_an_outlier.plot_clusters(partition=groups)
    assert ax.get_title().endswith("none is supported")
    assert [text.get_text() for text in ax.get_legend().texts] == ["Not supported (64)"]
