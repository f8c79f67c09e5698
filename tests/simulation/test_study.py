import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import spatialdp as sdp
from cases import make_grid
from spatialdp._sources import fingerprint
from spatialdp.simulation import Study, records, replicate, run_study, simulate, study
from spatialdp.simulation.designs import SIGNALS, TERMS
from spatialdp.simulation.replicate import Replicate

SMALL = {
    "designs": [("regional", "strong")],
    "sites": 30,
    "draws": 20,
    "tune": 10,
    "progressbar": False,
}


def results(found):
    return found.replicates.drop(columns="seconds")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return run_study(tmp_path_factory.mktemp("study") / "a.jsonl", replicates=6, **SMALL)


def test_the_designs_are_the_papers():
    random = simulate("random", "moderate", random_seed=0)
    assert random["cluster"].value_counts().sort_index().tolist() == [51, 49, 59]
    assert random["cluster"].equals(simulate("random", random_seed=1)["cluster"])
    beta = random[[f"beta_{term}" for term in TERMS]].to_numpy()
    np.testing.assert_array_equal(beta, np.array(SIGNALS["moderate"])[random["cluster"] - 1])
    noise = random["y"] - random["w"] - (random[list(TERMS)] * beta).sum(axis=1)
    assert noise.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 159))
    regions = simulate("regional").dissolve("cluster").representative_point()
    assert (regions.y.idxmax(), regions.x.idxmax()) == (1, 2)
    assert simulate("none")["cluster"].nunique() == 1
    assert simulate(sites=make_grid())["cluster"].nunique() == 3


def test_the_measures_follow_their_definitions(local):
    estimates = np.array([record["estimates"] for record in local._done])
    data = Replicate("regional", "strong", 0, 0, 30, {}, {}).data()
    errors = estimates - data[[f"beta_{term}" for term in TERMS]].to_numpy()
    table = local.table()
    np.testing.assert_allclose(table["MAB"], np.abs(errors).mean(axis=(0, 1)), atol=1e-3)
    np.testing.assert_allclose(table["MMSE"], (errors**2).mean(axis=(0, 1)), rtol=1e-3)
    np.testing.assert_allclose(table["MSD"], errors.std(axis=0, ddof=1).mean(axis=0))


@pytest.mark.system
def test_a_dask_cluster_gives_the_same_results(local, tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        found = run_study(
            tmp_path / "b.jsonl", replicates=6, executor=client.get_executor(), **SMALL
        )
    pd.testing.assert_frame_equal(results(found), results(local))


@pytest.mark.system
def test_a_killed_study_resumes(local, tmp_path):
    path = tmp_path / "c.jsonl"
    code = (
        f"import spatialdp as sdp; sdp.simulation.run_study({str(path)!r}, replicates=6, **{SMALL})"
    )
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True) as process:
        while process.poll() is None and (not path.exists() or path.read_text().count("\n") < 2):
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    before = Study(path).replicates
    assert 0 < len(before) < 6
    with path.open("a") as file:
        file.write('{"layout":"regi')
    resumed = run_study(path, replicates=6, **SMALL)
    pd.testing.assert_frame_equal(results(resumed), results(local))
    assert path.read_text().count("\n") == 7


def test_a_failure_is_reported_and_tried_again(tmp_path, monkeypatch):
    score = study.score
    with ThreadPoolExecutor(1) as executor:
        options = {"path": tmp_path / "d.jsonl", "replicates": 2, "executor": executor, **SMALL}
        monkeypatch.setattr(study, "score", lambda task: score(task) if task.number else 1 / 0)
        with pytest.warns(sdp.FitWarning, match="1 replicate.* failed.*ZeroDivisionError"):
            assert run_study(**options).failures["replicate"].tolist() == [0]
        monkeypatch.undo()
        again = run_study(**options)
        assert (len(again.replicates), len(again.failures)) == (2, 0)
        with pytest.raises(ValueError, match="other settings .*default priors"):
            run_study(**options, priors=sdp.Priors.paper())


def test_a_study_records_its_code_and_is_not_continued_by_other_code(tmp_path, monkeypatch):
    with ThreadPoolExecutor(1) as executor:
        options = {"path": tmp_path / "e.jsonl", "executor": executor, **SMALL}
        assert run_study(replicates=1, **options).code["sources"] == fingerprint()
        monkeypatch.setattr(replicate, "fingerprint", lambda: "other")
        with pytest.warns(sdp.FitWarning, match="worker has another version"):
            run_study(replicates=2, **options)
        monkeypatch.setattr(records, "fingerprint", lambda: "other")
        assert len(Study(options["path"]).replicates) == 1
        with pytest.raises(sdp.InputError, match="begun by other code"):
            run_study(replicates=2, **options)


def test_another_file_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not the file of a study"):
        run_study(tmp_path / "notes.txt", **SMALL)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_study_of_counts_gives_its_model_their_exposure(tmp_path):
    clean, wide = (
        sdp.simulation.simulate("none", "counts", defect, sites=2000, random_seed=0)
        for defect in ("none", "overdispersion")
    )
    mean = clean["expected"] * np.exp(0.3 * clean["x2"] + clean["w"])
    for data, dispersion in (clean, 0), (wide, 0.2):
        pearson = (data["y"] - mean) ** 2 / (mean + dispersion * mean**2)
        assert abs(pearson.mean() - 1) < 4 * pearson.sem()
    options = {"formula": "y ~ x2", "family": "poisson", "sites": 40, "draws": 40, "tune": 20}
    with ThreadPoolExecutor(1) as pool:
        study = sdp.simulation.run_study(
            tmp_path / "a.jsonl", [("none", "counts")], 1, executor=pool, **options
        )
    assert study.replicates["absolute_error"][0] < 0.2
    with pytest.raises(sdp.InputError, match="signal is 'counts'"):
        sdp.simulation.run_study(tmp_path / "b.jsonl", **options)
    with pytest.raises(sdp.InputError, match="does not suit"):
        sdp.simulation.simulate("none", "counts", "skew")
