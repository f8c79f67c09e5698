"""Add this format's fixtures for the installed PyMC. Existing ones are never made again.

Run from the `tests` folder: python -m results.saved.make
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import spatialdp as sdp
from cases import make_grid, quick
from spatialdp.storage.records import FORMAT_VERSION


def example():
    data = make_grid(4).assign(kind=["a", "b"] * 8, place=[f"0{i // 2}" for i in range(16)])
    data["people"] = [10, 300, 45, 2000] * 4
    return data.set_axis(
        pd.MultiIndex.from_product([["n", "s"], range(8)], names=["half", "number"])
    )


def new_rows():
    return example()[:4].assign(place=["00", "01", "new", "newer"], x=[1.0, -1, 0.5, 2])


if __name__ == "__main__":
    options = {"site": "place", "priors": sdp.Priors(sigma_y=pm.HalfNormal.dist(1))}
    models = {
        "dp": sdp.ClusteredRegression(
            "y ~ center(x) + kind",
            example(),
            shared="kind",
            clustering=sdp.DirichletProcess(5),
            **options,
        ),
    }
    models["spatial"] = sdp.ClusteredRegression(
        "y ~ x",
        example(),
        clustering=sdp.SpatialClusters(5),
        approximation="vecchia",
        neighbors=3,
        **options,
    )
    models["weights"] = sdp.SpatialRegression("y ~ x", example(), weights="people", **options)
    models["regions"] = sdp.ClusteredRegression(
        "y ~ x", example(), clustering=sdp.Regions(5), family="t", noise="log(people)", **options
    )
    counts = example().assign(y=lambda d: np.round(d["people"] * np.exp(d["y"] / 4) / 20))
    models["counts"] = sdp.ClusteredRegression(
        "y ~ x + offset(x / 10)",
        counts,
        clustering=sdp.DirichletProcess(5),
        family="negativebinomial",
        exposure="people",
        site="place",
        priors=sdp.Priors(dispersion=pm.HalfNormal.dist(1)),
    )
    models["select"] = sdp.ClusteredRegression(
        "y ~ x + kind", example(), clustering=sdp.Regions(5), select=True, keep="x", **options
    )
    if pm.__version__[0] == "5":
        models["mfm"] = sdp.ClusteredRegression(
            "y ~ x", example(), clustering=sdp.FiniteMixture(5), **options
        )
        models["varying"] = sdp.VaryingRegression("y ~ x", example(), **options)
    for name, model in models.items():
        path = Path(__file__).with_name(f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}-{name}.nc")
        if not path.exists():
            fit = quick(model, draws=20)
            fit.save(path)
            fit.predict(new_rows()).to_csv(path.with_suffix(".csv"), index=False)
