"""`RegionalRegression`: whether it tells a border from a gradient, and how soon it converges.

Usage: python -m benchmarks.drift [PART ...], where a part is `simulated`, `li_and_sang`, `mgwr` or
the name of a real map.
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import CASES, available, outside_path
from benchmarks.measure import isolated, peak_megabytes, show, sized
from spatialdp.sampling.processes import local_executor
from spatialdp.simulation import simulate

DESIGNS = [
    *(("none", defect) for defect in ("gradient", "smooth_field", "rough_field")),
    *(("border", defect) for defect in ("none", "gradient")),
]
MAPS, SITES = sized(20, 6), sized((250, 5000), (250,))
SHORT = {"draws": sized(200, 80), "tune": 40, "chains": 1, "cores": 1, "progressbar": False}
REAL = {
    "germany": (180, {}),
    "dublin": (180, {}),
    "south_counties": (180, {"noise": "log(PO90)"}),
    "us_counties": (300, {"noise": "log(population)"}),
    "lucas": (900, {}),
}
"""The seconds that each is given, and its options."""


def simulated(sites: int, layout: str, defect: str, number: int) -> dict[str, float]:
    """Errors are of the slope of `x1`. MGWR would take hours on the larger maps."""
    warnings.simplefilter("ignore")
    data = simulate(layout, "two_slopes", defect, sites=sites, random_seed=number)
    fit = sdp.RegionalRegression("y ~ x1 + x2", data).fit(random_seed=number, **SHORT)
    mean, lower, upper = (fit.local_coefficients(stat)["x1"] for stat in ("mean", "lower", "upper"))
    truth, theirs = data["beta_x1"], np.nan
    if sites < 1000 and layout == "none":
        rival = rivals.mgwr(
            rivals.planar(data), data["y"].to_numpy(), data[["x1", "x2"]].to_numpy()
        )
        theirs = rival.selector.params[:, 1]
    supported = fit.clusters()["supported"].sum()
    return {
        "two or more": supported > 1,
        "exactly two": supported == 2,
        "Rand index": sdp.rand_index(fit.partition(), data["cluster"]),
        "coverage": truth.between(lower, upper).mean(),
        "RMSE": np.sqrt(np.mean((mean - truth) ** 2)),
        "MGWR's": np.sqrt(np.mean((theirs - truth.to_numpy()) ** 2)),
        "R-hat": fit.diagnostics()["r_hat"].max(),
    }


def li_and_sang(design: str, replicate: int) -> float:
    """The mean squared error of all coefficients, with the spatial effect in the intercept."""
    warnings.simplefilter("ignore")
    data = pd.read_csv(outside_path(f"scc_{design}.csv")).query(f"replicate == {replicate}")
    model = sdp.RegionalRegression("y ~ x1 + x2", data, coords=("u", "v"), crs="planar")
    fit = model.fit(random_seed=1, **SHORT)
    found = fit.local_coefficients()
    found["Intercept"] += fit.spatial_effect()["mean"]
    return float(np.mean((found.to_numpy() - data[["beta0", "beta1", "beta2"]].to_numpy()) ** 2))


def real(name: str) -> dict[str, object]:
    (seconds, options), began = REAL[name], time.perf_counter()
    model = sdp.RegionalRegression(*CASES[name](), **options)
    fit = model.fit(random_seed=1, max_seconds=sized(seconds, 45), progressbar=False)
    seconds, table = time.perf_counter() - began, fit.diagnostics()
    print(name, fit.summary().sections["Finding"][0], table.nsmallest(4, "ess_bulk"), sep="\n")
    return {
        "seconds": seconds,
        "draws": fit.idata["posterior"].sizes["draw"],
        "mb": peak_megabytes(),
        "r_hat": table["r_hat"].max(),
        "ess": table["ess_bulk"].min(),
        "clusters by chain": fit.idata["posterior"]["n_clusters"].mean("draw").to_numpy().round(1),
    }


def main(parts: list[str]) -> None:
    with local_executor() as pool:
        if "simulated" in parts:
            keys = [(n, *design, i) for n, design, i in product(SITES, DESIGNS, range(MAPS))]
            table = pd.DataFrame(pool.map(simulated, *zip(*keys, strict=True)), pd.Index(keys))
            show(f"Means of {MAPS} maps", table.groupby(level=[0, 1, 2], sort=False).mean())
        if "li_and_sang" in parts:
            keys = list(product(("cluster", "smooth"), range(1, sized(6, 3))))
            errors = pd.Series(pool.map(li_and_sang, *zip(*keys, strict=True)), pd.Index(keys))
            show("Li and Sang's designs, by replicate", errors.unstack())
    if names := available(*(name for name in REAL if name in parts)):
        show("Real maps", pd.DataFrame({name: isolated(real, name) for name in names}).T)
    if "mgwr" in parts and available("south_counties"):
        print(f"MGWR on the South: {rivals.seconds_of('MGWR', 'south_counties', 1800):.0f} s")


if __name__ == "__main__":
    main(
        sys.argv[1:] or sized(["simulated", "li_and_sang", *REAL, "mgwr"], ["simulated", "dublin"])
    )
