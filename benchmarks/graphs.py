"""What a graph, units and Leroux's effect are worth.

Usage: python -m benchmarks.graphs [shores] [units] [scotland] [counties]. Results gather in
`output/graphs/`.
"""

import sys
import time
from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from libpysal.graph import Graph

import spatialdp as sdp
from benchmarks.cases import CASES, COUNTS, PLAIN, available
from benchmarks.measure import isolated, peak_megabytes, show, sized
from benchmarks.studies import SHORT, folder_of, kept, study
from spatialdp.simulation import simulate

MAPS, FORMULA = sized(20, 4), "y ~ x1 + x2"


def with_a_border(areas: gpd.GeoDataFrame, second: Any, number: int) -> gpd.GeoDataFrame:
    """The slope of `x1` is higher by 2.5 noise sds in the `second` region."""
    data = simulate("none", "two_slopes", sites=areas, random_seed=number)
    return data.assign(cluster=second, y=data["y"] + 2.5 * second * data["x1"])


def shore(name: str, number: int) -> gpd.GeoDataFrame:
    """Some 250 square areas on either side of a channel, which is a tenth of an area wide.

    The horseshoe's arms are joined at one end, and differ from there on. The strait winds.
    """
    u, v = (axis.ravel() for axis in np.mgrid[:32, :8])
    second = v >= 4 + np.round(2 * np.sin(u / 2)) * (name == "strait")
    shift = 0.1 * second * ((u >= 4) | (name == "strait"))
    boxes = shapely.box(u, v + 0.0, u + 1, v + 1.0)
    channel = shapely.buffer(shapely.union_all(boxes[shift > 0]), 0.1, join_style="mitre")
    joined = shapely.box(0, 0, 4 * (name == "horseshoe"), 8)
    boxes[~second] = shapely.difference(boxes[~second], channel.difference(joined))
    areas = gpd.GeoDataFrame(geometry=shapely.transform(boxes, lambda xy: 1000 * xy), crs=32631)
    return with_a_border(areas, second, number)


def shores(name: str, number: int) -> dict[str, float]:
    data, found = shore(name, number), {}
    for label, adjacency in ("with the graph", "rook"), ("without", None):
        model = sdp.ClusteredRegression(
            FORMULA, data, clustering="regions", adjacency=adjacency, **PLAIN
        )
        fit = model.fit(60, random_seed=number, **SHORT)
        found[label] = sdp.rand_index(fit.partition(), data["cluster"])
    return found


def units(jump: float, number: int) -> dict[str, float]:
    """Two to four regions, each of the states nearest to one that is picked at random.

    The slope of `x1` rises by `jump` noise sds from one to the next.
    """
    counties, rng = CASES["county_outlines"]()[1], np.random.default_rng(number)
    state = counties["fips"].str[:2]
    centres = counties[["lon", "lat"]].groupby(state).mean()
    seeds = centres.drop(["02", "15"]).sample(2 + number % 3, random_state=rng).to_numpy()
    region = state.map(
        centres.apply(lambda c: np.hypot(*(seeds - c.to_numpy()).T).argmin(), axis=1)
    )
    data = simulate("none", "two_slopes", sites=counties, random_seed=rng).assign(state=state)
    data["y"] += jump * region * data["x1"]
    model = sdp.ClusteredRegression(FORMULA, data, clustering=sdp.Regions(units="state"), **PLAIN)
    fit = model.fit(30, random_seed=number, **SHORT)
    found = fit.partition()
    wrong = state[region.groupby(found).transform(lambda own: own.mode()[0]) != region]
    return {
        "exact": sdp.rand_index(found, region) == 1,
        "Rand index": sdp.rand_index(found, region),
        "states misplaced": wrong.nunique(),
        "counties misplaced": len(wrong),
    }


def scotland() -> dict[str, Any]:
    """The data have no outlines, so the neighbours are those of Gabriel's graph."""
    formula, data = CASES["scotland"]()
    options = {
        "kernel": "car",
        "adjacency": Graph.build_triangulation(data, "gabriel", kernel="boxcar"),
    }
    fit = sdp.SpatialRegression(formula, data, **options, **COUNTS["scotland"]).fit(
        until="converged", random_seed=1, progressbar=False
    )
    found = fit.coefficients().loc["AFF"].to_dict()
    return found | {
        "phi": fit.idata["posterior"]["phi"].mean().item(),
        "r_hat": fit.diagnostics()["r_hat"].max(),
    }


def counties() -> dict[str, Any]:
    (formula, data), began = CASES["county_outlines"](), time.perf_counter()
    model = sdp.RegionalRegression(formula, data, kernel="car", noise="log(population)")
    left = sized(295, 60) - (time.perf_counter() - began)
    fit = model.fit(random_seed=1, max_seconds=left, progressbar=False)
    seconds, table = time.perf_counter() - began, fit.diagnostics()
    found = {
        "seconds": seconds,
        "draws": fit.idata["posterior"].sizes["draw"],
        "mb": peak_megabytes(),
    }
    (folder_of("graphs") / "counties.txt").write_text(
        f"{fit.summary()}\n\n{table.to_string()}", "utf-8"
    )
    return found | {
        "r_hat": table["r_hat"].max(),
        "of": table["r_hat"].idxmax(),
        "ess": table["ess_bulk"].min(),
    }


def main(parts: list[str]) -> None:
    if "shores" in parts:
        table = study("graphs", shores, product(("horseshoe", "strait"), range(MAPS)))
        show("Rand index", table.groupby(level=0).mean())
    if "units" in parts and available("county_outlines"):
        table = study("graphs", units, product((1.0, 2.5), range(MAPS)))
        show("Unions of states, by the jump", table.groupby(level=0).agg(["mean", "max"]))
    for function, case in (scotland, "scotland"), (counties, "county_outlines"):
        if function.__name__ in parts and available(case):
            show(function.__name__, pd.DataFrame([isolated(kept, "graphs", function, ())]))


if __name__ == "__main__":
    main(sys.argv[1:] or ["shores", "units", "scotland", "counties"])
