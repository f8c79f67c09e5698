"""Where the Vecchia covariance starts to pay, how close it is, and how its cost grows."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import spatialdp as sdp
from benchmarks.cases import PLAIN, RECOMMENDED
from benchmarks.measure import isolated, peak_megabytes, show, sized
from spatialdp.sampling import schedule
from spatialdp.simulation import FORMULA, simulate

LARGEST = 100_000
SIZES = sized([1000, 10_000, LARGEST], [1000, 10_000])
COMPARED = sized(1000, 400)
"""The sites of the map on which the exact covariance is set beside Vecchia's."""


def model_of(sites: int, **options: Any) -> sdp.ClusteredRegression:
    return sdp.ClusteredRegression(FORMULA, simulate(sites=sites, random_seed=0), **PLAIN | options)


def milliseconds_per_draw(sites: int, approximation: str) -> float:
    model = model_of(sites, approximation=approximation)
    step, point = model.step(tune=60), model._sampler.starts(np.random.SeedSequence(0), 1)[0]
    times = []
    with threadpool_limits(1):
        for _ in range(90):
            began = time.perf_counter()
            point = step.step(point)[0]
            times.append(time.perf_counter() - began)
    return 1000 * float(np.median(times[50:]))


def closeness() -> pd.DataFrame:
    """Differences from the exact fit. They include the Monte Carlo error of both."""
    settings = {"chains": 2, "random_seed": 0, "progressbar": False}
    exact = model_of(COMPARED, approximation="exact").fit(sized(400, 100), 40, **settings)
    gaps = {
        n: gaps_between(exact, model_of(COMPARED, neighbors=n).fit(sized(600, 150), 60, **settings))
        for n in (30, 15)
    }
    return pd.DataFrame(gaps).rename_axis(columns="neighbors")


def gaps_between(exact: sdp.ClusteredFit, other: sdp.ClusteredFit) -> dict[str, float]:
    partition = exact.partition("vi", max_clusters=3)
    first, second = (fit.coefficients(partition=partition) for fit in (exact, other))
    sigma = [fit.idata["posterior"]["sigma_y"] for fit in (exact, other)]
    local = (other.local_coefficients() - exact.local_coefficients()) / exact.local_coefficients(
        "sd"
    )
    return {
        "worst cluster coefficient, in sd": ((second - first)["mean"] / first["sd"]).abs().max(),
        "local coefficients, root mean square in sd": (local**2).mean(axis=None) ** 0.5,
        "sigma_y, in sd": float(abs(sigma[1].mean() - sigma[0].mean()) / sigma[0].std()),
        "LPML a row": abs(other.lpml() - exact.lpml()) / COMPARED,
    }


def whole_job(sites: int) -> dict[str, float]:
    """One short chain, with the same moves in a draw at every size, and all that follows it."""
    schedule._effort = lambda target: schedule.effort_of_regions(LARGEST, LARGEST)
    model_of(100, approximation="vecchia", **RECOMMENDED).fit(5, 5, 1, progressbar=False).summary()
    data = simulate(sites=sites, random_seed=0)
    began = time.perf_counter()
    model = sdp.ClusteredRegression(FORMULA, data, neighbors=15, **RECOMMENDED)
    fit = model.fit(20, 20, chains=1, cores=1, random_seed=0, progressbar=False)
    fit.summary(), fit.partition("vi"), fit.to_geodataframe(), fit.predict(data[:100])
    with tempfile.TemporaryDirectory() as folder:
        fit.plot_clusters().figure.savefig(Path(folder, "map.png"))
        fit.save(Path(folder, "fit.nc"))
    return {"s_per_draw": (time.perf_counter() - began) / 40, "mb": peak_megabytes()}


def main() -> None:
    times = {
        f: {n: milliseconds_per_draw(n, f) for n in (200, 300, 400)} for f in ("exact", "vecchia")
    }
    show("Milliseconds a draw, by number of sites", pd.DataFrame(times))
    show(f"Vecchia against exact, on {COMPARED:,} sites", isolated(closeness))
    growth = pd.DataFrame({n: isolated(whole_job, n) for n in SIZES}).T
    show("Growth", growth.join((growth / growth.shift()).add_suffix("_ratio")))


if __name__ == "__main__":
    main()
