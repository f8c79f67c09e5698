"""Fitting from a script, on machines that differ from the usual one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import multiprocessing, sys
sys.path.insert(0, {tests!r})
from cases import make_grid, plain_clusters
multiprocessing.set_start_method("spawn", force=True)
fit = plain_clusters("y ~ x", make_grid()).fit(20, 20, chains=2, cores=2, random_seed=0)
print("draws", fit.idata["posterior"]["sigma_y"].size)
"""


@pytest.mark.system
def test_an_unguarded_script_works_under_spawn_without_a_compiler_and_shows_progress(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT.format(tests=str(Path(__file__).parents[1])))
    environment = os.environ | {"PYTENSOR_FLAGS": "cxx=", "COLUMNS": "160"}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.stdout.count("draws 40") == 1, done.stderr
    assert "20 of 20 draws" in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
