"""Cholesky factorisations' worth of CPU time for each effective draw, beside stock PyMC."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

import spatialdp as sdp
from benchmarks.cases import CASES, OPTIONS, available
from benchmarks.measure import cholesky_seconds, cpu_seconds, isolated, peak_megabytes, show
from benchmarks.stock import stock_efficiency

SEEDS = 1, 2, 3


def default_fit(case: str, priors: str, seed: int) -> dict[str, float]:
    """All of `fit()` with its default arguments: compiling, tuning, workers and diagnostics."""
    formula, data = CASES[case]()
    chosen = sdp.Priors.paper() if priors == "paper" else sdp.Priors()
    model = sdp.ClusteredRegression(formula, data, priors=chosen, **OPTIONS.get(case, {}))
    sites = model.description.covariance.size
    before = cholesky_seconds(sites)
    cpu, wall = cpu_seconds(), time.perf_counter()
    fit = model.fit(random_seed=seed, progressbar=False)
    cpu, wall = cpu_seconds() - cpu, time.perf_counter() - wall
    unit = (before + cholesky_seconds(sites)) / 2
    began = time.perf_counter()
    type(fit)(model, fit.idata).summary()  # A new Fit has nothing cached.
    table = fit.diagnostics()
    return {
        "cost": cpu / table["ess_bulk"].min() / unit,
        "ess": table["ess_bulk"].min(),
        "r_hat": table["r_hat"].max(),
        "cpu_s": cpu,
        "wall_s": wall,
        "summary_s": time.perf_counter() - began,
        "mb": peak_megabytes(),
        "cholesky_us": 1e6 * unit,
    }


def start_up() -> pd.DataFrame:
    """Seconds to import, and for the first fit ever, with every cache empty."""
    timed = "import time; t = time.perf_counter(); import spatialdp; print(time.perf_counter() - t)"
    seconds = {"import spatialdp": float(subprocess.check_output([sys.executable, "-c", timed]))}
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        saved = os.environ.copy()
        os.environ.update(empty)
        seconds["first fit ever"] = isolated(default_fit, "georgia", "default", 1)["wall_s"]
        os.environ.clear()
        os.environ.update(saved)
    return pd.Series(seconds).to_frame("seconds")


def main() -> None:
    show("Start-up", start_up())
    plan = [(case, "paper") for case in available("simulated", "three_regions", "housing")]
    plan += [
        (case, "default") for case in available("three_regions", "housing", "georgia", *OPTIONS)
    ]
    rows = {}
    for case, priors in plan:
        runs = pd.DataFrame([isolated(default_fit, case, priors, seed) for seed in SEEDS])
        rows[case, priors] = runs.median()
    show("Factorisations for each effective draw (median of three seeds)", pd.DataFrame(rows).T)
    stock = pd.Series(isolated(stock_efficiency, "simulated", 20)).to_frame("simulated").T
    show("Stock PyMC, from 20 draws: a rough size, and no bound", stock)


if __name__ == "__main__":
    main()
