"""Cholesky factorisations' worth of CPU time for each effective draw, beside stock PyMC.

Usage: python -m benchmarks.efficiency [start] [readme] [short] [paper] [recommended] [stock]
"""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import pandas as pd

import spatialdp as sdp
from benchmarks.cases import CASES, PLAIN, README, RECOMMENDED, available
from benchmarks.measure import (
    DRAWS,
    cholesky_seconds,
    cpu_seconds,
    isolated,
    peak_megabytes,
    show,
    sized,
)
from benchmarks.rivals import seconds_of
from benchmarks.stock import stock_efficiency

SEEDS, README_SEEDS = sized([1, 2, 3], [1]), sized([1, 2, 3, 4, 5], [1])
PARTS = sized(
    ["start", "readme", "short", "paper", "recommended", "stock"],
    ["readme", "paper", "recommended"],
)
PAPER = sized(["simulated", "three_regions", "housing"], ["simulated"])
DEFAULT = sized(["three_regions", "housing", "georgia"], [])
SMALL = ["georgia", "housing", "baltimore", *sized(["glasgow", "london", "dublin"], [])]


def default_fit(case: str, settings: str, seed: int) -> dict[str, Any]:
    """All of `fit()` with its default arguments: compiling, tuning, workers and diagnostics."""
    formula, data = CASES[case]()
    options = {
        "paper": {"priors": sdp.Priors.paper()},
        "default": PLAIN,
        "recommended": RECOMMENDED,
    }
    model = sdp.ClusteredRegression(formula, data, **options[settings])
    sites = model.description.covariance.size
    before = cholesky_seconds(sites)
    cpu, wall = cpu_seconds(), time.perf_counter()
    fit = model.fit(DRAWS, random_seed=seed, progressbar=False)
    cpu, wall = cpu_seconds() - cpu, time.perf_counter() - wall
    unit = (before + cholesky_seconds(sites)) / 2
    began = time.perf_counter()
    type(fit)(model, fit.idata).summary()  # A new Fit has nothing cached.
    table = fit.diagnostics()
    return {
        "cost": cpu / table["ess_bulk"].min() / unit,
        "ess": table["ess_bulk"].min(),
        "r_hat": table["r_hat"].max(),
        "slowest": table["ess_bulk"].idxmin(),
        "cpu_s": cpu,
        "wall_s": wall,
        "summary_s": time.perf_counter() - began,
        "mb": peak_megabytes(),
        "cholesky_us": 1e6 * unit,
    }


def short_fit(case: str) -> dict[str, float]:
    """Four chains of 500 draws in one process, which suits a comparison of two commits."""
    options = {"priors": sdp.Priors.paper()} if case == "simulated" else RECOMMENDED
    model, here = sdp.ClusteredRegression(*CASES[case](), **options), {"progressbar": False}
    model.fit(3, 3, chains=1, cores=1, **here)
    began = time.process_time()
    fit = model.fit(500, 100, chains=4, cores=1, random_seed=1, **here)
    ms, table = 1000 * (time.process_time() - began), fit.diagnostics()
    return {
        "ms a draw": ms / 2400,
        "r_hat": table["r_hat"].max(),
        "ms an effective draw": ms / table["ess_bulk"].min(),
    }


def readme(seed: int) -> dict[str, float]:
    """From the data to converged chains, in a process that has fitted nothing yet."""
    formula, data = CASES["readme"]()
    declare, began = sdp.RegionalRegression, time.perf_counter()
    fit = declare(formula, data, **README).fit(random_seed=seed, progressbar=False)
    seconds, table = time.perf_counter() - began, fit.diagnostics()
    found = {"seconds": seconds, "draws": fit.idata["posterior"].sizes["draw"]}
    return found | {"r_hat": table["r_hat"].max(), "ess": table["ess_bulk"].min()}


def start_up() -> pd.DataFrame:
    """Seconds to import, and for the first fit ever, with every cache empty."""
    timed = "import time; t = time.perf_counter(); import spatialdp; print(time.perf_counter() - t)"
    seconds = {"import spatialdp": float(subprocess.check_output([sys.executable, "-c", timed]))}
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        saved = os.environ.copy()
        os.environ.update(empty)
        seconds["first fit ever"] = isolated(default_fit, "georgia", "recommended", 1)["wall_s"]
        os.environ.clear()
        os.environ.update(saved)
    return pd.Series(seconds).to_frame("seconds")


def main() -> None:
    parts, plan = sys.argv[1:] or PARTS, []
    if "start" in parts:
        show("Start-up", start_up())
    if "readme" in parts:
        isolated(readme, 0)  # Fills the cache of compiled code.
        runs = [isolated(readme, s) | {"MGWR": seconds_of("MGWR", "readme")} for s in README_SEEDS]
        table = pd.DataFrame(runs).eval("ratio = seconds / MGWR")
        show("The README's fit beside MGWR", pd.concat([table, table.agg(["median"])]))
    if "short" in parts:
        cases = available("simulated", "georgia", "baltimore", "housing")
        show("Short fits", pd.DataFrame([isolated(short_fit, case) for case in cases], cases))
    if "paper" in parts:
        plan += [(case, "paper") for case in available(*PAPER)]
        plan += [(case, "default") for case in available(*DEFAULT)]
    if "recommended" in parts:
        plan += [(case, "recommended") for case in available(*SMALL)]
    for case, settings in plan:
        runs = pd.DataFrame([isolated(default_fit, case, settings, seed) for seed in SEEDS])
        runs.loc["median"] = runs.median(numeric_only=True)
        show(f"{case}, {settings}: factorisations for each effective draw", runs)
    if "stock" in parts:
        stock = pd.Series(isolated(stock_efficiency, "simulated", 20)).to_frame("simulated").T
        show("Stock PyMC, from 20 draws: a rough size, and no bound", stock)


if __name__ == "__main__":
    main()
