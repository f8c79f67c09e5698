"""The shortest call on maps without regions: what it claims, and whether its intervals cover.

Usage: python -m benchmarks.defaults. Results gather in `output/defaults/`.
"""

from itertools import product

import numpy as np

import spatialdp as sdp
from benchmarks import studies
from benchmarks.measure import show, sized
from spatialdp.simulation import simulate

MODELS = {"regional": sdp.RegionalRegression, "clustered": sdp.ClusteredRegression}
DEFECTS = "none", "gradient", "outliers", "skew", "unequal_variances", "uneven_noise", "kink"
MAPS, SITES, DRAWS = sized(20, 3), 250, sized(120, 60)


def trial(model: str, defect: str, number: int) -> dict[str, float]:
    """Half of the sites are fitted. Coverage is NaN if a check has withheld the finding."""
    data = simulate("none", "two_slopes", defect, sites=2 * SITES, random_seed=number)
    fitted, new = data[:SITES], data[SITES:]
    fit = MODELS[model]("y ~ x1 + x2", fitted).fit(DRAWS, random_seed=number, **studies.SHORT)
    finding, predicted = fit.summary().finding, fit.predict(new, draws=DRAWS)
    slopes, truth = ["x1", "x2"], fitted[["beta_x1", "beta_x2"]].to_numpy()
    lower, upper = (fit.local_coefficients(end)[slopes].to_numpy() for end in ("lower", "upper"))
    covered = {
        "slopes": (fitted, ((lower <= truth) & (truth <= upper)).mean(axis=1)),
        "new rows": (new, new["y"].between(predicted["lower"], predicted["upper"]).to_numpy()),
    }
    found = {
        "regions": finding.how in ("borders", "clusters"),
        "withheld": finding.withheld is not None,
        "varies": finding.varies == "yes",
        "one relationship": finding.varies == "no",
    }
    for name, (rows, hits) in covered.items():
        east = (rows.geometry.x > data.geometry.x.median()).to_numpy()
        north = (rows.geometry.y > data.geometry.y.median()).to_numpy()
        for side, half in {"E": east, "W": ~east, "N": north, "S": ~north}.items():
            found[f"{name} {side}"] = np.nan if finding.withheld else hits[half].mean()
    return found


if __name__ == "__main__":
    keys = ((model, defect, i) for i, model, defect in product(range(MAPS), MODELS, DEFECTS))
    table = studies.study("defaults", trial, keys)
    show("Shares of the maps, and coverage", table.groupby(level=[0, 1], sort=False).mean())
