"""`RegionalRegression`: whether it tells a border from a gradient, and how soon it converges.

Usage: python -m benchmarks.drift [PART ...]. A part is the name of a real map, or one of `PARTS`.
Results gather in `output/drift/`, and are made again only if the package has changed.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks import prediction, rivals, studies
from benchmarks.cases import CASES, RECOMMENDED, available, outside_path
from benchmarks.measure import isolated, peak_megabytes, show, sized
from benchmarks.studies import SHORT
from spatialdp.simulation import simulate

FORMULA = "y ~ x1 + x2"
DESIGNS = [
    *(("none", defect) for defect in ("gradient", "smooth_field", "rough_field")),
    *(("border", defect) for defect in ("none", "gradient")),
]
MAPS, DRAWS = sized(20, 4), {250: sized(120, 60), 5000: 40}
REAL = {
    "germany": (600, {}),
    "germany_left": (600, {}),
    "poland": (600, {}),
    "switzerland": (600, {"noise": "log(valid_votes)"}),
    "dublin": (180, {}),
    "south_counties": (180, {"noise": "log(PO90)"}),
    "us_counties": (300, {"noise": "log(population)"}),
    "lucas": (900, {}),
    "6,000": (300, {}),
    "100,000": (2700, {}),
}
"""The seconds that each is given, and its options. The last two have a border and a gradient."""
SEEDS = {"6,000": 5}


def simulated(sites: int, layout: str, defect: str, number: int) -> dict[str, float]:
    """Errors are of the slope of `x1`."""
    data = simulate(layout, "two_slopes", defect, sites=sites, random_seed=number)
    fit = sdp.RegionalRegression(FORMULA, data).fit(DRAWS[sites], random_seed=number, **SHORT)
    mean, lower, upper = (fit.local_coefficients(stat)["x1"] for stat in ("mean", "lower", "upper"))
    truth, supported = data["beta_x1"], fit.clusters()["supported"].sum()
    return {
        "two or more": supported > 1,
        "exactly two": supported == 2,
        "Rand index": sdp.rand_index(fit.partition(), data["cluster"]),
        "coverage": truth.between(lower, upper).mean(),
        "RMSE": np.sqrt(np.mean((mean - truth) ** 2)),
        "R-hat": fit.diagnostics()["r_hat"].max(),
    }


def rivals_of(layout: str, defect: str, number: int) -> dict[str, float]:
    """On the maps of 250 sites: the check of a fit without a drift, and MGWR if a slope drifts."""
    data = simulate(layout, "two_slopes", defect, sites=250, random_seed=number)
    model = sdp.ClusteredRegression(FORMULA, data, **RECOMMENDED)
    fit, error = model.fit(40, random_seed=number, **SHORT), np.nan
    if defect != "none":
        x, y = data[["x1", "x2"]].to_numpy(), data["y"].to_numpy()
        error = rivals.mgwr(rivals.planar(data), y, x).selector.params[:, 1] - data["beta_x1"]
    return {
        "MGWR's RMSE": np.sqrt(np.mean(error**2)),
        "two or more without a drift": fit.clusters()["supported"].sum() > 1,
        "its check fails": fit.checks()["verdict"]["missed gradient"] == "fail",
    }


def li_and_sang(design: str, replicate: int) -> dict[str, float]:
    """The mean squared error of all coefficients, with the spatial effect in the intercept."""
    data = pd.read_csv(outside_path(f"scc_{design}.csv")).query(f"replicate == {replicate}")
    model = sdp.RegionalRegression(FORMULA, data, coords=("u", "v"), crs="planar")
    fit = model.fit(80, random_seed=1, **SHORT)
    found = fit.local_coefficients()
    found["Intercept"] += fit.spatial_effect()["mean"]
    return {"MSE": np.mean((found.to_numpy() - data[["beta0", "beta1", "beta2"]].to_numpy()) ** 2)}


def held_out(name: str) -> dict[str, float]:
    """The CRPS with a drift, as a share above that without, in the same folds."""
    case, noise = prediction.case_of(name), prediction.NOISE.get(name)
    first, second = (
        sdp.cross_validate(
            {"only": sdp.RegionalRegression(*case, noise=noise, drift=drift)},
            prediction.FOLDS,
            draws=60,
            random_seed=0,
            return_rows=True,
            **SHORT,
        )[1]["crps"].to_numpy()
        for drift in (True, False)
    )
    gap = pd.Series((first - second) / second.mean())
    return {"gap": gap.mean(), "standard error": gap.sem()}


def real(name: str, seed: int) -> dict[str, Any]:
    """Four chains, or two on the largest map.

    It leaves the fit, its summary and maps in the folder.
    """
    (seconds, options), stem = REAL[name], studies.folder_of("drift") / f"{name}-{seed}"
    if name[0].isalpha():
        formula, data = CASES[name]()
    else:
        formula, sites = FORMULA, int(name.replace(",", ""))
        data = simulate("border", "two_slopes", "gradient", sites=sites, random_seed=seed)
    began, limit = time.perf_counter(), sized(seconds, 45)
    fit = sdp.RegionalRegression(formula, data, **options).fit(
        chains=4 if len(data) < 50_000 else 2,
        random_seed=seed,
        max_seconds=limit,
        progressbar=False,
    )
    seconds, table = time.perf_counter() - began, fit.diagnostics()
    found = {
        "seconds": seconds,
        "draws": fit.idata["posterior"].sizes["draw"],
        "mb": peak_megabytes(),
        "r_hat": table["r_hat"].max(),
        "of": table["r_hat"].idxmax(),
        "local r_hat": table["r_hat"]["worst local coefficient"],
        "ess": table["ess_bulk"].min(),
        "clusters by chain": fit.idata["posterior"]["n_clusters"].mean("draw").to_numpy().round(1),
    }
    if name[0].isdigit():
        found["Rand index"] = sdp.rand_index(fit.partition(), data["cluster"])
    stem.with_suffix(".txt").write_text(f"{fit.summary()}\n\n{table.to_string()}", "utf-8")
    fit.plot_borders().figure.savefig(f"{stem}-borders.png")
    steepest = fit.variation()["p_drift"][1:].idxmax()
    fit.plot_local_coefficients(steepest).figure.savefig(f"{stem}-slope.png")
    fit.save(stem.with_suffix(".nc"))
    return found


def mgwr(name: str) -> dict[str, float]:
    return {"seconds": rivals.seconds_of("MGWR", name, 1800)}


study = partial(studies.study, "drift")


def by_design(sites: int) -> pd.DataFrame:
    designs = [d for d in DESIGNS if sites < 1000 or d[1] != "rough_field"]
    table = study(simulated, ((sites, *d, i) for i, d in product(range(MAPS), designs)))
    return table.groupby(level=[0, 1, 2], sort=False).mean()


def by_defect() -> pd.DataFrame:
    keys = ((*d, i) for d, i in product([("none", "none"), *DESIGNS[:4]], range(MAPS)))
    return study(rivals_of, keys).groupby(level=[0, 1], sort=False).mean()


PARTS: dict[str, Callable[[], pd.DataFrame]] = {
    "small": lambda: by_design(250),
    "large": lambda: by_design(5000),
    "rivals": by_defect,
    "li_and_sang": lambda: study(
        li_and_sang, product(("cluster", "smooth"), range(1, sized(6, 2)))
    ).unstack(),
    "held_out": lambda: study(held_out, zip(available(*prediction.REAL))),
    "mgwr": lambda: study(mgwr, zip(available("south_counties"))),
}


def main(parts: list[str]) -> None:
    for part in parts:
        if part in PARTS:
            show(part, PARTS[part]())
        elif part[0].isdigit() or available(part):
            seeds = range(1, 1 + sized(SEEDS.get(part, 1), 1))
            rows = [isolated(studies.kept, "drift", real, (part, seed)) for seed in seeds]
            show(part, pd.DataFrame(rows, seeds))


if __name__ == "__main__":
    main(sys.argv[1:] or sized([*REAL, *PARTS], ["small", "dublin"]))
