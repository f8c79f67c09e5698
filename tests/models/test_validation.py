"""`cross_validate`: its folds, and its scores against refits by hand and plain formulas."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist, pdist

import spatialdp as sdp
from cases import PLANAR, make_grid, make_tiny, plain_clusters, prepare, quick, with_counts
from spatialdp.inputs.folds import deal_folds
from spatialdp.results.fit import held_out_scores
from spatialdp.summaries.scores import sample_crps, score_table, standard_error

pytestmark = pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")
SHORT = {"draws": 60, "tune": 40, "chains": 1, "random_seed": 0, "progressbar": False}


def folds_of(data, folds, blocks, **arguments):
    datasets = [prepare("y ~ x", data, **PLANAR), prepare("y ~ x", data, **PLANAR, **arguments)]
    return deal_folds(datasets, data, folds, blocks, np.random.default_rng(0))


@pytest.mark.parametrize("blocks", [None, True, 7, "zone"])
def test_a_site_of_any_model_stays_in_one_fold(blocks):
    data = make_tiny(40, repeats=10).assign(zone=lambda d: d["site"] % 6)
    dealt = folds_of(data, 3, blocks, site="site")
    assert (pd.Series(dealt.of_row).groupby(data["site"]).nunique() == 1).all()
    assert (pd.Series(dealt.of_row).groupby(dealt.unit_of_row).nunique() == 1).all()
    assert dealt.unit_of_row.max() + 1 == {None: 40, True: 3, 7: 7, "zone": 6}[blocks]
    assert set(dealt.of_row) == {0, 1, 2}


def test_blocks_are_compact_and_equal_from_points_or_from_distances():
    data = make_tiny(200)
    xy, blocks = data[["u", "v"]].to_numpy(), folds_of(data, 4, 8).unit_of_row
    assert (np.bincount(blocks) == 25).all()
    assert max(pdist(xy[blocks == k]).mean() for k in range(8)) < 0.55 * pdist(xy).mean()
    by_matrix = [prepare("y ~ x", data, distance=cdist(xy, xy))]
    again = deal_folds(by_matrix, data, 4, 8, np.random.default_rng(0)).unit_of_row
    np.testing.assert_array_equal(again, blocks)


def test_a_linear_models_scores_are_those_of_its_posterior_draws():
    data = make_tiny(30)
    fit = quick(sdp.LinearRegression("y ~ x", data[:20], weights="weight"), draws=250)
    new, draws = data[20:], fit._posterior
    y, rng = new["y"].to_numpy(), np.random.default_rng(0)
    found = held_out_scores(fit, new, y, 0.9, rng, None, None)
    mean = draws["beta"] @ [np.ones(10), new["x"]]
    sd = draws["sigma_y"][:, None] / np.sqrt(new["weight"].to_numpy())
    np.testing.assert_allclose(found["log_score"], np.log(stats.norm(mean, sd).pdf(y).mean(axis=0)))
    np.testing.assert_allclose(found["upper"], fit.predict(new, 0.9)["upper"])
    grid = np.linspace(-60, 60, 6001)
    for row in range(3):  # The integral of the squared gap between the two distribution functions.
        below = special.ndtr((grid[:, None] - mean[:, row]) / sd[:, row]).mean(axis=1)
        crps = np.trapezoid((below - (grid >= y[row])) ** 2, grid)
        assert abs(found["crps"][row] - crps) < 0.01 + 4 * found["sd"][row] / np.sqrt(4000)


def test_a_counts_log_scores_are_probabilities_with_the_predicted_mean():
    data, options = with_counts(make_tiny(14), "binomial")
    fit = quick(plain_clusters("y ~ x", data[1:], **options, **PLANAR), draws=40)
    counts = np.arange(data["n"][0] + 1)
    found = held_out_scores(
        fit, data.iloc[[0] * len(counts)], counts, 0.9, np.random.default_rng(0), None, None
    )
    chances = np.exp(found["log_score"])
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    assert chances @ counts == pytest.approx(found["mean"][0], rel=0.05)


def test_the_crps_of_a_sample_is_its_plain_double_sum():
    errors = np.random.default_rng(0).normal(size=(9, 2))
    pairs = np.abs(errors[:, None] - errors).sum(axis=(0, 1)) / 72
    np.testing.assert_allclose(sample_crps(errors), np.abs(errors).mean(axis=0) - pairs / 2)


def test_standard_errors_match_the_spread_of_differences_over_data_sets():
    rng, units, found = np.random.default_rng(0), np.repeat(np.arange(60), 3), []
    for _ in range(300):
        y, other = rng.normal(size=(2, 60))[:, units]
        rows = pd.DataFrame({"y": y, "mean": 0.0, "lower": -1, "upper": 1, "crps": 0.0})
        tables = {
            "a": rows.assign(log_score=0.0),
            "b": rows.assign(mean=other, log_score=-1 + other / 9),
        }
        found.append(score_table(tables, units).loc["b"])
    found = pd.DataFrame(found)
    for score in "rmse", "log_score":
        ratio = found[f"{score}_diff_se"].mean() / found[f"{score}_diff"].std()
        assert abs(ratio - 1) < 4 / np.sqrt(2 * 300)
    assert standard_error(y, np.arange(180)) == pytest.approx(stats.sem(y))


@pytest.mark.system
def test_the_true_model_wins_and_an_executor_changes_nothing(capsys, monkeypatch):
    data = make_grid(8).set_axis(["a", "b"] * 32)
    models = {
        "linear": sdp.LinearRegression("y ~ x", data),
        "regions": plain_clusters("y ~ x", data, clustering="regions"),
    }
    table, rows = sdp.cross_validate(models, 3, return_rows=True, **SHORT)
    assert table.index.tolist() == ["regions", "linear"]
    assert table.loc["linear", "log_score_diff"] < -2 * table.loc["linear", "log_score_diff_se"] < 0
    assert (table.loc["regions"].filter(like="_diff") == 0).all()
    linear = rows.loc["linear"]
    np.testing.assert_array_equal(linear["y"], data["y"])
    np.testing.assert_array_equal(linear["fold"], rows.loc["regions"]["fold"])
    assert table.loc["linear", "rmse"] == pytest.approx(
        np.sqrt(((linear["y"] - linear["mean"]) ** 2).mean())
    )
    held = (linear["fold"] == 2).to_numpy()
    by_hand = quick(sdp.LinearRegression("y ~ x", data[~held]), draws=500).predict(data[held])
    np.testing.assert_allclose(linear["mean"][held], by_hand["mean"], atol=0.4)
    monkeypatch.setenv("FORCE_COLOR", "1")
    with ThreadPoolExecutor(2) as pool:
        again = sdp.cross_validate(models, 3, executor=pool, **SHORT | {"progressbar": True})
    pd.testing.assert_frame_equal(again.drop(columns="seconds"), table.drop(columns="seconds"))
    assert "6 of 6 fits" in capsys.readouterr().err


def test_distances_a_loaded_model_and_an_extension_are_all_validated(tmp_path):
    data = make_tiny(16, repeats=4)
    xy, options = data[["u", "v"]], {"site": "site", "weights": "weight", "noise": "z"}
    quick(placed := sdp.SpatialRegression("y ~ x", data, **options, **PLANAR)).save(
        tmp_path / "a.nc"
    )
    models = {
        "placed": placed,
        "loaded": sdp.load(tmp_path / "a.nc").model,
        "distances": sdp.SpatialRegression("y ~ x", data, distance=cdist(xy, xy), **options),
        "extended": sdp.LinearRegression(
            "y ~ x", data, extend=lambda d: pm.Normal("b") * d["z"].to_numpy()
        ),
    }
    with pytest.warns(sdp.FitWarning, match="of the 2 fits of .* gave a warning"):
        table, rows = sdp.cross_validate(models, 2, True, return_rows=True, **SHORT)
    pd.testing.assert_frame_equal(rows.loc["loaded"], rows.loc["placed"])
    gaps = (rows.loc["distances"] - rows.loc["placed"])["mean"] / rows.loc["placed"]["sd"]
    assert gaps.abs().max() < 0.4
    assert np.isfinite(table.to_numpy()).all()


@pytest.mark.parametrize(
    ("formulas", "options", "said"),
    [
        (["y ~ x"], {"folds": 1}, "at least 2"),
        (["y ~ x"], {"folds": 21}, "20 sites or blocks cannot make 21 folds"),
        (["y ~ x"], {"blocks": 3}, "blocks must be .* at least 5"),
        (["y ~ x"], {"blocks": "nowhere"}, "no column 'nowhere'"),
        (["y ~ x"], {"checkpoint": "a.nc"}, "takes no checkpoint="),
        (["y ~ x", "z ~ x"], {}, "different responses"),
        (["scale(y) ~ x"], {}, "response depends on the other rows"),
        (["y ~ x + kind"], {}, "Without fold .* 'rare'"),
        ([], {}, "Pass models by name"),
    ],
)
def test_what_cannot_be_validated_is_refused_before_any_fit(formulas, options, said, monkeypatch):
    data = make_tiny(20).assign(kind=["rare", *"ab" * 9, "a"])
    monkeypatch.delattr(sdp.LinearRegression.__base__, "fit")
    with pytest.raises(sdp.InputError, match=said):
        sdp.cross_validate(
            {f: sdp.LinearRegression(f, data, **PLANAR) for f in formulas}, **options
        )
