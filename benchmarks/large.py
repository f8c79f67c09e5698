"""The recommended model on large maps, until it converges or its time is up.

Usage: python -m benchmarks.large [CASE ...] [rivals]. Maps, summaries and fits go to `output/`.
"""

import sys
import time
from itertools import combinations
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import stats

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import CASES, RECOMMENDED, available
from benchmarks.measure import isolated, peak_megabytes, show, sized
from spatialdp._compat import container, groups

MINUTES = sized(
    {"berlin": 5, "us_counties": 5, "lucas": 30, "100,000": 60},
    {"berlin": 1, "us_counties": 1, "lucas": 3, "100,000": 5},
)
CHOSEN = sized([*MINUTES, "rivals"], ["berlin", "us_counties"])
HELD_OUT = {"lucas": 0.1}
RIVALS = [("GWR", "berlin"), ("GWR", "us_counties"), ("MGWR", "berlin")]


def file_to_map(case: str) -> dict[str, float]:
    began, (formula, data) = time.perf_counter(), CASES[case]()
    held = np.random.default_rng(0).random(len(data)) < HELD_OUT.get(case, 0)
    model = sdp.ClusteredRegression(formula, data[~held], **RECOMMENDED)
    left = 60 * MINUTES[case] - (time.perf_counter() - began)
    fit = model.fit(until="converged", max_seconds=0.97 * left, random_seed=1, progressbar=False)
    table, minutes = fit.diagnostics(), (time.perf_counter() - began) / 60
    Path("output").mkdir(exist_ok=True)
    Path("output", f"{case}.txt").write_text(str(fit.summary()), encoding="utf-8")
    fit.plot_clusters().figure.savefig(Path("output", f"{case}.png"), dpi=200)
    found = {
        "sites": (~held).sum(),
        "minutes": minutes,
        "minutes to the map": (time.perf_counter() - began) / 60,
        "mb": peak_megabytes(),
        "draws": fit.idata["posterior"].sizes["draw"],
        "r_hat": table["r_hat"].max(),
        "ess": table["ess_bulk"].min(),
        "supported": fit.clusters()["supported"].sum(),
    }
    fit.save(Path("output", f"{case}.nc"))
    if "cluster" in data:
        found["rand_index"] = sdp.rand_index(fit.partition(), data["cluster"])
    found |= agreement(fit, data[held] if held.any() else data.sample(500, random_state=0))
    return found | (held_out_errors(fit, formula, data, held) if held.any() else {})


def agreement(fit: sdp.ClusteredFit, rows: gpd.GeoDataFrame) -> dict[str, float]:
    """How far the chains lie from one another, beside how far each one's draws lie apart."""
    labels = fit.idata["posterior"]["labels"].to_numpy()
    middle, last = labels[:, labels.shape[1] // 2], labels[:, -1]
    found = {
        "Rand index, within a chain": np.mean(list(map(sdp.rand_index, middle, last))),
        "Rand index, between chains": np.mean([sdp.rand_index(*p) for p in combinations(last, 2)]),
    }
    chains = [
        type(fit)(
            fit.model,
            container(
                {n: g.isel(chain=[c], missing_dims="ignore") for n, g in groups(fit.idata).items()}
            ),
        )
        for c in range(len(labels))
    ]
    found["R-hat of the best chain's two halves"] = min(
        chain.diagnostics()["r_hat"].max() for chain in chains
    )
    estimates = {
        "coefficients": ([c.local_coefficients() for c in chains], fit.local_coefficients("sd")),
        "predictions": (
            [c.predict(rows, draws=50)["mean"] for c in chains],
            fit.predict(rows, draws=50)["sd"],
        ),
    }
    for name, (means, sd) in estimates.items():
        gaps = np.std(means, axis=0, ddof=1) / sd.to_numpy()
        found[f"sd of chains' {name} over the pooled sd, median"] = np.median(gaps)
        found[f"sd of chains' {name} over the pooled sd, 99th centile"] = np.quantile(gaps, 0.99)
    return found


def held_out_errors(
    fit: sdp.ClusteredFit, formula: str, data: gpd.GeoDataFrame, held: np.ndarray
) -> dict[str, float]:
    design, xy = sdp.LinearRegression(formula, data).description.data.design, rivals.planar(data)
    x, y, began = (
        np.c_[design.x[:, 0], stats.zscore(design.x[:, 1:])],
        design.y,
        time.perf_counter(),
    )
    process = rivals.sparse_process(xy[~held], y[~held], x[~held])
    theirs = process.predict(gp_coords_pred=xy[held], X_pred=x[held])["mu"]
    seconds, ours = time.perf_counter() - began, fit.predict(data[held], draws=200)["mean"]
    return {
        "held-out RMSE": np.sqrt(np.mean((ours - y[held]) ** 2)),
        "GPBoost's": np.sqrt(np.mean((theirs - y[held]) ** 2)),
        "GPBoost's seconds": seconds,
    }


def main() -> None:
    chosen = sys.argv[1:] or CHOSEN
    for case in available(*(name for name in chosen if name in MINUTES)):
        show(case, pd.Series(isolated(file_to_map, case)).to_frame(""))
    if "rivals" in chosen:
        seconds = {key: rivals.seconds_of(*key) for key in RIVALS if available(key[1])}
        show(f"Seconds, stopped at {rivals.PATIENCE}", pd.Series(seconds).to_frame("seconds"))


if __name__ == "__main__":
    main()
