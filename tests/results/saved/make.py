"""Add fixtures of what this format brings, for the installed PyMC. None is ever made again.

Run from the `tests` folder: python -m results.saved.make
"""

from pathlib import Path

import pandas as pd
import pymc as pm
from libpysal.graph import Graph

import spatialdp as sdp
from cases import make_grid, quick
from spatialdp.storage.records import FORMAT_VERSION


def example():
    data = make_grid(4).assign(kind=["a", "b"] * 8, place=[f"0{i // 2}" for i in range(16)])
    data["people"], data["year"] = [10, 300, 45, 2000] * 4, [2000, 2001] * 8
    data["shire"] = [f"s{i // 4}" for i in range(16)]
    return data.set_axis(
        pd.MultiIndex.from_product([["n", "s"], range(8)], names=["half", "number"])
    )


def new_rows():
    places = ["00", "01", "new", "newer"]
    return example()[:4].assign(place=places, x=[1.0, -1, 0.5, 2], year=2003)


if __name__ == "__main__":
    data = example()
    chain = Graph.from_dicts({f"0{i}": [f"0{(i + d) % 8}" for d in (-1, 1)] for i in range(8)})
    options = {
        "panel": {"clustering": sdp.Regions(5), "time": "year"},
        "graph": {"clustering": sdp.Regions(5, units="shire"), "adjacency": chain, "kernel": "car"},
    }
    common = {
        "site": "place",
        "shared": "kind",
        "priors": sdp.Priors(sigma_y=pm.HalfNormal.dist(1)),
    }
    models = {
        name: sdp.RegionalRegression("y ~ x + kind", data, **common, **own)
        for name, own in options.items()
    }
    # Its sites come from its locations, and its noise drifts.
    models["noise"] = sdp.ClusteredRegression(
        "y ~ x",
        data.set_geometry(data.geometry.array[::2].repeat(2)),
        shared="1",
        priors=common["priors"],
    )
    for name, model in models.items():
        path = Path(__file__).with_name(f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}-{name}.nc")
        if not path.exists():
            fit = quick(model, draws=20)
            fit.save(path)
            new = new_rows()[: 2 if name == "graph" else None]  # The others are not in the graph.
            fit.predict(new).to_csv(path.with_suffix(".csv"), index=False)
