"""The size of a large map's report, and how long a browser takes over it beside a small one's.

Usage: python -m benchmarks.report. It needs Chromium. Reports and screenshots go to `output/`.
"""

import time
import warnings
from pathlib import Path

import geopandas as gpd
import pandas as pd

import spatialdp as sdp
from benchmarks.cases import CASES, RECOMMENDED, available
from benchmarks.measure import show, sized
from tests.browsing import Reader, chromium

MAPS = "georgia", "south_counties", *sized(["county_outlines", "lucas"], [])


def written(name: str, formula: str, data: gpd.GeoDataFrame) -> tuple[Path, float]:
    """The report of a few draws, since their number has no bearing on the page."""
    fit = sdp.ClusteredRegression(formula, data, **RECOMMENDED).fit(
        5, 5, chains=1, random_seed=0, progressbar=False
    )
    fit.summary()
    began = time.perf_counter()
    return fit.report(Path("output", f"{name}.html")), time.perf_counter() - began


def main() -> None:
    warnings.simplefilter("ignore")
    Path("output").mkdir(exist_ok=True)
    cases, found = {name: CASES[name]() for name in available(*MAPS)}, {}
    reports = {name: written(name, *case) for name, case in cases.items()}
    with chromium() as browser:
        for name, (path, seconds) in reports.items():
            clock = [time.perf_counter()]
            reader = Reader(browser, path)
            clock.append(time.perf_counter())
            reader.show("Residuals")
            clock.append(time.perf_counter())
            reader.hover(0)
            clock.append(time.perf_counter())
            reader.zoom(0)
            clock.append(time.perf_counter())
            assert not reader.faults, reader.faults
            reader.page.screenshot(path=path.with_name(f"{name}_report.png"))
            times = pd.Series(clock).diff()[1:].set_axis(["open", "switch", "hover", "zoom"])
            sizes = {
                "places": len(cases[name][1]),
                "mb": path.stat().st_size / 1e6,
                "write": seconds,
            }
            found[name] = sizes | times.to_dict()
    show("Megabytes, and seconds", pd.DataFrame(found).T)


if __name__ == "__main__":
    main()
