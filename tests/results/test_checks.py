import datetime
import decimal

import arviz as az
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import model_named, plain_clusters, quick
from spatialdp._compat import ARVIZ_1
from spatialdp.results.export import write_csv, write_geopackage


@pytest.mark.stack
@pytest.mark.parametrize("kind", ["Clustered", "Spatial", "Varying", "Linear"])
def test_predictive_draws_serve_arviz(grid, kind):
    grid["y"] += 100
    fit = quick(model_named(kind)("y ~ x", grid))
    idata = fit.sample_predictive(50, random_seed=0)
    replicas, prior = (idata[f"{g}_predictive"]["y"].to_numpy() for g in ("posterior", "prior"))
    assert (replicas.shape, prior.shape) == ((2, 60, 36), (1, 50, 36))
    assert np.abs(replicas.mean(axis=(0, 1)) - (grid["y"] - fit.residuals())).max() < replicas.std()
    assert abs(prior.mean() - 100) < prior.std()
    assert prior.std() > 2 * replicas.std()
    if ARVIZ_1:
        az.plot_ppc_dist(fit.idata, num_samples=5)
    else:
        az.plot_ppc(fit.idata, num_pp_samples=5)
    curves = [line.get_xdata() for line in plt.gcf().axes[0].lines if len(line.get_xdata())]
    # Each density spans its own values: those of the data, or of one replica.
    spans = np.array([(min(curve), max(curve)) for curve in curves])
    for values, least in (grid["y"].to_numpy()[None], 1), (replicas.reshape(-1, 36), 5):
        ends = np.c_[values.min(axis=1), values.max(axis=1)]
        assert (cdist(spans, ends, "chebyshev").min(axis=1) < 0.05).sum() >= least


def test_morans_i_follows_its_formula_and_sees_a_missed_trend(grid):
    grid.geometry = gpd.points_from_xy(
        *(1000 * np.random.default_rng(0).random((2, 36))), crs=grid.crs
    )
    grid["y"] += grid.geometry.x / 50
    fit = quick(sdp.LinearRegression("y ~ x", grid))
    z = (fit.residuals() - fit.residuals().mean()).to_numpy()
    near = np.argsort(cdist(*[grid.get_coordinates()] * 2))[:, 1:5]
    assert fit.moran(4)["I"] == pytest.approx(z @ z[near].mean(axis=1) / (z @ z))
    assert fit.moran()["p_value"] < 0.001
    shuffled = np.random.default_rng(0).permuted(np.tile(z, (20_000, 1)), axis=1)
    null = (shuffled * shuffled[:, near].mean(axis=2)).sum(axis=1) / (z @ z)
    expected = (fit.moran(4)["I"] + 1 / 35) / null.std()
    assert fit.moran(4)["z"] == pytest.approx(expected, rel=5 / np.sqrt(2 * len(null)))
    assert quick(sdp.SpatialRegression("y ~ x", grid)).moran()["I"] < 0.1
    grid.loc[35, "geometry"] = gpd.points_from_xy([9e4], [9e4])[0]  # Nobody's neighbour.
    assert quick(sdp.LinearRegression("y ~ x", grid)).moran()["I"] > 0


@pytest.mark.filterwarnings("ignore")
def test_long_and_clashing_names_survive_export(grid, tmp_path):
    names = ["median_income_2010", "median_income_2020", "Cluster", "fid"]
    grid[names] = np.random.default_rng(0).normal(size=(36, 4))
    fit = quick(plain_clusters("y ~ " + " + ".join(names), grid))
    frame = fit.to_geodataframe()
    assert frame.crs == grid.crs
    assert frame["Cluster"].equals(grid["Cluster"])
    assert frame["cluster_2"].tolist() == fit.partition().tolist()
    write_geopackage(frame, tmp_path / "a.gpkg")
    frame.to_file(tmp_path / "a.shp")
    assert list(sdp.read(tmp_path / "a.gpkg")) == list(frame)
    for name in "a.gpkg", "a.shp":
        back = sdp.read(tmp_path / name).drop(columns="geometry")
        np.testing.assert_allclose(back, frame.drop(columns="geometry"), atol=1e-9)


def test_a_geopackage_takes_a_column_of_any_type(grid, tmp_path):
    odd = {
        "second": grid.geometry,
        "list": [[1, 2]] * 36,
        "dict": [{"a": 1}] * 36,
        "bytes": b"\xff\x00",
        "time": datetime.time(1, 2),
        "money": decimal.Decimal("1.10"),
        "huge": np.uint64(2**64 - 1),
        "wait": pd.Timedelta("1D"),
    }
    write_geopackage(grid.assign(**odd), tmp_path / "a.gpkg")
    assert sdp.read(tmp_path / "a.gpkg").loc[0, list(odd)[:-1]].tolist() == [
        "POINT (500000 4600000)",
        "[1, 2]",
        '{"a": 1}',
        "ff00",
        "01:02:00",
        1.1,
        "18446744073709551615",
    ]


def test_text_in_a_csv_cannot_become_a_formula(tmp_path):
    write_csv(pd.DataFrame({"=name": ["=1+1", "@x", "Gödel"], "n": [-1, 2, 3]}), tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text(encoding="utf-8-sig").splitlines()
    assert lines == ["'=name,n", "'=1+1,-1", "'@x,2", "Gödel,3"]
