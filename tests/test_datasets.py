import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata

from spatialdp import datasets


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up file in the authors' format, on a loopback server, with an empty cache."""
    table = pd.DataFrame({name: np.arange(159.0) for name in datasets._HOUSING_COLUMNS})
    table["county"] = pd.Series([f"County {i}" for i in range(159)], dtype=object)
    table.columns = table.columns.astype(object)
    file = tmp_path / "GA_data.Rdata"
    rdata.write_rda(file, {"data_use": table})
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(
        datasets, "_HOUSING_URL", f"http://127.0.0.1:{server.server_port}/{file.name}"
    )
    monkeypatch.setattr(datasets, "_HOUSING_SHA256", pooch.file_hash(str(file)))
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("SPATIALDP_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield file
    server.shutdown()
    server.server_close()


def test_the_download_is_joined_to_polygons_and_cached(served):
    first = datasets.fetch_georgia_housing()
    assert first.loc[158, ["fips", "county", "home_value"]].tolist() == ["13321", "County 158", 158]
    served.unlink()
    assert datasets.fetch_georgia_housing().equals(first)


def test_a_failed_download_says_where_to_get_and_put_the_file(served):
    served.write_bytes(b"tampered")
    with pytest.raises(OSError, match="checksum was wrong"):
        datasets.fetch_georgia_housing()
    with pytest.raises(ValueError, match="wrong checksum"):
        datasets.fetch_georgia_housing(served)
    served.unlink()
    with pytest.raises(
        OSError, match="Get http.*GA_data.Rdata and put it in .*cache.*SPATIALDP_DATA"
    ):
        datasets.fetch_georgia_housing()


def test_a_local_copy_needs_no_download(served, monkeypatch):
    assert len(datasets.fetch_georgia_housing(served)) == 159
    monkeypatch.setenv("SPATIALDP_DATA", str(served.parent))
    assert len(datasets.fetch_georgia_housing()) == 159
    assert not (served.parent / "cache").exists()


def test_a_mistyped_path_is_refused_and_nothing_is_downloaded(served):
    (served.parent / "empty").mkdir()
    for path in served.with_name("GA_dta.Rdata"), served.parent / "empty":
        with pytest.raises(ValueError, match="There is no file.*Check the path"):
            datasets.fetch_georgia_housing(path)
    assert not (served.parent / "cache").exists()


def test_the_real_file_lands_on_the_right_counties(outside_data):
    found = datasets.fetch_georgia_housing(outside_data)
    expected = pd.read_csv(outside_data / "georgia_housing.csv", dtype={"fips": str})
    assert found[["fips", "county"]].values.tolist() == expected[["fips", "county"]].values.tolist()
    centroids = found.to_crs(26916).centroid.to_crs(4326).get_coordinates()
    np.testing.assert_allclose(centroids, expected[["lon", "lat"]], atol=0.1)


def test_the_states_incomes_lie_on_their_own_polygons():
    data = datasets.load_us_income()
    assert len(data) == len(data.drop_duplicates(["state", "decade"])) == 48 * 9
    np.testing.assert_allclose(data.groupby("year")["income"].mean(), 100)
    first = data[data["year"] == 1929].set_index("state")
    assert (first.area.idxmax(), first.centroid.x.idxmax()) == ("Texas", "Maine")
    assert first["income"].idxmax() == "New York"
