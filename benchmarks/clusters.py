"""The spatial prior's cost and mixing, and other packages' accuracy on the studies' data sets."""

import warnings

import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks import rivals
from benchmarks.cases import PLAIN
from benchmarks.measure import DRAWS, cpu_seconds, show, sized
from spatialdp.sampling.runtime.processes import local_executor
from spatialdp.simulation import FORMULA
from spatialdp.simulation.designs import PAPER_SIGNALS, TERMS
from spatialdp.simulation.replicate import Replicate

REPLICATES = sized(20, 2)
STARTS = "blocks", "one cluster", "30 at random", "5 at random"


def regional(signal: str, number: int) -> pd.DataFrame:
    return Replicate("regional", signal, number, 0, None, {}, {}).data()


def rival_scores(signal: str, number: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    data = regional(signal, number)
    x, y = data[list(TERMS)].to_numpy(), data["y"].to_numpy()
    truth = data[[f"beta_{term}" for term in TERMS]].to_numpy()
    smooth = rivals.gwr(rivals.planar(data), y, x).fit().params[:, 1:]
    labels, design = rivals.skater(data, y, x, 3), np.c_[np.ones(len(y)), x]
    by_region = np.array([np.linalg.lstsq(design[labels == k], y[labels == k])[0] for k in labels])
    return {
        "GWR MMSE": np.mean((smooth - truth) ** 2),
        "Skater_reg RI": sdp.rand_index(labels, data["cluster"]),
        "Skater_reg MMSE": np.mean((by_region[:, 1:] - truth) ** 2),
    }


def default_fit(signal: str, clustering: str) -> dict[str, float]:
    """Each chain has its own kind of start, and is scored on its own."""
    data, began = regional(signal, 0), cpu_seconds()
    fit = sdp.ClusteredRegression(FORMULA, data, clustering=clustering, **PLAIN).fit(
        DRAWS, random_seed=1, progressbar=False
    )
    table, chains = fit.diagnostics(), fit.idata["posterior"]["labels"].to_numpy()
    return {
        "cpu_s": cpu_seconds() - began,
        "r_hat": table["r_hat"].max(),
        "ess": table["ess_bulk"].min(),
        **{
            f"RI from {s}": sdp.rand_index(sdp.dahl(c), data["cluster"])
            for s, c in zip(STARTS, chains, strict=True)
        },
    }


def main() -> None:
    with local_executor() as pool:
        scores = {
            signal: pd.DataFrame(
                pool.map(rival_scores, [signal] * REPLICATES, range(REPLICATES))
            ).mean()
            for signal in PAPER_SIGNALS
        }
    show(f"Regional layout, {REPLICATES} replicates", pd.DataFrame(scores))
    plan = [("strong", "dp"), *((signal, "spatial") for signal in sized(PAPER_SIGNALS, ["strong"]))]
    table = pd.DataFrame({key: default_fit(*key) for key in plan}).T
    show("Default fits of one regional data set", table)
    ratio = table["cpu_s"]["strong", "spatial"] / table["cpu_s"]["strong", "dp"]
    print(f"The spatial prior costs {ratio:.1f} times as much.")


if __name__ == "__main__":
    main()
