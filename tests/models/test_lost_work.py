"""A full disk, a second run, another library or Ctrl-C loses nothing that was made."""

import signal
import stat
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import spatialdp as sdp
from cases import brief, make_tiny, with_counts
from spatialdp._compat import groups
from spatialdp.cli import main
from spatialdp.results.export import write_csv, write_geopackage
from spatialdp.sampling.runtime.run import Run
from spatialdp.storage import file as fit_file

pytestmark = [
    pytest.mark.filterwarnings("ignore::spatialdp.FitWarning"),
    pytest.mark.system,
    pytest.mark.stack,
]
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limits or modes")


@pytest.fixture(autouse=True)
def _ctrl_c_is_heard():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def model(grid):
    return sdp.LinearRegression("y ~ x", grid)


@contextmanager
def room_for(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def after_leg(monkeypatch, done, action):
    """Do something once, when a chain has first made so many draws."""
    original, waiting = Run._add, [action]

    def add(self, start, leg):
        original(self, start, leg)
        if leg.end.done >= done and waiting:
            waiting.pop()()

    monkeypatch.setattr(Run, "_leg", lambda self, stops, *_: min(5, self.position.goal - stops[-1]))
    monkeypatch.setattr(Run, "_add", add)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def draws_in(path):
    return sdp.load(path).idata["posterior"].sizes["draw"]


@posix
def test_a_full_disk_is_an_error_and_every_old_file_stays(model, grid, tmp_path):
    fit = brief(model)
    writers = {"a.nc": fit.save, "a.html": fit.report}
    writers |= {"a.csv": lambda path: write_csv(grid, path)}
    writers |= {"a.gpkg": lambda path: write_geopackage(grid, path)}
    for name, write in writers.items():
        write(path := tmp_path / name)
        before = path.read_bytes()
        for share in (0.02, 0.5, 0.97) if name == "a.nc" else (0.5,):
            with (
                pytest.raises(OSError, match=f"too large.*{name}"),
                room_for(int(share * len(before))),
            ):
                write(path)
            assert path.read_bytes() == before
    assert {path.name for path in tmp_path.iterdir()} == set(writers)


@posix
def test_a_checkpoint_on_a_full_disk_is_a_warning(model, tmp_path):
    brief(model, checkpoint=(path := tmp_path / "a.nc"))
    with pytest.warns(sdp.FitWarning) as caught, room_for(path.stat().st_size // 2):
        fit = brief(model, quiet=False, draws=20, checkpoint=path)
    assert "could not be written" in str(caught[0].message)
    assert (fit.idata["posterior"].sizes["draw"], draws_in(path)) == (20, 10)


@posix
def test_a_replaced_file_keeps_its_link_and_its_permissions(model, tmp_path):
    (target := tmp_path / ("n" * 250)).touch(0o600)
    (link := tmp_path / "a.nc").symlink_to(target)
    brief(model).save(link)
    assert link.is_symlink()
    assert (stat.S_IMODE(target.stat().st_mode), draws_in(target)) == (0o600, 10)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_shorter_run_leaves_a_longer_ones_checkpoint(model, grid, tmp_path, monkeypatch, seed):
    path, other = tmp_path / "a.nc", sdp.LinearRegression("y ~ x", grid)
    after_leg(monkeypatch, 15, lambda: brief(other, draws=60, random_seed=seed).save(path))
    with pytest.warns(sdp.FitWarning) as caught:
        brief(model, quiet=False, draws=20, checkpoint=path)
    assert draws_in(path) == 60
    assert any("different random_seed" in str(w.message) for w in caught) == bool(seed)


def test_ctrl_c_during_the_last_write_keeps_the_fit_and_its_file(model, tmp_path, monkeypatch):
    write = fit_file._Unfailing.write

    def interrupted():
        monkeypatch.setattr(fit_file._Unfailing, "write", lambda *given: ctrl_c() or write(*given))

    after_leg(monkeypatch, 20, interrupted)
    fit = brief(model, checkpoint=tmp_path / "a.nc")
    assert fit.idata["posterior"].sizes["draw"] == draws_in(tmp_path / "a.nc") == 10


@pytest.mark.parametrize("draws", [10, 15])
def test_what_was_added_to_a_saved_fit_outlives_a_checkpoint(model, tmp_path, draws):
    fit, path = brief(model), tmp_path / "a.nc"
    fit.sample_predictive(3)["posterior"]["twice"] = 2 * fit.idata["posterior"]["sigma_y"]
    fit.save(path)
    for again in brief(model, draws=draws, checkpoint=path), sdp.load(path):
        found = groups(again.idata)
        for name in "prior", "prior_predictive", "posterior_predictive":
            assert found[name].equals(groups(fit.idata)[name])
        assert "twice" in found["posterior" if draws == 10 else "posterior_added"]


def test_a_checkpoint_is_known_whatever_its_last_digits(grid, tmp_path):
    data, path = grid.to_crs(3857), tmp_path / "a.nc"
    brief(sdp.SpatialRegression("y ~ log(x + 9)", data), checkpoint=path)
    sdp.load(path).resume(5, checkpoint=path, cores=1, progressbar=False)
    nudged = data.assign(y=np.nextafter(data["y"], 99), x=data["x"] * (1 + 1e-15))
    brief(sdp.SpatialRegression("y ~ log(x + 9)", nudged), draws=20, checkpoint=path)
    assert draws_in(path) == 20
    for other in data.assign(y=data["y"] * 1.001), data.set_geometry(data.geometry[::-1].array):
        with pytest.raises(sdp.InputError, match="other data"):
            brief(sdp.SpatialRegression("y ~ log(x + 9)", other), checkpoint=path)


def test_compare_takes_a_row_of_no_exposure_any_names_and_few_draws():
    data, options = with_counts(make_tiny(12), "poisson")
    data.loc[0, ["y", "n"]] = 0
    models = {("a", terms): sdp.LinearRegression(f"y ~ {terms}", data, **options) for terms in "1x"}
    fits = {name: brief(model, draws=50) for name, model in models.items()}
    with pytest.warns(sdp.FitWarning, match="Pareto k exceeds 0.5 in"):
        assert set(sdp.compare(fits).index) == set(models)
    assert sdp.compare({"few": brief(models["a", "x"], draws=4)})["unreliable_rows"].item() == 11
    short = {"draws": 5, "tune": 5, "chains": 1, "progressbar": False, "return_rows": True}
    table, rows = sdp.cross_validate(models, 2, **short)
    assert set(table.index) == set(rows.index.get_level_values("model")) == set(models)


def test_names_that_no_fit_can_hold_are_refused_at_once(grid):
    def dimension(data):
        pm.modelcontext(None).add_coord("a/b", [1, 2])
        return pm.Normal("u", dims="a/b").sum()

    for extend in dimension, lambda data: pm.Normal("u\0"):
        with pytest.raises(sdp.InputError, match="cannot hold"):
            sdp.LinearRegression("y ~ x", grid, extend=extend)
    with pytest.raises(sdp.InputError, match="No file can hold"):
        sdp.LinearRegression("y ~ g", grid.assign(g=["a", "b\0"] * 18))


def test_ctrl_c_stops_a_cross_validation(model, monkeypatch):
    after_leg(monkeypatch, 20, ctrl_c)
    with pytest.raises(KeyboardInterrupt, match="no scores"):
        sdp.cross_validate({"a": model}, 2, draws=30, tune=10, chains=1, progressbar=False)


@pytest.mark.parametrize(("done", "said"), [(5, "tuning so far is kept"), (20, "draws so far")])
def test_ctrl_c_in_the_command_says_what_was_kept(tmp_path, monkeypatch, capsys, done, said):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(make_tiny(9)).to_csv("a.csv", index=False)
    command = ["fit", "a.csv", "y ~ x", "--model", "linear", "--out", "out", "--quiet"]
    command += ["--draws", "30", "--tune", "10", "--chains", "1", "--checkpoint", "out/fit.nc"]
    after_leg(monkeypatch, done, ctrl_c)
    assert main(command) == 130
    printed = capsys.readouterr().err
    assert said in printed.splitlines()[-1]
    assert main(command + ["--overwrite"] * ("--overwrite" in printed)) == 0
    assert draws_in("out/fit.nc") == 30
