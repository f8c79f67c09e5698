"""Bad input is refused before sampling, with its cause; odd but valid input is taken as it is."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import plain_clusters, prepare, quick
from spatialdp.inputs.locations import locate


def refused(match, formula, data, **options):
    with pytest.raises(sdp.InputError, match=match):
        plain_clusters(formula, data, **options)


def test_missing_values_are_named_or_dropped_and_counted(grid):
    grid.index = [f"r{i}" for i in range(36)]
    grid.loc["r3", "x"], grid.loc["r7", "y"], grid["unused"] = np.nan, np.inf, np.nan
    refused(
        r"'x' is missing in rows 'r3'; 'y' is infinite in rows 'r7'.*missing='drop'", "y ~ x", grid
    )
    fit = quick(plain_clusters("y ~ x", grid, missing="drop"))
    assert list(fit.partition().index) == list(grid.index.drop(["r3", "r7"]))
    assert "Dropped 2 of 36 rows" in str(fit.summary())


def test_the_log_of_zero_is_named_or_dropped(grid):
    grid["y"] = np.exp(grid["y"]).where(grid.index != 5, 0)
    refused(r"'log\(y\)' is infinite or undefined in rows 5", "log(y) ~ x", grid)
    assert 5 not in prepare("log(y) ~ x", grid, missing="drop").index


def test_absent_geometry_is_missing_data(grid):
    grid.loc[2, "geometry"], grid.loc[9, "geometry"] = None, shapely.Point()
    refused("geometry is missing or empty in rows 2, 9", "y ~ x", grid)
    assert len(prepare("y ~ x", grid, missing="drop").index) == 34


@pytest.mark.parametrize("entry", [-666666666, "250,000+", "N"])
def test_a_code_among_numbers_is_named_and_makes_no_factor(grid, entry):
    grid["income"] = [entry, *range(35)]
    refused(r"'income'.* in rows 0\b", "y ~ income", grid)


def test_a_number_that_names_a_site_or_a_level_is_no_code(grid):
    grid["place"] = [9999, *range(35)]
    grid["zone"] = np.resize([1, 2, 9999], 36)
    assert len(prepare("y ~ x + C(zone)", grid, site="place").index) == 36


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_fit_whose_marked_rows_were_dropped_comes_back(grid, column, tmp_path):
    marked = grid.assign(**{column: grid[column].map(str).where(grid.index >= 20, ":")})
    fit = quick(sdp.LinearRegression("y ~ x", marked, missing="drop"))
    fit.save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert "Dropped 20 of 36 rows" in str(back.summary())
    pd.testing.assert_frame_equal(back.predict(grid), fit.predict(grid))


def test_numbers_as_text_need_converting_or_declaring(grid):
    grid["zone"] = ["01", "02", "03"] * 12
    refused(r"numbers as text.*C\(zone\)", "y ~ zone", grid)
    assert len(prepare("y ~ C(zone)", grid).design.terms) == 3


@pytest.mark.parametrize(
    ("formula", "match"),
    [
        ("y ~ X", "no column 'X'. Did you mean 'x'"),
        ("y ~ log(nothing)", "no column 'nothing'"),
        ("y ~ x + twice", "'x', 'twice' are collinear"),
        ("y ~ x + constant", "'Intercept', 'constant' are collinear"),
        ("constant ~ x", "constant or an exact function"),
        ("y + x ~ twice", "exactly one response"),
        ("x + twice", "must have the form"),
        ("y ~ 0", "no terms"),
        ("y ~ x +* (", "Cannot parse"),
        ("y ~ I(x.mean())", "not allowed"),
        ("y ~ I(__import__('os').getpid())", "not allowed"),
        (r"""y ~ I(`'`+"'"+"\\"+` if 0 else x.cumsum() if 1 else `+"\\"+"'"+`'`)""", "no column"),
        ("y ~ I(x + 9**9**9**9)", "infinite or undefined"),
        ("y ~ I([0] * 10**10)", "not allowed"),
        ("y ~ I([c for c in x])", "not allowed"),
    ],
)
def test_bad_formulas(grid, formula, match):
    refused(match, formula, grid.assign(twice=2 * grid["x"], constant=3.0))


def test_factors_transforms_and_interactions(grid):
    grid["kind"], grid["big one"] = ["a", "b", "c"] * 12, np.arange(36) * 10**9
    design = prepare("y ~ kind * x + np.sqrt(`big one`) + I(`big one` ** 2)", grid).design
    columns = dict(zip(design.terms, design.x.T, strict=True))
    np.testing.assert_allclose(columns["kind[T.b]:x"], (grid["kind"] == "b") * grid["x"])
    np.testing.assert_allclose(columns["I(`big one` ** 2)"], grid["big one"].astype(float) ** 2)
    assert np.array(design.terms)[design.columns_of("kind")].tolist() == ["kind[T.b]", "kind[T.c]"]
    assert np.array(design.terms)[design.columns_of("1 + x")].tolist() == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"kernel": "cubic"}, "'exponential', 'gaussian'"),
        ({"kernel": None}, "'unity'"),
        ({"clustering": "kmeans"}, "'dp'"),
        ({"missing": "skip"}, "'raise', 'drop'"),
        ({"shared": "z"}, "formula lacks"),
        ({"shared": "1 + x"}, "nothing to cluster"),
        ({"site": "county"}, "no column 'county'"),
        ({"crs": "EPSG:4326"}, "data are in WGS 84 / UTM"),
        ({"crs": "nonsense"}, "not a known CRS"),
        ({"priors": "paper"}, "Priors.paper"),
    ],
)
def test_bad_options(grid, options, match):
    refused(match, "y ~ x", grid, **options)


def test_coordinates_without_a_crs(grid):
    bare = grid.set_crs(None, allow_override=True)
    assert "taken as planar" in str(quick(plain_clusters("y ~ x", bare)).summary())
    assert not prepare("y ~ x", bare, crs="EPSG:32631").notes
    degrees = grid.to_crs(4326).set_crs(None, allow_override=True)
    refused("could be degrees. Pass crs=", "y ~ x", degrees)
    assert prepare("y ~ x", degrees, crs=4326).sites.extent == pytest.approx(50**0.5, rel=0.01)
    refused("no geometry", "y ~ x", pd.DataFrame(grid[["y", "x"]]))


def test_swapped_longitude_and_latitude(grid):
    data = grid.assign(a=-118.2 + grid["x"], b=34.1 + grid["y"], lon=grid["x"], lat=grid["y"])
    refused("swap", "y ~ x", data, coords=("b", "a"), crs=4326)
    refused(r"coords=\('lon', 'lat'\)", "y ~ x", data, coords=("lat", "lon"), crs=4326)


def test_a_shape_across_the_antimeridian_lies_near_it():
    parts = shapely.MultiPolygon([shapely.box(178, 50, 179, 51), shapely.box(-179, 50, -178, 51)])
    lon, lat = locate(gpd.GeoDataFrame(geometry=[parts], crs=4326), None, None).xy[0]
    assert (abs(lon), lat) == pytest.approx((180, 50.5))


def test_matrices_that_are_not_distances(grid):
    good = cdist(grid.get_coordinates(), grid.get_coordinates())
    apart = np.where(np.arange(36)[:, None] % 2 == np.arange(36) % 2, 2.0, 1.0) - 2 * np.eye(36)
    for matrix, match in [
        (good[:5], "shape"),
        (np.exp(-good), "diagonal"),
        (np.triu(good), "not symmetric"),
        (-good, "negative"),
        (np.where(good > 7000, np.nan, good), "missing or infinite"),
        (0 * good, "Every entry"),
        (apart, "not a valid covariance"),
    ]:
        refused(match, "y ~ x", grid, distance=matrix)


def test_sites_at_one_point_all_stay_there(grid):
    grid.loc[:8, "geometry"] = grid.geometry[0]
    model = plain_clusters("y ~ x", grid.assign(row=range(36)), site="row")
    assert (model._sampler.target.covariance.distances[:9, :9] == 0).all()
    assert np.isfinite(quick(model).local_coefficients()).sum().tolist() == [36, 36]
