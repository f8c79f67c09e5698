"""Add fixtures of what this format brings, for the installed PyMC. None is ever made again.

Run from the `tests` folder: python -m results.saved.make
"""

from pathlib import Path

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
    data = example()
    options = {"site": "place", "clustering": sdp.Regions(5), "shared": "kind"}
    priors = sdp.Priors(sigma_y=pm.HalfNormal.dist(1))
    models = {"drift": sdp.RegionalRegression("y ~ x + kind", data, priors=priors, **options)}
    for name, model in models.items():
        path = Path(__file__).with_name(f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}-{name}.nc")
        if not path.exists():
            fit = quick(model, draws=20)
            fit.save(path)
            fit.predict(new_rows()).to_csv(path.with_suffix(".csv"), index=False)
