import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import spatialdp as sdp
from spatialdp.cli import main

QUICK = ["--draws", "30", "--tune", "30", "--chains", "2", "--cores", "1", "--seed", "0", "--quiet"]


@pytest.fixture
def files(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid["id"], grid["name"] = [f"{i:03}" for i in range(36)], "=HYPERLINK(1)"
    grid[["id", "geometry"]].to_file("shapes.gpkg")
    points = grid.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
    grid.drop(columns="geometry").assign(id=range(36), **points).to_csv("table.csv", index=False)
    return tmp_path


def test_from_a_table_and_shapes_to_results_and_predictions(files, capsys):
    join = ["--shapes", "shapes.gpkg", "--key", "id"]
    command = ["fit", "table.csv", "y ~ x", "--out", "out", *join, *QUICK]
    assert main(command) == 0
    assert len(list(files.glob("out/*.png"))) == 6
    rows, fit = sdp.read("out/results.gpkg"), sdp.load("out/fit.nc")
    assert rows["id"][1] == "001"
    assert rows["cluster"].tolist() == fit.partition().tolist()
    assert sdp.read("out/rows.csv")["name"][0] == "'=HYPERLINK(1)"
    capsys.readouterr()

    assert (
        main(["predict", "out", "table.csv", "--coords", "lon", "lat", "--crs", "EPSG:4326"]) == 0
    )
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["mean"], fit.predict(rows)["mean"], atol=1e-6)
    to_file = ["predict", "out/fit.nc", "table.csv", *join, "--out", "new.gpkg"]
    assert (main(to_file), main(to_file)) == (0, 2)

    before = (files / "out/fit.nc").read_bytes()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (files / "out/fit.nc").read_bytes() == before
    (files / "out/mine.txt").touch()
    assert main([*command, "--overwrite", "--model", "linear"]) == 0
    assert not (files / "out/clusters.png").exists()
    assert (files / "out/mine.txt").exists()


@pytest.mark.parametrize("model", ["spatial", "varying"])
def test_coordinates_are_remembered_for_prediction(files, model):
    place = ["--coords", "lon", "lat", "--crs", "EPSG:4326"]
    assert (
        main(["fit", "table.csv", "y ~ x", "--out", "out", "--model", model, *place, *QUICK]) == 0
    )
    assert main(["predict", "out", "table.csv", "--out", "new.csv"]) == 0
    assert list(sdp.read("new.csv"))[-4:] == ["mean", "sd", "lower", "upper"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["absent.csv", "y ~ x"], "no file 'absent.csv'"),
        (["table.csv", "y ~ q"], "no column 'q'"),
        (["table.csv", "y ~ x", "--coords", "lon", "lat"], "Pass --crs 'EPSG:4326'"),
        (["table.csv", "y ~ x", "--coords", "lat", "lon", "--crs", "4326"], "--coords 'lon' 'lat'"),
        (["table.csv", "y ~ x", "--model", "linear", "--kernel", "unity"], "does not apply"),
        (["table.csv", "y ~ x", "--draws", "many"], "invalid int"),
        (["table.csv", "y ~ x", "--shapes", "shapes.gpkg"], "--shapes and --key go together"),
    ],
)
def test_a_mistake_gives_one_line(files, capsys, arguments, said):
    assert main(["fit", *arguments, "--out", "out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert said in line
    assert not (files / "out").exists()


def test_nothing_else_reaches_standard_error(files):
    command = [sys.executable, "-m", "spatialdp", "predict", "table.csv", "table.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
