import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import PLANAR, brief, make_tiny, model_named, plain_clusters, quick
from results.saved.make import example, new_rows
from spatialdp._compat import groups

pytestmark = pytest.mark.stack
SAVED = sorted(Path(__file__).with_name("saved").glob("*.nc"))


@pytest.fixture
def saved(grid_fit, tmp_path):
    grid_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.system
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_fits_saved_by_earlier_versions_and_either_stack_predict_the_same(path):
    fit = sdp.load(path)
    if path.stem.endswith("extended"):
        stored = pd.read_csv(path.with_suffix(".csv"))["residual"]
        np.testing.assert_allclose(fit.residuals(), stored, atol=1e-9)
        assert "dose" in fit.diagnostics().index
        return
    # At the two known sites, format 1 had a wrong effect under Vecchia's approximation.
    rows = slice(2 if re.fullmatch("format1.*spatial", path.stem) else 0, None)
    stored = pd.read_csv(path.with_suffix(".csv"))
    found = fit.predict(new_rows()[: len(stored)])
    np.testing.assert_allclose(found[rows], stored[rows], atol=1e-5)
    pd.testing.assert_index_equal(fit.to_geodataframe().index, example().index)
    assert " ~ HalfNormal(1)" in " ".join(str(fit.summary()).split())


def test_both_stacks_have_a_fixture():
    assert {path.stem.split("-")[1] for path in SAVED} >= {"pymc5", "pymc6"}


@pytest.mark.parametrize("kind", ["Clustered", "Spatial", "Varying", "Linear"])
def test_every_model_comes_back_whole(kind, tmp_path):
    data = make_tiny(12).set_axis(pd.date_range("2020", periods=12, name="x"))
    data["kind"] = pd.Categorical([3, 1, 2] * 4, categories=[3, 2, 1])
    data.iloc[5, 0] = np.nan
    model = model_named(kind)("y ~ scale(x) + kind", data, missing="drop", **PLANAR)
    fit = brief(model)
    fit.sample_predictive(5)
    fit.save(tmp_path / "fit.nc")
    back = sdp.load(tmp_path / "fit.nc")
    assert type(back.idata) is type(fit.idata)
    for name, group in groups(fit.idata).items():
        xr.testing.assert_identical(groups(back.idata)[name], group)
    assert str(back.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(back.to_geodataframe(), fit.to_geodataframe())
    pd.testing.assert_frame_equal(back.predict(data), fit.predict(data))


def test_a_distance_matrix_is_saved(grid, tmp_path):
    distance = cdist(*[grid.get_coordinates()] * 2)
    fit = brief(plain_clusters("y ~ x", pd.DataFrame(grid[["y", "x"]]), distance=distance))
    fit.save(tmp_path / "fit.nc")
    first, second = (
        f.predict(grid, distance=distance) for f in (fit, sdp.load(tmp_path / "fit.nc"))
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.system
def test_a_new_process_predicts_the_same_without_pickle(tmp_path):
    fit = brief(plain_clusters("y ~ x + kind", example()), random_seed=None)
    fit.save(tmp_path / "fit.nc")
    # The first load imports libraries, some of which unpickle data of their own.
    code = (
        "import sys, spatialdp as sdp; sdp.load('fit.nc'); seen = []\n"
        "sys.addaudithook(lambda event, _: event == 'pickle.find_class' and seen.append(event))\n"
        "fit = sdp.load('fit.nc'); assert not seen\n"
        "fit.predict(fit.to_geodataframe()).to_csv('out.csv')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "out.csv", index_col=[0, 1]), fit.predict(example())
    )


def test_arviz_opens_the_file(saved, grid_fit):
    np.testing.assert_array_equal(
        az.from_netcdf(saved)["posterior"]["beta"], grid_fit.idata["posterior"]["beta"]
    )


def test_a_file_that_was_replaced_while_arviz_held_it_loads_afresh(saved, grid):
    held, other = az.from_netcdf(saved), quick(sdp.LinearRegression("y ~ x", grid))
    other.save(saved)
    pd.testing.assert_frame_equal(sdp.load(saved).coefficients(), other.coefficients())
    assert "labels" in held["posterior"]


def test_a_formula_in_the_file_cannot_run_code(saved, tmp_path):
    with h5py.File(saved, "r+") as file:
        settings = json.loads(file["spatialdp"].attrs["settings"])
        settings["formula"] = f"y ~ I(x + open({str(tmp_path / 'ran')!r}, 'w').write('1'))"
        file["spatialdp"].attrs["settings"] = json.dumps(settings)
    with pytest.raises(ValueError, match="not allowed"):
        sdp.load(saved)
    assert not (tmp_path / "ran").exists()


def test_truncated_damaged_foreign_and_newer_files_are_refused(saved, tmp_path):
    whole, other = saved.read_bytes(), tmp_path / "other.nc"
    middle = len(whole) // 3
    for content in (
        whole[:middle],
        b"a,b\n1,2\n",
        whole[:middle] + bytes(middle) + whole[2 * middle :],
    ):
        other.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            sdp.load(other)
    xr.Dataset({"a": ("b", [1])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="no spatialdp fit"):
        sdp.load(tmp_path / "foreign.nc")
    with h5py.File(saved, "r+") as file:
        file["spatialdp"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        sdp.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, grid_fit, monkeypatch):
    def fail(tree, file, **options):
        file.write(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        grid_fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.system
@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
@pytest.mark.parametrize(
    "name", ["4-regions", "4-counts", "5-tables", "6-declared", "7-drift", "8-panel", "8-graph"]
)
def test_a_fit_of_format_4_or_later_resumes_as_its_own_checkpoint(stack, name, tmp_path):
    old = Path(__file__).with_name("saved") / f"format{name.replace('-', f'-{stack}-')}.nc"
    fit = sdp.load(path := shutil.copy(old, tmp_path))
    with pytest.warns(sdp.FitWarning):
        longer = fit.resume(5, cores=1, progressbar=False, checkpoint=path).idata["posterior"][
            "beta"
        ]
    assert longer.sizes["draw"] == 25
    assert fit.model.description.data.missing_values == ("-7",) * name.startswith("6")
    np.testing.assert_array_equal(longer[:, :20], fit.idata["posterior"]["beta"])
    assert (longer[:, 20:] != longer[:, 19]).any()


def test_a_fit_whose_regions_were_rarer_on_a_large_map_keeps_its_prior(tmp_path):
    path = tmp_path / "fit.nc"
    shutil.copy(Path(__file__).with_name("saved") / "format8-pymc5-panel.nc", path)
    with h5py.File(path, "r+") as file:
        settings = json.loads(file["spatialdp"].attrs["settings"])
        assert settings["working_priors"]["rarity_of_regions"] == 1
        settings["working_priors"]["rarity_of_regions"] = 8.0
        file["spatialdp"].attrs["settings"] = json.dumps(settings)
    fit = sdp.load(path)
    assert fit.model.clustering == sdp.Regions(5, seeds=0.625)
    assert "seeds=0.625" in str(fit.summary())


@pytest.mark.parametrize(
    "path", [p for p in SAVED if re.match("format9.*panel", p.stem)], ids=lambda p: p.stem
)
def test_a_saved_search_opens_under_either_stack(path):
    fit = sdp.load(path)
    assert fit.detectable().loc["x"].gt(0).all()
    assert fit.candidates()["log_odds"].is_monotonic_decreasing
