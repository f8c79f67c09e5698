"""What `fit` promises: reproducible draws, indifference to units, and honest warnings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import brief, make_grid, plain_clusters, quick
from spatialdp._compat import groups
from spatialdp.covariance.kernels import KERNEL_NAMES


def posterior(fit):
    return groups(fit.idata)["posterior"]


@pytest.mark.stack
def test_one_seed_gives_the_same_draws_on_any_number_of_cores(grid):
    model = plain_clusters("y ~ x", grid)
    alone, together = (brief(model, chains=3, tune=80, cores=cores) for cores in (1, 2))
    for name, group in groups(alone.idata).items():
        xr.testing.assert_equal(group, groups(together.idata)[name])
    assert not posterior(alone).equals(posterior(brief(model, chains=3, tune=80, random_seed=1)))


def test_chains_start_apart(grid):
    starts = plain_clusters("y ~ x", grid)._sampler.starts(np.random.SeedSequence(0), 4)
    counts = [len(set(start["labels"])) for start in starts]
    assert min(counts) == 1
    assert max(counts) > 10
    assert len({float(start["sigma_y_scaled_interval__"]) for start in starts}) == 4


def test_units_change_nothing_but_the_units(grid):
    scaled = grid.assign(y=1000 * grid["y"], x=grid["x"] / 1000)
    scaled.geometry = grid.scale(1000, 1000, origin=(0, 0))
    first, second = (posterior(quick(plain_clusters("y ~ x", d), chains=1)) for d in (grid, scaled))
    np.testing.assert_array_equal(first["labels"], second["labels"])
    np.testing.assert_allclose(first["beta"] * [1e3, 1e6], second["beta"], rtol=1e-6)
    for name in ("sigma_y", "sigma_w", "phi"):
        np.testing.assert_allclose(1000 * first[name], second[name], rtol=1e-9)


def test_a_small_area_far_from_the_origin_fits_alike_in_metres_and_km():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(50, 2)), columns=["y", "x"])
    data[["u", "v"]] = np.array([500_000, 4_600_000]) + 1000 * rng.random((50, 2))
    first, second = (
        posterior(quick(plain_clusters("y ~ x", d, coords=("u", "v"), crs="planar")))
        for d in (data, data.assign(u=data["u"] / 1000, v=data["v"] / 1000))
    )
    np.testing.assert_array_equal(first["labels"], second["labels"])
    np.testing.assert_allclose(first["phi"], 1000 * second["phi"], rtol=1e-9)


@pytest.mark.parametrize("kernel", KERNEL_NAMES)
def test_every_kernel_finds_the_two_slopes(grid, kernel):
    grid = grid.set_geometry(grid.buffer(500, cap_style="square"))
    fit = quick(plain_clusters("y ~ x", grid, kernel=kernel), chains=1)
    slopes = fit.coefficients().xs("x", level="term")["mean"].loc[[1, 2]]
    np.testing.assert_allclose(sorted(slopes), [-2, 2], atol=0.4)
    assert ("phi" in posterior(fit)) == (kernel != "unity")


def test_a_distance_matrix_gives_the_same_model_as_its_coordinates(grid):
    xy = grid.get_coordinates()
    table = pd.DataFrame(cdist(xy, xy)).iloc[::-1, ::-1]
    given = plain_clusters("y ~ x", pd.DataFrame(grid[["y", "x"]]), distance=table)
    usual = plain_clusters("y ~ x", grid)
    np.testing.assert_allclose(
        *(m._sampler.target.covariance.distances for m in (given, usual)), atol=1e-7
    )
    assert posterior(brief(given))["phi"].median() > 500


def test_rows_of_a_site_share_its_label_and_effect(grid):
    panel = pd.concat([make_grid(seed=seed).assign(place=np.arange(36)) for seed in range(4)])
    panel = panel.sample(frac=1, random_state=0)
    fit = quick(plain_clusters("y ~ x", panel, site="place", shared="1"))
    for values in fit.partition(), fit.spatial_effect()["mean"]:
        assert (values.groupby(panel["place"].to_numpy()).nunique() == 1).all()
    assert sdp.rand_index(fit.partition(), panel["east"]) == 1
    assert np.ptp(fit.local_coefficients() @ [1, panel["x"].mean()]) < 1e-12


def test_large_unscaled_covariates_leave_the_log_likelihood_sound(grid):
    model = plain_clusters("y ~ x", grid.assign(x=10_000 * grid["x"]), priors=sdp.Priors.paper())
    assert quick(model).idata["log_likelihood"]["y"].min() > -50


def test_a_cap_that_binds_is_warned_of():
    data = make_grid(10, noise=0.1)
    data["y"] += data["x"] * 10 * (np.arange(100) % 6)
    model = plain_clusters("y ~ 0 + x", data, clustering=sdp.DirichletProcess(3))
    with pytest.warns(sdp.FitWarning) as caught:
        quick(model, quiet=False)
    assert any("limit of 3 clusters binds" in str(warning.message) for warning in caught)


def test_one_cluster_and_a_tiny_alpha_leave_the_weights_sound(grid):
    data = grid.assign(y=np.where(grid["east"], 1, -1) * grid["y"])
    priors = sdp.Priors(alpha=pm.Gamma.dist(0.2, 1))
    draws = posterior(quick(plain_clusters("y ~ x", data, priors=priors), draws=300))
    assert draws["alpha"].min() < 1e-6
    np.testing.assert_allclose(draws["weights"].sum("component"), 1)
    assert all(np.isfinite(variable).all() for variable in draws.values())


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"tune": -1}, {"chains": 1.5}, {"random_seed": "a"}, {"target_accept": 1}],
)
def test_bad_settings_are_named(grid, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        plain_clusters("y ~ x", grid).fit(**options)
