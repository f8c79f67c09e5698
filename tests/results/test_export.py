"""Whatever can be read can be written."""

import datetime
import decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely

import spatialdp as sdp
from spatialdp.results import export

POINTS = gpd.GeoSeries.from_xy([1, 2], [3, 4], crs=4326)


def written(folder, columns, shapes=POINTS):
    layer = export.layer(columns, {"result": [1.5, 2.5]}, shapes)
    export.write_geopackage(layer, folder / "a.gpkg", 1)
    export.write_csv(layer.drop(columns="geometry"), folder / "a.csv")
    assert pd.read_csv(folder / "a.csv")["result"].tolist() == [1.5, 2.5]
    return sdp.read(folder / "a.gpkg")


@pytest.mark.parametrize(
    ("values", "first"),
    [
        (pd.cut([1, 2], [0, 1, 2]), "(0, 1]"),
        (pd.Categorical([7, None]), 7),
        (pd.period_range("2020", periods=2, freq="Y"), "2020"),
        ([10**30, None], str(10**30)),
        (pd.array([2**62 + 1, 0], dtype="UInt64"), 2**62 + 1),
        (np.array([1.5, 2], dtype=np.float16), 1.5),
        ([1j, 2], "1j"),
        ([True, None], 1),
        (np.array([None, None]), None),
        (["a\0b", "c"], "a\\0b"),
        ([decimal.Decimal("0.1234567890123456789"), None], "0.1234567890123456789"),
        ([datetime.date(1, 2, 3), None], "0001-02-03"),
        (np.array(["9999-12-31", "NaT"], dtype="M8[s]"), "9999-12-31 00:00:00"),
        (pd.to_datetime(["2020-01-02", None], utc=True), pd.Timestamp("2020-01-02", tz="UTC")),
        (pd.array([[1], None], dtype=pd.ArrowDtype(pa.list_(pa.int8()))), "[1]"),
        (pd.array([1.5, None], dtype="float[pyarrow]"), 1.5),
        ([{"a": np.array([b"\x01"], dtype=object)}, 3], '{"a": ["01"]}'),
    ],
)
def test_any_column(tmp_path, values, first):
    found = written(tmp_path, pd.DataFrame({"a": values}))["a"][0]
    assert pd.isna(found) if first is None else found == first


def test_any_name(tmp_path):
    names = ["", " ", "a", "A", "a", 3, "fid", "geom", "geometry", 'q"\n', "\0", "é", "É"]
    found = written(tmp_path, pd.DataFrame([range(13)] * 2, columns=names))
    assert found.iloc[0, :13].tolist() == list(range(13))


def test_too_many_columns_keep_the_results(tmp_path):
    with pytest.warns(sdp.InputWarning, match="lacks '1997', '1998', '1999' and 1 more"):
        assert written(tmp_path, pd.DataFrame(np.ones((2, 2001))))["result"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        "POINT M (1 2 3)",
        "POINT ZM (1 2 3 4)",
        "LINEARRING (1 2, 3 4, 5 1, 1 2)",
        "MULTIPOINT Z (1 2 3)",
    ],
)
def test_any_geometry(tmp_path, text):
    shapes = gpd.GeoSeries.from_wkt([text, "POLYGON ((0 0, 1 1, 1 0, 0 0))"], crs=4326)
    found = written(tmp_path, pd.DataFrame(index=range(2)), shapes)
    np.testing.assert_equal(*(shapely.get_coordinates(s) for s in (found.geometry, shapes)))
