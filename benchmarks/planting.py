"""Plant a jump in the real response of a real map."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

import spatialdp as sdp
from benchmarks.cases import CASES


class Map(NamedTuple):
    term: str
    """The one whose slope may be made to jump."""
    areas: Callable[[pd.DataFrame], pd.Series]
    """Each row's state or province."""
    options: dict[str, Any]


MAPS = {
    "poland": Map("log(density)", lambda data: data["teryt"] // 100_000, {}),
    "south_counties": Map("RD90", lambda data: data["STATE_NAME"], {"noise": "log(PO90)"}),
    "us_counties": Map("median_age", lambda data: data["state_name"], {"noise": "log(population)"}),
    "switzerland": Map("log_density", lambda data: data["canton"], {"noise": "log(valid_votes)"}),
    "mortality": Map(
        "ice",
        lambda data: data["fips"].str[:2],
        {"family": "negativebinomial", "exposure": "at_risk_female"},
    ),
}


@cache
def unplanted(name: str) -> sdp.RegionalRegression:
    return sdp.RegionalRegression(*CASES[name](), **MAPS[name].options)


def blob(name: str, share: float, rng: np.random.Generator, waves: float = 0.25) -> np.ndarray:
    """A mask of the sites round one of them, within a radius that changes with the bearing."""
    points = unplanted(name).description.sites.coordinates
    centred = points - points[rng.integers(len(points))]
    u, v = (centred @ np.linalg.svd(points, full_matrices=False)[2][:2].T).T
    phases, bearing = rng.uniform(0, 2 * np.pi, 2), np.arctan2(v, u)
    radius = 1 + waves * (np.sin(2 * bearing + phases[0]) + np.sin(3 * bearing + phases[1]) / 2)
    reach = np.hypot(u, v) / radius
    return reach <= np.quantile(reach, share)


def states(name: str, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of the whole states round one site that come nearest to a share of the sites."""
    model = unplanted(name)
    areas, points = MAPS[name].areas(model.data), model.description.sites.coordinates
    distance = pd.Series(np.linalg.norm(points - points[rng.integers(len(points))], axis=1))
    by_area = distance.groupby(areas.to_numpy()).agg(["mean", "size"]).sort_values("mean")
    count = np.abs(by_area["size"].cumsum().to_numpy() - share * len(points)).argmin() + 1
    return areas.isin(by_area.index[:count]).to_numpy()


def covariate(name: str, term: str) -> np.ndarray:
    """What a jump of 1 adds to each row: a slope turns about its covariate's mean."""
    design = unplanted(name).description.data.design
    values = design.x[:, design.terms.index(term)]
    return values if term == "Intercept" else values - values.mean()


def roughness(name: str) -> float:
    """The sd of the difference between nearest neighbours' residuals, over √2."""
    description = unplanted(name).description
    (x, y), size = (description.data.design.x, description.data.design.y), description.data.sizes
    y = y if size is None else np.log(y / size.values)
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    return float(np.std(residuals - residuals[description.sites.nearest(1)[:, 0]]) / np.sqrt(2))


def planted(name: str, added: np.ndarray) -> sdp.RegionalRegression:
    """The model whose rows have something added to their predictors.

    Counts stay as they are, and their exposure shrinks.
    """
    model, options = unplanted(name), MAPS[name].options
    data: gpd.GeoDataFrame = model.data
    if exposure := options.get("exposure"):
        data[exposure] = data[exposure] / np.exp(added)
        return sdp.RegionalRegression(model.formula, data, **options)
    return with_response(name, model.description.data.design.y + added)


def with_response(name: str, y: np.ndarray) -> sdp.RegionalRegression:
    model = unplanted(name)
    formula = "response ~" + model.formula.split("~")[1]
    return sdp.RegionalRegression(formula, model.data.assign(response=y), **MAPS[name].options)
