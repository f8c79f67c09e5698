"""A fit that is broken off, in any way, goes on to the draws of an unbroken one."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import spatialdp as sdp
from cases import (
    PLANAR,
    brief,
    make_grid,
    make_tiny,
    model_named,
    plain_clusters,
    quick,
    with_counts,
)
from spatialdp._compat import groups
from spatialdp.models import checkpoints, fitting, workers
from spatialdp.sampling.moves.partition.sweeps import run_sweeps
from spatialdp.sampling.runtime import legs, run
from spatialdp.sampling.tuning import geometry

pytestmark = pytest.mark.filterwarnings("ignore::spatialdp.FitWarning")
HERE = {"cores": 1, "progressbar": False}


def assert_same_draws(first, second):
    for name, group in groups(first.idata).items():
        xr.testing.assert_equal(group, groups(second.idata)[name])


def model_of(name):
    data = make_tiny(14, repeats=4)
    counts, linked = with_counts(data, "negativebinomial")
    options = {
        "paper": {},
        "regions": {"clustering": "regions", "family": "t", "noise": "z", "site": "site"},
        "vecchia": {"clustering": "regions", "family": "t", "approximation": "vecchia"},
        "select": {"clustering": "spatial", "select": True},
        "counts": {"clustering": "mfm", **linked},
        "nuts": {"priors": sdp.Priors(alpha=pm.HalfNormal.dist(1))},
    }
    if name in ("Linear", "Varying"):
        return model_named(name)("y ~ x", data, **PLANAR)
    data = counts if name == "counts" else data
    return plain_clusters("y ~ x + z", data, **PLANAR, **options[name])


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.stack) for name in ("regions", "Linear")),
        pytest.param("nuts", marks=[pytest.mark.stack, pytest.mark.system]),
        *("paper", "vecchia", "select", "counts", "Varying"),
    ],
)
def test_a_saved_fit_resumes_to_the_draws_of_an_unbroken_one(name, tmp_path, monkeypatch):
    """The first has no break but the one after its first draws; the second, one after each."""
    model = model_of(name)
    monkeypatch.setattr(workers, "_NEAR_LEG", 1e6)
    chains = 1 + (name in ("paper", "nuts", "Linear"))  # Enough to show that none sways another.
    whole = quick(model, draws=12, tune=60, chains=chains)
    monkeypatch.setattr(workers, "_NEAR_LEG", 0)
    monkeypatch.setattr(run, "_WORTHWHILE_DRAWS", 1)
    part = quick(model, draws=5, tune=60, chains=chains)
    part.save(tmp_path / "part.nc")
    assert_same_draws(whole, sdp.load(tmp_path / "part.nc").resume(7, **HERE))
    assert_same_draws(whole, part.resume(3, **HERE).resume(4, progressbar=False))
    assert part.idata["posterior"].sizes["draw"] == 5


def test_a_bookmark_that_forgets_its_tuning_is_caught(monkeypatch):
    monkeypatch.setattr(geometry.Geometry, "remembered", ("metric", "_history"))
    part = quick(model := model_of("paper"), draws=10, tune=80, chains=1)
    with pytest.raises(AssertionError):
        assert_same_draws(quick(model, draws=20, tune=80, chains=1), part.resume(10))


SCRIPT = """
import sys
sys.path.insert(0, {tests!r})
from cases import make_grid, plain_clusters
from spatialdp.models import fitting
fitting.CHECKPOINT_SECONDS, fitting._WRITING_SHARE = 0.1, 1
model = plain_clusters("y ~ x", make_grid())
model.fit(10**4, 40, 2, 2, 0, progressbar=False, checkpoint=sys.argv[1])
"""


@pytest.mark.system
def test_a_killed_fit_leaves_a_checkpoint_and_no_worker(tmp_path):
    path, script = tmp_path / "fit.nc", SCRIPT.format(tests=str(Path(__file__).parents[1]))
    with subprocess.Popen([sys.executable, "-c", script, path]) as process:
        while process.poll() is None and not (path.exists() and hasattr(sdp.load(path), "lpml")):
            time.sleep(0.2)
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert len(children) >= 2
    alive = psutil.wait_procs(children, timeout=30)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    broken = sdp.load(path)
    assert "interrupted" in str(broken.summary())
    draws, model = broken.idata["posterior"].sizes["draw"] + 20, broken.model
    whole = quick(plain_clusters("y ~ x", make_grid()), draws=draws)
    assert_same_draws(whole, broken.resume(20, progressbar=False))
    (tmp_path / f".fit.nc.{'0a' * 16}.partial").write_text("As a kill leaves it, mid-write.")
    (others := tmp_path / f".fit.nc.2.nc.{'0a' * 16}.partial").write_text("Another fit's.")
    assert_same_draws(whole, quick(model, draws=draws, checkpoint=path, random_seed=None))
    assert list(tmp_path.glob("*.partial")) == [others]
    assert_same_draws(whole, sdp.load(path))
    assert "interrupted" not in str(sdp.load(path).summary())


def fail_after(monkeypatch, draws, error):
    original = legs.Runner.run

    def failing(self, start, stop, tune, survey):
        if start.done >= draws:
            raise error
        return original(self, start, stop, tune, survey)

    monkeypatch.setattr(run.Run, "_leg", lambda *arguments: 10)
    monkeypatch.setattr(legs.Runner, "run", failing)


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_a_fit_that_stops_while_tuning_can_be_resumed(tmp_path, monkeypatch, error):
    model, path = model_of("Varying"), tmp_path / "fit.nc"
    whole = quick(model, draws=10)
    with monkeypatch.context() as patched:
        fail_after(patched, 20, error)
        with pytest.raises(error):
            quick(model, draws=10, checkpoint=path)
    broken = sdp.load(path)
    assert broken._resumption.position.done == 20
    with pytest.raises(AttributeError, match="stopped while tuning.*resume"):
        broken.summary()
    assert_same_draws(whole, broken.resume(**HERE))
    assert_same_draws(whole, quick(model, draws=10, checkpoint=path))


@pytest.mark.system
def test_a_cluster_that_loses_a_worker_gives_the_same_draws(grid, monkeypatch):
    model = plain_clusters("y ~ x", grid, clustering="spatial", approximation="vecchia")
    whole, original, lost = brief(model, chains=4), run.Run._add, []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
        processes = list(client.run(lambda: psutil.Process().pid).values())

        def add(self, start, leg):
            if start.done and not lost:
                lost.append(psutil.Process(processes[0]))
                lost[0].kill()
            original(self, start, leg)

        monkeypatch.setattr(run.Run, "_add", add)
        monkeypatch.setattr(workers, "_FAR_LEG", 0)
        assert_same_draws(whole, brief(model, chains=4, executor=client))
    assert not lost[0].is_running()


def test_another_fits_checkpoint_is_refused_and_left_alone(grid, tmp_path):
    path, model = tmp_path / "fit.nc", sdp.LinearRegression("y ~ x", grid)
    quick(model, checkpoint=path)
    before = path.read_bytes()
    for other in grid.assign(y=grid["y"] + (grid.index == 3)), grid[::-1]:
        with pytest.raises(sdp.InputError, match="other data. Give checkpoint= another path"):
            quick(sdp.LinearRegression("y ~ x", other), checkpoint=path)
    for name, value in {"chains": 3, "random_seed": 1, "tune": 5, "target_accept": 0.9}.items():
        with pytest.raises(sdp.InputError, match=f"different {name}="):
            quick(model, checkpoint=path, **{name: value})
    assert path.read_bytes() == before
    (notes := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(sdp.InputError, match="not a saved fit.*another path"):
        quick(model, checkpoint=notes)
    assert notes.read_text() == "mine"
    with pytest.raises(sdp.InputError, match="folder that exists"):
        quick(model, checkpoint=tmp_path / "absent" / "fit.nc")


def test_what_cannot_be_resumed_says_why(grid):
    old = sdp.load(Path(__file__).parents[1] / "results/saved/format3-pymc5-dp.nc")
    with pytest.raises(sdp.InputError, match="earlier release.*fit.model.fit"):
        old.resume(10)
    fit = quick(sdp.LinearRegression("y ~ x", grid), chains=1)
    with pytest.raises(sdp.InputError, match="One chain"):
        fit.resume(until="converged")
    with pytest.raises(sdp.InputError, match="draws"):
        fit.resume(0)
    fit.idata = fit.idata.isel(draw=slice(5))
    with pytest.raises(sdp.InputError, match="taken out"):
        fit.resume(10)


def test_until_stops_at_the_first_round_that_passes_the_summarys_test(grid, monkeypatch, tmp_path):
    model = sdp.LinearRegression("y ~ x", grid)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdp.FitWarning)
        fit = quick(model, False, draws=20, until="converged")
    draws = fit.idata["posterior"].sizes["draw"]
    assert "Converged" in str(fit.summary())
    assert "Converged" not in str(quick(model, draws=draws // 2).summary())
    assert_same_draws(fit, quick(model, draws=draws))
    assert_same_draws(fit, quick(model, draws=20).resume(until="converged", **HERE))

    original = legs.Runner.run

    def interrupted(self, start, stop, tune, survey):
        if start.done >= tune + 40:
            raise KeyboardInterrupt
        return original(self, start, stop, tune, survey)

    with monkeypatch.context() as patched:
        patched.setattr(legs.Runner, "run", interrupted)
        quick(model, draws=20, until="converged", checkpoint=tmp_path / "fit.nc")
    assert_same_draws(fit, sdp.load(tmp_path / "fit.nc").resume(**HERE))


@pytest.fixture
def a_second_a_draw(monkeypatch):
    """A clock that only draws move, so that nothing here depends on the machine's speed."""
    clock, original = type("Clock", (), {"now": 0.0}), legs.Runner.run
    clock.perf_counter = lambda: clock.now

    def timed(self, start, stop, tune, survey):
        leg = original(self, start, stop, tune, survey)
        clock.now += stop - start.done
        return legs.Leg(leg.end, leg.reports, stop - start.done)

    monkeypatch.setattr(legs.Runner, "run", timed)
    for module in "sampling.runtime.run", "models.settings":
        monkeypatch.setattr(f"spatialdp.{module}.time", clock)
    return clock


@pytest.mark.parametrize(("seconds", "tuned"), [(230, 40), (100, 25)])
def test_time_that_runs_out_is_kept_to_and_reported(grid, a_second_a_draw, seconds, tuned):
    model = plain_clusters("y ~ x", grid)
    with pytest.warns(sdp.FitWarning) as caught:
        fit = quick(model, False, until="converged", max_seconds=seconds)
    text = " ".join(str(warning.message) for warning in caught)
    assert seconds - 2 <= a_second_a_draw.now <= seconds
    assert "time ran out" in text
    assert "time ran out" in str(fit.summary())
    assert (f"tuning stopped after {tuned} of its 40" in text) == (tuned < 40)
    assert "time ran out" not in str(fit.resume(1, progressbar=False).summary())


def test_no_time_at_all_still_gives_a_fit(grid):
    fit = quick(plain_clusters("y ~ x", grid), until="converged", max_seconds=1e-9)
    assert fit.idata["posterior"].sizes["draw"] == 4


def test_chains_that_never_converge_stop_and_say_so(grid, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_DRAWS", 30)
    fit = quick(sdp.LinearRegression("y ~ x", grid), draws=10, until="converged")
    assert "no room for more draws. The fit keeps 30" in " ".join(str(fit.summary()).split())


def test_progress_on_an_executor_has_the_time_left(grid, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    with ThreadPoolExecutor(2) as pool:
        sdp.LinearRegression("y ~ x", grid).fit(30, 20, executor=pool)
    shown = capsys.readouterr().err
    assert "30 of 30 draws" in shown
    assert "0:00:00 left" in shown


@pytest.mark.parametrize(
    "options", [{"until": "done"}, {"max_seconds": 0}, {"max_seconds": "1h"}, {"checkpoint": 3}]
)
def test_bad_settings_are_named(grid, options):
    with pytest.raises(sdp.InputError, match=next(iter(options))):
        sdp.LinearRegression("y ~ x", grid).fit(**options)


def test_with_a_checkpoint_tuning_waits_for_more_time(grid, a_second_a_draw, tmp_path):
    model, options = sdp.SpatialRegression("y ~ x", grid), {"checkpoint": tmp_path / "fit.nc"}
    with pytest.warns(sdp.FitWarning, match="during tuning.*same call again"):
        quick(model, False, draws=10, max_seconds=60, **options)
    assert a_second_a_draw.now <= 60
    assert_same_draws(quick(model, draws=10, max_seconds=60, **options), quick(model, draws=10))


def test_resuming_respects_what_is_in_its_checkpoint(grid, tmp_path):
    path, fit = tmp_path / "fit.nc", quick(sdp.LinearRegression("y ~ x", grid))
    longer = fit.resume(30, checkpoint=path, progressbar=False)
    assert_same_draws(longer, fit.resume(10, checkpoint=path, progressbar=False))
    with pytest.raises(sdp.InputError, match="another model"):
        quick(sdp.LinearRegression("y ~ 1", grid)).resume(5, checkpoint=path)
    assert_same_draws(longer, sdp.load(path))


def test_a_checkpoint_that_fails_later_loses_no_draw(grid, tmp_path, monkeypatch):
    write, model = checkpoints.write_fit, sdp.LinearRegression("y ~ x", grid)

    def full_disk(description, idata, path, position, check):
        if position.done:
            raise OSError("No space left on device")
        write(description, idata, path, position, check)

    monkeypatch.setattr(checkpoints, "write_fit", full_disk)
    with pytest.warns(sdp.FitWarning, match="could not be written.*No space"):
        fit = quick(model, False, checkpoint=tmp_path / "fit.nc")
    assert_same_draws(fit, quick(model))


def test_variables_that_a_user_adds_are_left_behind_and_those_removed_are_missed(grid, tmp_path):
    fit = quick(sdp.LinearRegression("y ~ x", grid))
    draws = fit.idata["posterior"]
    draws["twice"], draws["square"] = 2 * draws["beta"], draws["sigma_y"] ** 2
    longer = fit.resume(5, checkpoint=tmp_path / "fit.nc", progressbar=False)
    assert_same_draws(longer, quick(fit.model, draws=65))
    assert not {"twice", "square"} & set(longer.idata["posterior"].data_vars)
    del draws["sigma_y"]
    with pytest.raises(sdp.InputError, match="'sigma_y' has been taken out"):
        fit.resume(5, progressbar=False)


def test_a_factor_outlives_a_change_of_scale_and_has_the_bits_of_a_new_one():
    """To drop it would cost each draw a factorisation and an inverse."""
    sampler, rng = model_of("paper")._sampler, np.random.default_rng(0)
    chain, kept = sampler.chain(sampler.starts(np.random.SeedSequence(1), 1)[0], rng), 0
    for _ in range(20):
        before, noise = chain.factor._factor, chain.noise
        run_sweeps(chain, 5)
        kept += chain.factor._factor is before and chain.noise != noise
        new = sampler.chain(sampler.target.write(chain.state), rng).factor
        np.testing.assert_array_equal(new.precision.full, chain.factor.precision.full)
    assert kept > 15


@pytest.mark.stack
def test_a_saved_position_has_none_of_pymcs_names(tmp_path):
    step = (model := model_of("paper")).step()
    theirs = set(vars(step.methods[0])) | set(vars(step.methods[0].step_adapt))
    assert {"_log_step", "potential"} <= theirs
    brief(model, chains=1).save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="spatialdp") as group:
        text = group["position"].to_numpy().tobytes().decode().partition('"steps"')[2]
    assert '"log_step"' in text
    assert not [name for name in theirs if f'"{name}"' in text]
