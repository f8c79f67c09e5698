import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, make_grid, make_tiny, mcse, model_named, plain_clusters, quick
from spatialdp._compat import groups
from spatialdp.results import prediction
from spatialdp.simulation import FORMULA, simulate

KINDS = ["Clustered", "Spatial", "Varying", "Linear"]


def model_of(kind, data, **options):
    site = {} if kind == "Linear" else {"site": "site"}
    return model_named(kind)("y ~ x", data, **site, **PLANAR, **options)


def dense_mixture(fit, data, row):
    """Weights, means and sds of a new row's predictive, by conditioning a joint normal."""
    both = pd.concat([data, row])
    x, distance = np.c_[np.ones(len(both)), both["x"]], cdist(*[both[["u", "v"]]] * 2)
    parts = []
    for draw in map(fit._posterior.at, range(fit._posterior.draws)):
        amplitude = x @ draw["T"] @ x.T if "T" in draw else draw.get("sigma_w", 0) ** 2
        s = amplitude * np.exp(-distance / draw.get("phi", 1)) + draw["sigma_y"] ** 2 * np.eye(
            len(x)
        )
        beta, labels = np.atleast_2d(draw["beta"]), draw.get("labels", np.zeros(7, dtype=int))
        gain = np.linalg.solve(s[:-1, :-1], s[-1, :-1])
        effect = gain @ (data["y"] - (x[:-1] * beta[labels[data["site"]]]).sum(axis=1))
        site = row["site"].item()
        weights = draw.get("weights", np.ones(1)) if site > 6 else np.eye(len(beta))[labels[site]]
        sd = np.sqrt(s[-1, -1] - gain @ s[-1, :-1])
        parts.append(np.broadcast_arrays(weights, beta @ x[-1] + effect, sd))
    weights, means, sds = np.concatenate(parts, axis=1)
    return weights / weights.sum(), means, sds


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_match_the_dense_formulas(kind):
    data = make_tiny(7, repeats=3)
    fit = quick(model_of(kind, data), draws=150)
    new = pd.concat([data[1:2].assign(x=0.7), data[:1].assign(x=-1.2, u=0.4, v=0.6, site=99)])
    found, drawn = fit.predict(new, 0.9), fit.predict_draws(new, random_seed=0).to_numpy()
    for i, (mean, sd, lower, upper) in enumerate(found.to_numpy()):
        weights, means, sds = dense_mixture(fit, data, new[i : i + 1])
        levels = stats.norm.cdf(np.r_[lower, upper, drawn[:, i]][:, None], means, sds) @ weights
        assert stats.kstest(levels[2:], "uniform").pvalue > 1e-4
        if kind == "Varying" and i == 0:  # From the drawn surface, so only to Monte Carlo error.
            assert abs(mean - weights @ means) < 4 * np.sqrt(weights @ sds**2 / 300)
            continue
        assert mean == pytest.approx(weights @ means, abs=1e-6)
        assert sd**2 == pytest.approx(weights @ (sds**2 + (means - mean) ** 2), rel=1e-6)
        # 1,200 picked components stand for the mixture: the bound is one binomial error.
        error = np.sqrt(0.05 * 0.95 / 1200) if kind == "Clustered" and i else 1e-6
        np.testing.assert_allclose(levels[:2], [0.05, 0.95], atol=error)


@pytest.mark.long
def test_integrated_lpml_matches_real_refits():
    kind = "Clustered"
    data, priors = make_tiny(4, repeats=1), sdp.Priors.paper(phi=pm.LogNormal.dist(0, 1))
    fit = quick(model_of(kind, data, priors=priors), draws=2800, tune=100, chains=1)
    inverse = np.exp(-fit.idata["log_likelihood"]["y"].to_numpy())
    total, variance = 0.0, mcse((inverse / inverse.mean(axis=(0, 1))).sum(axis=-1)) ** 2
    for row in data.index:
        model = model_of(kind, data.drop(row), priors=priors)
        refit = quick(model, draws=300, tune=60, chains=1, random_seed=row + 1)
        mixtures = prediction.mixtures(
            refit._posterior, *refit._new_rows(data.loc[[row]], None, None, 300)
        )
        y, noise = data["y"][row], refit._posterior["sigma_y"] ** 2
        density = np.array(
            [
                (m.weights * stats.norm.pdf(y, m.means, (m.variance + v) ** 0.5)).sum()
                for m, v in zip(mixtures, noise, strict=True)
            ]
        )
        total += np.log(density.mean())
        variance += mcse(density[None] / density.mean()) ** 2
    assert abs(fit.lpml() - total) < 4 * np.sqrt(variance)


@pytest.mark.long
def test_intervals_cover_new_observations():
    covered = []
    for seed in range(6):
        data = simulate("regional", "moderate", sites=650, random_seed=seed)
        fit = quick(plain_clusters(FORMULA, data[:150]), draws=100, chains=1)
        found = fit.predict(data[150:])
        covered.append(data["y"][150:].between(found["lower"], found["upper"]).mean())
    # Binomial error, and that of each fit's sd: 8%, which moves coverage by 0.23 times as much.
    error = np.sqrt((0.95 * 0.05 / 500 + (0.23 * 0.08) ** 2) / len(covered))
    assert abs(np.mean(covered) - 0.95) < 3 * error


def test_predictions_do_not_depend_on_batch_crs_or_repetition(grid_fit, monkeypatch):
    before = groups(grid_fit.idata)["posterior"].copy(deep=True)
    new = make_grid(10, seed=1).drop(columns="y").set_axis([f"n{i}" for i in range(100)])
    one, whole = grid_fit.predict(new[:1], draws=50), grid_fit.predict(new, draws=50)
    pd.testing.assert_frame_equal(one, whole[:1])
    pd.testing.assert_frame_equal(grid_fit.predict(new.to_crs(4326), draws=50), whole)
    monkeypatch.setattr(prediction, "blocks", lambda *_: [slice(0, 30), slice(30, 100)])
    pd.testing.assert_frame_equal(grid_fit.predict(new, draws=50), whole)
    xr.testing.assert_identical(groups(grid_fit.idata)["posterior"], before)


def test_the_fitted_encoding_is_reused(grid):
    grid["kind"], grid["year"] = ["a", "b", "c"] * 12, [2020, 2021] * 18
    fit = quick(sdp.SpatialRegression("y ~ center(x) + kind + C(year)", grid))
    only_b = grid[grid["kind"] == "b"][:1]
    pd.testing.assert_frame_equal(fit.predict(only_b), fit.predict(grid).loc[only_b.index])
    assert fit.predict(grid[:0]).shape == (0, 4)
    for change, match in [
        (only_b.assign(kind="d"), "'kind' has 'd' in rows 1"),
        (only_b.assign(year=1999), "1999"),
        (only_b.assign(x=np.nan), "'x' is missing in rows 1"),
        (only_b.drop(columns="x"), "no column 'x'"),
        (only_b.set_crs(None, allow_override=True), "no CRS"),
        (pd.DataFrame(only_b.drop(columns="geometry")), "no geometry"),
    ]:
        with pytest.raises(ValueError, match=match):
            fit.predict(change)


def test_a_model_of_distances_predicts_from_distances(grid):
    distance = cdist(*[grid.get_coordinates()] * 2)
    given, usual = (
        quick(sdp.SpatialRegression("y ~ x", grid, distance=d)) for d in (distance, None)
    )
    usual = type(usual)(usual.model, given.idata)
    pd.testing.assert_frame_equal(
        given.predict(grid[:4], distance=distance[:4]), usual.predict(grid[:4])
    )
    with pytest.raises(ValueError, match="Pass distance="):
        given.predict(grid)
