"""Fits of format 1 whose inputs would now be refused, or read or scaled in another way.

Only commit 49e3abc can make them. With that commit on the path, from the `tests` folder:
python -m results.saved.awkward
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import shapely
from scipy.spatial.distance import cdist

import spatialdp as sdp
from cases import make_grid, quick

FOLDER = Path(__file__).with_name("awkward")


def table():
    data, rng = make_grid(5), np.random.default_rng(1)
    data["g"], data["year"] = np.resize(["a", "b", "c"], 25), rng.integers(2010, 2021, 25)
    data["age"], data["age_group"] = rng.integers(20, 70, 25), np.resize([1, 2], 25)
    data["kelvin"], data["before"] = 290 + data["x"], rng.normal(size=25)
    data["poor (%)"], data["poor (#)"] = rng.uniform(5, 30, 25), rng.uniform(500, 3000, 25)
    data["third"], data["yes"] = pd.qcut(data["before"], 3), (data["y"] > 0) * 1.0
    data["height"] = np.where(data.index == 20, -9999, 100 + 10 * data["before"])
    data["marked"] = np.where(data.index < 20, ":", np.resize(["1.5", "2.5"], 25))
    data["place"] = [f"p{i:02}" for i in range(24, -1, -1)]
    return data


def moved(data):
    """New rows, between the fitted ones."""
    return data[:4].set_geometry(data.geometry[:4].translate(300, 400))


def cases():
    """For each name: the kind of model, its formula, data and options, and the new rows."""
    data = table()
    few = {"clustering": sdp.DirichletProcess(4)}
    formulas = {
        "dropped-square": "y ~ x + x^2",
        "subtracted-response": "y - before ~ x",
        "exclusive-or": "y ~ C(age_group) + I(age^2)",
        "shared-state": "y ~ scale(`poor (%)`) + scale(`poor (#)`)",
        "quoted-names": "y ~ log(`poor (%)`) + center(x) + C(g, contr.sum) + bs(before, df=3)",
        "quantiles": "y ~ x + third",
        "raster-code": "y ~ x + height",
        "marks-as-levels": "y ~ x + marked",
        "no-intercept": "y ~ 0 + g + year",
    }
    found = {name: ("Spatial", formula, data, {}) for name, formula in formulas.items()}
    squares = data.set_geometry(data.buffer(400, cap_style="square"))
    east, north = data.geometry[7].coords[0]
    corners = [(-400, -400), (400, 400), (400, -400), (-400, 401)]
    squares.loc[7, "geometry"] = shapely.Polygon(np.add(corners, (east, north)))
    stray = data.to_crs(4326)
    stray.loc[24, "geometry"] = shapely.Point(0, 0)
    overrides = sdp.Priors(mu=pm.Normal.dist(1, 0.01), sigma_beta=pm.HalfNormal.dist(1))
    finite = {"clustering": sdp.FiniteMixture(4), "priors": sdp.Priors(alpha=pm.Gamma.dist(2, 1))}
    found |= {
        "kelvin": ("Clustered", "y ~ kelvin", data, {"shared": "1", **few}),
        "varying-no-intercept": ("Varying", "y ~ 0 + g + year", data, {}),
        "linear-unused-prior": (
            "Linear",
            "y ~ x",
            data,
            {"priors": sdp.Priors(phi=pm.Gamma.dist(2, 1))},
        ),
        "ties": ("Clustered", "yes ~ x", data, few),
        "overrides": ("Clustered", "y ~ x", data, {"priors": overrides, **few}),
        "finite-with-alpha": ("Clustered", "y ~ x", data, finite),
        "bow-tie": ("Spatial", "y ~ x", squares, {}),
        "null-island": ("Spatial", "y ~ x", stray, {}),
        "grads": ("Spatial", "y ~ x", data.to_crs(4807), {}),
        "vecchia": ("Spatial", "y ~ x", data, {"approximation": "vecchia", "neighbors": 3}),
    }
    new = moved(data)
    found = {name: (*case, {"new": new}) for name, case in found.items()}
    found["grads"] = (*found["grads"][:4], {"new": new.to_crs(4807)})
    xy, plain = data.get_coordinates(), pd.DataFrame(data.drop(columns="geometry"))
    labelled = pd.DataFrame(cdist(xy, xy), data["place"], data["place"])
    given = {"new": plain[:4].drop(columns="place"), "distance": cdist(new.get_coordinates(), xy)}
    found["distances"] = "Spatial", "y ~ x", plain, {"distance": labelled, "site": "place"}, given
    return found


def answers(fit, new):
    """What a user could have got from a fit."""
    tables = {
        "coefficients": fit.coefficients(),
        "local_coefficients": fit.local_coefficients(),
        "spatial_effect": fit.spatial_effect(),
        "residuals": fit.residuals(),
        "criteria": pd.Series([fit.lpml(), fit.p_d()]),
        "predict": fit.predict(**new),
    }
    found = {name: values.to_numpy().ravel().tolist() for name, values in tables.items()}
    return found | {"terms": list(fit.local_coefficients())}


def prior_density(fit):
    """The model's log density at one point, which shows that its priors are as they were."""
    model = fit.model.pymc_model
    point = {name: np.zeros_like(value) for name, value in model.initial_point().items()}
    point = {name: value + (value.dtype.kind == "f") for name, value in point.items()}
    return float(model.compile_logp(mode="FAST_COMPILE")(point))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (kind, formula, data, options, new) in cases().items():
        if not (path := FOLDER / f"{name}.nc").exists():
            model = getattr(sdp, f"{kind}Regression")(formula, data, **options)
            fit = quick(model, draws=10, tune=20, chains=1)
            fit.save(path)
            found = answers(fit, new) | {"density": prior_density(fit)}
            path.with_suffix(".json").write_text(json.dumps(found) + "\n")
