"""Default fits of large maps from file to map, beside GWR and MGWR.

Usage: python -m benchmarks.large [CASE ...]. The maps go to `output/`.
"""

import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from scipy import stats

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import CASES, available
from benchmarks.measure import isolated, peak_megabytes, show

PLAN = {"us_counties": "dp", "berlin": "dp", "100,000": "spatial"}
RIVALS = [
    ("GWR", "berlin"),
    ("GWR", "us_counties"),
    ("MGWR", "georgia"),
    ("MGWR", "berlin"),
]
PATIENCE = 60


def file_to_map(case: str) -> dict[str, float]:
    began = time.perf_counter()
    formula, data = CASES[case]()
    fit = sdp.ClusteredRegression(formula, data, clustering=PLAN[case]).fit(
        random_seed=1, progressbar=False
    )
    Path("output").mkdir(exist_ok=True)
    Path("output", f"{case}.txt").write_text(str(fit.summary()), encoding="utf-8")
    fit.plot_clusters().figure.savefig(Path("output", f"{case}.png"), dpi=200)
    table = fit.diagnostics()
    return {
        "sites": len(data),
        "minutes": (time.perf_counter() - began) / 60,
        "mb": peak_megabytes(),
        "r_hat": table["r_hat"].max(),
        "ess": table["ess_bulk"].min(),
        "rand_index": sdp.rand_index(fit.partition(), data["cluster"])
        if "cluster" in data
        else float("nan"),
    }


def rival_seconds(method: str, case: str) -> float:
    """Choosing the bandwidths and fitting, on one core. Infinite if it takes too long."""
    formula, data = CASES[case]()
    design = sdp.LinearRegression(formula.replace("~ 0 + ", "~ "), data).description.data.design
    x, xy = stats.zscore(design.x[:, 1:]), rivals.planar(data)

    def run() -> None:
        warnings.simplefilter("ignore")
        getattr(rivals, method.lower())(xy, design.y, x).fit()

    process, began = multiprocessing.get_context("fork").Process(target=run), time.perf_counter()
    process.start()
    process.join(PATIENCE)
    if process.is_alive():
        process.kill()
        return float("inf")
    return time.perf_counter() - began if process.exitcode == 0 else float("nan")


def main() -> None:
    chosen = sys.argv[1:] or [*PLAN, "rivals"]
    for case in available(*(name for name in chosen if name in PLAN)):
        show(f"{case}, {PLAN[case]}", pd.DataFrame([isolated(file_to_map, case)]))
    if "rivals" in chosen:
        seconds = {key: rival_seconds(*key) for key in RIVALS if available(key[1])}
        show(f"Seconds, stopped at {PATIENCE}", pd.Series(seconds).to_frame("seconds"))


if __name__ == "__main__":
    main()
