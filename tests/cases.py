"""Small data sets, and short fits of them."""

import warnings
from functools import partial

import arviz as az
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import special

import spatialdp as sdp
from spatialdp.inputs import dataset

LINKED = ["poisson", "negativebinomial", "bernoulli", "binomial"]
PLANAR = {"coords": ("u", "v"), "crs": "planar"}
plain_clusters = partial(sdp.ClusteredRegression, family="gaussian", drift=False)
"""The cheapest model with clusters, for tests of anything but the defaults."""


def model_named(kind):
    """By the first word of its class's name."""
    return plain_clusters if kind == "Clustered" else getattr(sdp, f"{kind}Regression")


def make_grid(side=6, seed=0, noise=0.3):
    """Points a kilometre apart; the slope is 2 in the east and -2 in the west."""
    rng = np.random.default_rng(seed)
    u, v = (axis.ravel() for axis in np.meshgrid(np.arange(side), np.arange(side)))
    x, east = rng.normal(size=side**2), u >= side / 2
    y = np.where(east, 2, -2) * x + noise * rng.normal(size=side**2)
    points = gpd.points_from_xy(500_000 + 1000 * u, 4_600_000 + 1000 * v)
    return gpd.GeoDataFrame({"y": y, "x": x, "east": east}, geometry=points, crs="EPSG:32631")


def make_tiny(sites=5, repeats=0, seed=3):
    """Few enough sites to enumerate. `repeats` extra rows go to the first two sites."""
    rng = np.random.default_rng(seed)
    site = np.concatenate([np.arange(sites), np.arange(repeats) % 2])
    u, v = rng.random((2, sites))[:, site]
    x, z = rng.normal(size=(2, len(site)))
    y = np.where(site % 2, 2, -1) * x + 0.5 * z + 0.5 * rng.normal(size=len(site))
    weight = rng.lognormal(sigma=1.2, size=len(site))
    return pd.DataFrame({"y": y, "x": x, "z": z, "u": u, "v": v, "site": site, "weight": weight})


def with_counts(data, family, seed=0, size=4.0):
    """The data with a response of a family with a link, and that family's arguments."""
    rng, predictor = np.random.default_rng(seed), data["y"].to_numpy() / 3
    sizes = np.ceil(size * rng.uniform(0.2, 2, len(data)))
    if family in ("poisson", "negativebinomial"):
        factors = 1 if family == "poisson" else rng.gamma(4, 1 / 4, len(data))
        y, options = rng.poisson(sizes * factors * np.exp(predictor)), {"exposure": "n"}
    else:
        options = {"trials": "n"} if family == "binomial" else {}
        y = rng.binomial(sizes.astype(int) if options else 1, special.expit(predictor))
    return data.assign(y=y, n=sizes), options | {"family": family}


def working_x(model):
    return model.description.scaling.covariates(model.description.data.design.x)


def working_y(model):
    return model.description.scaling.response(model.description.data.design.y)


def prepare(formula, data, needs_locations=True, **arguments):
    return dataset.prepare(formula, data, dataset.Arguments(**arguments), needs_locations)


def quick(model, quiet=True, **options):
    """A fit that is too short to have converged, and unless `quiet` is off does not say so."""
    settings = {"draws": 60, "tune": 40, "chains": 2, "cores": 1, "random_seed": 0} | options
    with warnings.catch_warnings():
        if quiet:
            warnings.simplefilter("ignore", sdp.FitWarning)
        return model.fit(progressbar=False, **settings)


def brief(model, **options):
    """A few draws, for a test that makes no claim about the posterior."""
    return quick(model, **{"draws": 10, "tune": 10} | options)


def mcse(draws):
    """The Monte Carlo error of the mean of chains × draws."""
    draws = np.asarray(draws, dtype=float)
    return draws.std() / np.sqrt(float(az.ess(draws, method="mean"))) if draws.std() else 0.0


def make_panel(sites=30, years=8, rho=0.7, jump=0.0, spread=0.0, seed=0):
    """Shuffled rows. The trend differs by `jump` between east and west, and by `spread` by site."""
    rng = np.random.default_rng(seed)
    (u, v), errors = rng.random((2, sites)), rng.normal(size=(years, sites))
    for year in range(1, years):
        errors[year] = rho * errors[year - 1] + np.sqrt(1 - rho**2) * errors[year]
    site, t = np.tile(np.arange(sites), years), np.repeat(np.linspace(-1, 1, years), sites)
    slope, x = jump * (u > 0.5) + spread * rng.normal(size=sites), rng.normal(size=len(t))
    y = rng.normal(size=sites)[site] + slope[site] * t + x + errors.ravel()
    columns = {"y": y, "x": x, "t": t, "year": np.repeat(2000 + np.arange(years), sites)}
    data = pd.DataFrame(columns | {"province": [f"p{s}" for s in site], "u": u[site], "v": v[site]})
    return data.sample(frac=1, random_state=seed)


def make_squares(columns, rows, seed=0):
    """A board of areas, each a kilometre wide. The slope is 2 in the east and -1 in the west."""
    rng, (v, u) = np.random.default_rng(seed), np.divmod(np.arange(columns * rows), columns)
    x, east = rng.normal(size=len(u)), u >= columns / 2
    table = {"y": np.where(east, 2, -1) * x + rng.normal(size=len(u)), "x": x, "u": u, "v": v}
    table |= {
        "side": np.where(east, "east", "west"),
        "state": [f"{a // 2}-{b // 2}" for a, b in zip(u, v, strict=True)],
    }
    shapes = shapely.box(*(1000.0 * np.array([u, v, u + 1, v + 1])))
    return gpd.GeoDataFrame(table, [f"s{i}" for i in range(len(u))], geometry=shapes, crs=32631)
