"""Panels: whether regions are claimed only where there are some, and how soon Italy converges.

Usage: python -m benchmarks.panels [simulated] [check] [italy]. Results gather in `output/panels/`.
"""

import sys
import time
from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks.cases import CASES, ITALY, available
from benchmarks.measure import isolated, peak_megabytes, show, sized
from benchmarks.studies import SHORT, folder_of, kept, study
from spatialdp.simulation import simulate

SITES, YEARS, PANELS = 70, 16, sized(20, 4)
DESIGNS = {
    "correlated errors": (0.7, 0.0, 0.0),
    "own slopes": (0.0, 0.5, 0.0),
    "two regions": (0.7, 0.0, 1.5),
    "two close regions": (0.7, 0.0, 1.0),
    "independent": (0.0, 0.0, 0.0),
}
"""The errors' correlation, the sd of the sites' trends, and the jump in the trend at a border.

The errors and the time `t` each have an sd of 1, and the mean trend is 1.
"""


def panel(design: str, number: int) -> gpd.GeoDataFrame:
    (rho, spread, jump), rng = DESIGNS[design], np.random.default_rng(number)
    sites = simulate("border", "two_slopes", sites=SITES, random_seed=rng)
    sites["slope"] = 1 + spread * rng.standard_normal(SITES) + jump * (sites["cluster"] - 1)
    errors = rng.standard_normal((SITES, YEARS))
    for year in range(1, YEARS):
        errors[:, year] = rho * errors[:, year - 1] + np.sqrt(1 - rho**2) * errors[:, year]
    data = sites.loc[sites.index.repeat(YEARS)].reset_index(names="place")
    data["year"] = np.tile(np.arange(YEARS), SITES)
    data["t"] = (data["year"] - data["year"].mean()) / data["year"].std()
    data["y"] = data["w"] + data["slope"] * data["t"] + errors.ravel()
    return data[["place", "year", "t", "y", "cluster", "slope", "geometry"]]


def simulated(design: str, number: int) -> dict[str, float]:
    data = panel(design, number)
    model = sdp.RegionalRegression("y ~ t", data, site="place", time="year")
    fit = model.fit(150, random_seed=number, **SHORT)
    finding, supported = fit.summary().sections["Finding"][0], fit.clusters()["supported"].sum()
    common = fit._posterior.local(slice(None))[:, :, 1].mean(axis=1)
    return {
        "claims regions": supported > 1 or "A border is" in finding,
        "exactly two": supported == 2,
        "Rand index": sdp.rand_index(fit.partition(), data["cluster"] * bool(DESIGNS[design][2])),
        "mean slope covered": 0.025 < np.mean(common < data["slope"].mean()) < 0.975,
        "level covered": fit.coefficients().loc[1, "t"].pipe(lambda r: r.lower < 1 < r.upper),
        "rho": float(fit.idata["posterior"]["rho"].mean()),
        "serial check fails": fit.checks()["verdict"]["serial correlation"] == "fail",
        "R-hat": fit.diagnostics()["r_hat"].max(),
    }


def untimed(design: str, number: int) -> dict[str, float]:
    model = sdp.RegionalRegression("y ~ t", panel(design, number), site="place")
    fit = model.fit(30, random_seed=number, **SHORT)
    return {"serial check fails": fit.checks()["verdict"]["serial correlation"] == "fail"}


def italy() -> dict[str, Any]:
    (formula, data), began, folder = CASES["italy"](), time.perf_counter(), folder_of("panels")
    model = sdp.RegionalRegression(formula, data, **ITALY)
    fit = model.fit(random_seed=1, max_seconds=sized(175, 45), progressbar=False)
    seconds, table = time.perf_counter() - began, fit.diagnostics()
    (folder / "italy.txt").write_text(f"{fit.summary()}\n\n{table.to_string()}", "utf-8")
    found = {"seconds": seconds, "draws": fit.idata["posterior"].sizes["draw"]}
    found |= {"mb": peak_megabytes(), "r_hat": table["r_hat"].max(), "ess": table["ess_bulk"].min()}
    for name in "borders", "paths", "coefficients":
        np.ravel(getattr(fit, f"plot_{name}")())[0].figure.savefig(folder / f"italy-{name}.png")
    return found | {"of": table["r_hat"].idxmax()}


def main(parts: list[str]) -> None:
    cells = {
        "simulated": (simulated, [*DESIGNS][:4]),
        "check": (untimed, ["correlated errors", "independent"]),
    }
    for part in parts:
        if part in cells:
            table = study("panels", cells[part][0], product(cells[part][1], range(PANELS)))
            show(part, table.groupby(level=0, sort=False).mean())
        elif available(part):
            show(part, pd.DataFrame([isolated(kept, "panels", italy, ())]))


if __name__ == "__main__":
    main(sys.argv[1:] or ["simulated", "check", "italy"])
