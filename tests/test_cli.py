import io
import os
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spatialdp as sdp
from spatialdp.cli import commands, main

pytestmark = pytest.mark.system
QUICK = ["--draws", "15", "--tune", "15", "--chains", "2", "--cores", "1", "--seed", "0", "--quiet"]


@pytest.fixture
def files(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid["id"], grid["name"] = [f"{i:03}" for i in range(36)], "=HYPERLINK(1)"
    grid[["id", "geometry"]].to_file("shapes.gpkg")
    points = grid.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
    grid.drop(columns="geometry").assign(id=range(36), **points).to_csv("table.csv", index=False)
    return tmp_path


@pytest.mark.stack
def test_from_a_table_and_shapes_to_results_and_predictions(files, capsys):
    join = ["--shapes", "shapes.gpkg", "--key", "id"]
    command = ["fit", "table.csv", "y ~ x", "--out", "out", "--names", "id", *join, *QUICK]
    assert main(command) == 0
    page = (files / "out/report.html").read_bytes()
    assert b'"names":["000","001",' in page
    assert page == (files / "out/summary.html").read_bytes()
    assert len(list(files.glob("out/*.png"))) == 7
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
        (["table.csv", "y ~ x", "--names", "town"], "no column 'town'"),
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


@pytest.mark.stack
def test_nothing_else_reaches_standard_error(files):
    command = [sys.executable, "-m", "spatialdp", "predict", "table.csv", "table.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


LINEAR = ["--model", "linear", *QUICK]


def test_no_geometry_or_folder_name_stops_the_results(files, grid):
    areas = grid.buffer(400)
    shapes = list(areas)
    shapes[0] = shapely.GeometryCollection([areas[0], grid.geometry[0], areas[0].exterior])
    shapes[1] = shapely.force_3d(shapely.MultiPolygon([areas[1]]), 5)
    odd = {"second": grid.geometry, "list": [[1, 2]] * 36, "bytes": b"\xff\x00"}
    (folder := files / "new!; a").mkdir()
    grid.assign(**odd).set_geometry(shapes).to_parquet(folder / "a.parquet")
    assert main(["fit", str(folder / "a.parquet"), "y ~ x", "--out", str(folder), *QUICK]) == 0
    assert len(list(folder.glob("*.png"))) == 7
    out = folder / "gpkg!.gpkg"
    assert main(["predict", str(folder), str(folder / "a.parquet"), "--out", str(out)]) == 0
    expected = sdp.load(folder / "fit.nc").predict(grid)["mean"]
    np.testing.assert_allclose(sdp.read(out)["mean"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("failure", "status", "said"),
    [(RuntimeError("no\nink"), 1, "RuntimeError: no ink."), (KeyboardInterrupt(), 130, "stopped.")],
)
def test_a_late_failure_says_where_the_fit_is(files, capsys, monkeypatch, failure, status, said):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(commands.export, "write_csv", fail)
    assert main(["fit", "table.csv", "y ~ x", "--out", "out", *LINEAR]) == status
    line = capsys.readouterr().err.splitlines()[-1]
    assert line.endswith(f"{said} The fit itself is saved in {os.path.join('out', 'fit.nc')}.")
    assert sdp.load("out/fit.nc").model.formula == "y ~ x"


def test_the_regional_model_writes_its_borders_and_variation(files):
    command = ["fit", "table.csv", "y ~ x", "--coords", "lon", "lat", "--crs", "EPSG:4326", *QUICK]
    regional = ["--model", "regional", "--max-clusters", "5", "--tune", "30"]
    assert main([*command, *regional, "--out", "out"]) == 0
    fit = sdp.load("out/fit.nc")
    assert fit.model.clustering == sdp.Regions(5)
    np.testing.assert_allclose(
        pd.read_csv("out/borders.csv")["p_border"], fit.borders()["p_border"]
    )
    assert pd.read_csv("out/variation.csv")["term"].tolist() == ["Intercept", "x"]
    assert (files / "out/borders.png").exists()
    np.testing.assert_allclose(pd.read_csv("out/detectable.csv")["0.1"], fit.detectable()[0.1])
    rows = pd.read_csv("out/candidates.csv")["rows"][0].split("; ")
    assert rows == list(map(str, fit.candidates()["rows"][1]))
    assert main([*command, "--model", "spatial", "--drift", "x", "--out", "other"]) == 0
    assert (files / "other/local_coefficients.png").exists()
    assert main([*command, "--model", "regional", "--no-drift", "--out", "out", "--overwrite"]) == 0
    assert not (files / "out/variation.csv").exists()


def test_a_failure_of_the_sampler_is_one_line(files, capsys, monkeypatch):
    monkeypatch.setattr(sdp.LinearRegression, "fit", lambda *a, **k: 1 / 0)
    assert main(["fit", "table.csv", "y ~ x", "--out", "out", *LINEAR]) == 1
    assert capsys.readouterr().err == "spatialdp: error: ZeroDivisionError: division by zero.\n"


def test_a_warning_comes_before_the_error_that_it_explains(files, capsys):
    (files / "a.csv").write_text("y,x\n1,:\n2,1.5\n4,3\n3,2\n")
    assert main(["fit", "a.csv", "y ~ x", "--out", "out", *LINEAR]) == 2
    warning, error = capsys.readouterr().err.splitlines()
    assert "':' in column 'x', line 2" in warning
    assert "'x' is missing in rows 1. Correct them, or pass --missing 'drop'" in error


def test_windows_pipes_take_any_text(files, grid, monkeypatch):
    def pipe(name):
        stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\r\n")
        monkeypatch.setattr(sys, name, stream)
        return lambda: (stream.flush(), stream.buffer.getvalue())[1]

    table = pd.DataFrame({"y": grid["y"], "łąka": grid["x"], "name": "Łódź\n東京"})
    table.to_csv("a.csv", index=False)
    monkeypatch.setattr(os, "linesep", "\r\n")
    printed, errors = pipe("stdout"), pipe("stderr")
    assert main(["fit", "a.csv", "y ~ łąka", "--out", "out", *LINEAR[:-1]]) == 0
    assert rb"y ~ \u0142\u0105ka" in printed()
    assert main(["predict", "out", "żle.csv"]) == 2
    assert rb"\u017cle.csv" in errors()
    printed = pipe("stdout")
    assert main(["predict", "out", "a.csv"]) == 0
    assert b"\r\r" not in printed()
    assert pd.read_csv(io.BytesIO(printed()))["name"].tolist() == ["Łódź\n東京"] * 36


def test_the_advice_on_layers_and_missing_rows_can_be_followed(files, grid, capsys):
    grid[["id", "geometry"]][1:].to_file("shapes.gpkg", layer="fewer")
    table = pd.read_csv("table.csv").astype({"x": object})
    table.loc[[3, 4], "x"] = ["secret", "-1e2"]
    table.to_csv("table.csv", index=False)
    join = ["--shapes", "shapes.gpkg", "--key", "id"]
    command = ["fit", "table.csv", "y ~ x", "--out", "out", *LINEAR]
    assert main([*command, *join]) == 2
    assert "Pick one with --shapes-layer." in capsys.readouterr().err
    join += ["--shapes-layer", "fewer", "--missing", "drop", "--missing-values", "secret", "-1e2"]
    assert main([*command, *join]) == 0
    assert "Dropped 3 of 36 rows" in (files / "out/summary.txt").read_text(encoding="utf-8")
    capsys.readouterr()
    assert main(["predict", "out", "table.csv", *join]) == 0
    printed = capsys.readouterr()
    assert "Dropped 3 of 36 rows" in printed.err
    assert pd.read_csv(io.StringIO(printed.out))["id"].tolist() == [1, 2, *range(5, 36)]


def test_advice_names_no_python_object(files, capsys):
    assert main(["fit", "table.csv", "y ~ x", "--out", "out"]) == 2
    said = capsys.readouterr().err
    assert "--shapes and --key, or name two columns with --coords 'lon' 'lat'" in said
    assert "distance" not in said


def test_shapes_as_text_serve_to_fit_and_predict(files, grid):
    grid.to_csv("a.csv", index=False)
    place = ["--model", "spatial", "--crs", "EPSG:32631"]
    assert main(["fit", "a.csv", "y ~ x", "--out", "out", *place, *QUICK]) == 0
    assert main(["predict", "out", "a.csv", "--out", "new.gpkg"]) == 0
    found = gpd.read_file("new.gpkg")
    assert found.crs == grid.crs
    np.testing.assert_allclose(found["mean"], sdp.load("out/fit.nc").predict(grid)["mean"])


def test_the_command_samples_until_converged_and_goes_on_from_its_checkpoint(grid, tmp_path):
    grid.to_file(data := tmp_path / "grid.gpkg")
    command = ["fit", str(data), "y ~ x", "--model", "linear", "--quiet", "--cores", "1"]
    command += [
        "--checkpoint",
        str(tmp_path / "so-far.nc"),
        "--max-seconds",
        "600",
        "--draws",
        "20",
    ]
    assert main([*command, "--out", str(tmp_path / "a")]) == 0
    assert main([*command, "--until", "converged", "--out", str(tmp_path / "b")]) == 0
    first, second = (sdp.load(tmp_path / name / "fit.nc") for name in "ab")
    assert "Converged" in str(second.summary())
    assert first.idata["posterior"]["beta"].equals(second.idata["posterior"]["beta"][:, :20])
