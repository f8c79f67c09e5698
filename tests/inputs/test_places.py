"""Odd geometry is placed rightly, or named."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

import spatialdp as sdp
from cases import prepare, quick
from spatialdp.inputs.locations import locate
from spatialdp.inputs.new_rows import prepare_new

SQUARE = shapely.box(-400, -400, 400, 400)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.Polygon([(-400, -400), (400, 400), (400, -400), (-400, 401)]),
        shapely.MultiPolygon([SQUARE, shapely.box(0, 0, 400, 400)]),
        shapely.Polygon([(-400, -400), (0, 0), (400, 400)]),
        shapely.Polygon([(0, 0)] * 4),
        shapely.GeometryCollection([SQUARE, shapely.box(0, 0, 400, 400), shapely.Point(9e3, 0)]),
    ],
)
def test_a_bad_shape_lies_at_its_middle_and_is_noted(grid, shape):
    middle = np.array(grid.geometry[7].coords[0])
    grid.loc[7, "geometry"] = shapely.transform(shape, lambda xy: xy + middle)
    np.testing.assert_allclose(locate(grid, None, None).xy[7], middle, rtol=0, atol=1)
    (note,) = prepare("y ~ x", grid).notes
    assert note.endswith("in rows 7.")


@pytest.mark.parametrize(("before", "after"), [(4326, 4326), (32631, 32631), (4326, 32631)])
def test_a_stray_at_zero_is_named_or_dropped(grid, before, after):
    data = grid.to_crs(before)
    data.loc[9, "geometry"] = shapely.Point(0, 0)
    data = data.to_crs(after)
    with pytest.raises(sdp.InputError, match=r"\(0, 0\), far from all the others, in rows 9"):
        prepare("y ~ x", data)
    kept = prepare("y ~ x", data, missing="drop")
    assert kept.sites.extent == pytest.approx(50**0.5 * (1 if after == 4326 else 1000), rel=0.01)
    with pytest.raises(sdp.InputError, match=r"Cannot predict.*\(0, 0\)"):
        prepare_new(kept, data.loc[[9]], None, None, True)
    assert "(0, 0)" in prepare("y ~ x", data, needs_locations=False).notes[0]


@pytest.mark.parametrize("crs", [4326, "planar"])
def test_a_grid_may_start_at_zero(grid, crs):
    data = grid.assign(u=np.arange(36) % 6, v=np.arange(36) // 6)
    assert prepare("y ~ x", data, coords=("u", "v"), crs=crs).notes == ()


@pytest.mark.parametrize("crs", [4807, 4802, "+proj=longlat +datum=WGS84 +pm=jakarta"])
def test_other_angles_and_meridians_give_the_same_distances(grid, crs):
    usual, other = (prepare("y ~ x", grid.to_crs(system)) for system in (4326, crs))
    assert other.sites.extent == pytest.approx(usual.sites.extent, rel=1e-3)
    placed = prepare_new(other, grid, None, None, True).places
    np.testing.assert_allclose(placed, other.sites.points, atol=1e-3)


def test_a_shape_across_greenwich_on_longitudes_of_0_to_360(grid):
    ring = shapely.Polygon([(359, 50), (3, 50), (3, 51), (359, 51)])
    data = grid[:1].set_geometry([ring], crs=4326)
    assert locate(data, None, None).xy[0].tolist() == [1, 50.5]


def test_projected_geojson_takes_the_crs_that_it_asks_for(grid, tmp_path):
    features = json.loads(grid.to_json())
    del features["crs"]
    (tmp_path / "a.geojson").write_text(json.dumps(features))
    data = sdp.read(tmp_path / "a.geojson")
    with pytest.raises(sdp.InputError, match="give their own CRS as crs="):
        prepare("y ~ x", data)
    fit = quick(sdp.SpatialRegression("y ~ x", data, crs=32631), draws=5, tune=5)
    assert fit.to_geodataframe().crs == grid.crs
    np.testing.assert_allclose(fit.predict(data, crs=32631), fit.predict(grid))


def test_well_known_text_of_any_length_is_geometry(grid, tmp_path):
    shapes = grid.buffer(400)
    shapes[0] = grid.geometry[0].buffer(400, quad_segs=2000)
    table = pd.DataFrame({"WKT": "SRID=32631;" + shapes.to_wkt(), "y": grid["y"], "x": grid["x"]})
    assert len(table["WKT"][0]) > 131_072
    table.loc[5, "WKT"] = "POLYGON ((1 2, 3"
    table.to_csv(tmp_path / "a.csv", index=False, sep=";")
    data = prepare("y ~ x", sdp.read(tmp_path / "a.csv"), missing="drop")
    assert (data.geometry.crs, data.sites.extent) == (grid.crs, pytest.approx(50**0.5 * 1000))
    assert "in rows 5." in data.notes[0]


def test_a_site_with_a_mistyped_coordinate_is_noted(grid):
    grid.loc[4, "geometry"] = shapely.Point(504_000, 460_000)
    assert "far from nearly all the others in rows 4" in prepare("y ~ x", grid).notes[0]
