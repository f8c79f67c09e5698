"""`predict_draws` is joint, and each of its rows has the law that `predict` describes."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, make_panel, quick
from spatialdp.covariance.continuation import continuation
from spatialdp.covariance.kernels import KERNELS
from spatialdp.inputs.sites import Sites


@pytest.mark.parametrize("by_matrix", [False, True])
def test_a_field_is_carried_on_with_the_exact_conditional_law(by_matrix):
    rng, kernel, phi = np.random.default_rng(0), KERNELS["exponential"], 0.2
    points = rng.random((600, 2))
    points, places = points[np.hypot(*(points - 0.5).T) > 0.15], rng.uniform(0.4, 0.6, (150, 2))
    own, cross, new = (
        kernel.correlation(cdist(*pair), phi)
        for pair in [(points, points), (places, points), (places, places)]
    )
    sites, given = Sites(1.0, points), places
    if by_matrix:
        sites, given = Sites(1.0, matrix=cdist(points, points)), cdist(places, points)
    carry_on = continuation(sites, given, kernel)
    weights = carry_on(np.eye(len(points)), np.zeros((150, len(points))), phi)
    root = carry_on(np.zeros((len(points), 150)), np.eye(150), phi)
    exact = np.linalg.solve(own, cross.T).T
    covariance = new - exact @ cross.T
    # In units of the exact sd of the places' total, and of each.
    gap = (weights - exact).sum(axis=0)
    assert np.sqrt(gap @ own @ gap / covariance.sum()) < 0.2
    assert np.linalg.norm(root.sum(axis=0)) == pytest.approx(np.sqrt(covariance.sum()), rel=0.05)
    np.testing.assert_allclose((root**2).sum(axis=1), covariance.diagonal(), rtol=0.05)


def assert_margins_agree(fit, new, values):
    predicted, error = fit.predict(new), 4.5 / np.sqrt(len(values))
    assert (abs(values.mean(axis=0) - predicted["mean"]) < error * predicted["sd"]).all()
    np.testing.assert_allclose(values.std(axis=0), predicted["sd"], rtol=error)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (sdp.RegionalRegression, {}),
        (sdp.SpatialRegression, {"approximation": "vecchia"}),
        (sdp.VaryingRegression, {}),
    ],
)
def test_rows_side_by_side_in_a_gap_share_their_effect(kind, options):
    rng = np.random.default_rng(0)
    u, v = rng.random((2, 70))
    u += 0.6 * (u > 0.5)
    field = np.linalg.cholesky(np.exp(-cdist(*[np.c_[u, v]] * 2) / 0.5)) @ rng.normal(size=70)
    data = pd.DataFrame({"u": u, "v": v, "x": rng.normal(size=70)})
    data["y"] = data["x"] + 3 * field + 0.2 * rng.normal(size=70)
    fit = quick(kind("y ~ x", data, **options, **PLANAR), draws=100, chains=1)
    new = pd.DataFrame({"u": [0.8, 0.8 + 1e-6, 0.2], "v": 0.5, "x": 0.3})
    values = np.vstack([fit.predict_draws(new, random_seed=seed) for seed in range(4)])
    assert_margins_agree(fit, new, values)
    shared = (fit.predict(new, kind="mean")["sd"] / fit.predict(new)["sd"])[0] ** 2
    assert shared > 0.6
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(shared, abs=4.5 * (1 - shared**2) / 20)


def test_a_sites_future_errors_follow_one_another():
    data = make_panel(20, 10, rho=0.8)
    model = sdp.SpatialRegression("y ~ x", data, site="province", time="year", **PLANAR)
    fit = quick(model, draws=100, chains=1)
    new = data[data["province"] == "p0"][:2].assign(year=[2021, 2020], x=0.0)
    new = pd.concat([new, new.assign(province="new", u=0.5, v=0.5)], ignore_index=True)
    values = np.vstack([fit.predict_draws(new, random_seed=seed) for seed in range(4)])
    assert_margins_agree(fit, new, values)
    rho, correlations = float(fit.idata["posterior"]["rho"].mean()), np.corrcoef(values.T)
    assert min(correlations[0, 1], correlations[2, 3]) > rho - 4.5 * (1 - rho**2) / 20
    assert abs(correlations[0, 2]) < 0.3
