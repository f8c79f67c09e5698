"""The limits of a process and its container, and other systems."""

import subprocess
import sys
from pathlib import Path

import pytest
from pymc.exceptions import SamplingError

import spatialdp as sdp
from cases import plain_clusters, quick
from spatialdp import _memory
from spatialdp.sampling.runtime import processes
from spatialdp.sampling.scores.theta import ThetaPosterior

GB = 2**30


@pytest.mark.parametrize("clustering", [sdp.DirichletProcess, sdp.FiniteMixture])
def test_a_billion_components_are_refused(grid, clustering):
    with pytest.raises(sdp.InputError, match="Lower max_clusters="):
        plain_clusters("y ~ x", grid, clustering=clustering(10**9))


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_process_limit_is_heeded():
    code = (
        "import resource, spatialdp as sdp; from cases import PLANAR, make_tiny\n"
        f"resource.setrlimit(resource.RLIMIT_AS, ({6 * GB}, {6 * GB}))\n"
        "sdp.SpatialRegression('y ~ x', make_tiny(9900), approximation='exact', **PLANAR)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, capture_output=True, text=True
    )
    assert "left under the process's limit" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "{}active_file")),
        (
            "4:memory:/docker/1",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}active_file"),
        ),
    ],
)
def test_a_containers_limit_is_heeded(tmp_path, monkeypatch, line, folder, files):
    (tmp_path / folder).mkdir()
    (tmp_path / "own").write_text(f"2:cpu:/\n{line}\n")
    (tmp_path / folder / files[0]).write_text(f"{GB}\n")
    (tmp_path / folder / files[1]).write_text(f"{GB}\n")
    cache = "".join(f"{files[2].format(kind)} {GB // 4}\n" for kind in ("", "in"))
    (tmp_path / folder / "memory.stat").write_text(f"anon 5\n{cache}")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "own")
    _memory.check_memory(0.4 * GB, "This", "")
    with pytest.raises(sdp.InputError, match="0.5 GB is left under the container's limit"):
        _memory.check_memory(0.6 * GB, "This", "")


@pytest.mark.parametrize(("system", "workers"), [("win32", 61), ("darwin", 100)])
def test_workers_suit_the_system(grid, monkeypatch, system, workers):
    class Stop(Exception):
        pass

    def pool(count, **options):
        raise Stop(count)

    monkeypatch.setattr(
        processes, "sys", type("System", (), {"platform": system, "modules": sys.modules})
    )
    monkeypatch.setattr(processes.joblib, "cpu_count", lambda: 100)
    monkeypatch.setattr(processes.loky, "ProcessPoolExecutor", pool)
    assert processes.processors() == workers
    with pytest.raises(Stop) as caught:
        quick(sdp.LinearRegression("y ~ x", grid), chains=100, cores=100)
    assert caught.value.args == (workers,)


def test_a_failure_of_the_sampler_says_what_to_do(grid, monkeypatch):
    monkeypatch.setattr(ThetaPosterior, "log_density", lambda self, position: -float("inf"))
    with pytest.raises(SamplingError, match=r"^The sampler failed \(Bad initial energy.*extreme"):
        quick(sdp.LinearRegression("y ~ x", grid))
