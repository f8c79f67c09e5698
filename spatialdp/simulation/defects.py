"""Ways in which real data depart from the paper's designs. None of them makes a cluster."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from spatialdp._types import Array, Generator
from spatialdp.inputs.locations import locate
from spatialdp.simulation.fields import draw_field

Defect = Callable[[pd.DataFrame, Array, Generator], None]
"""Changes a clean data set in place, given its noise: the response less its mean."""


def _heavy_tails(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["y"] += noise / np.sqrt(rng.chisquare(3, len(data))) - noise


def _outliers(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["spoilt"] = _some(len(data), 0.03, rng)
    data["y"] += data["spoilt"] * rng.choice([-1, 1], len(data)) * rng.uniform(8, 12, len(data))


def _unequal_variances(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["population"] = population = np.ceil(rng.lognormal(10, 1.2, len(data)))
    data["y"] += noise / np.sqrt(population * np.mean(1 / population)) - noise


def _skew(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["y"] += np.expm1(0.75 * noise - 0.75**2 / 2) / math.sqrt(math.expm1(0.75**2)) - noise


def _mistyped(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["spoilt"] = _some(len(data), 0.02, rng)
    data["x1"] *= np.where(data["spoilt"], 10, 1)


def _curvature(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["y"] += 0.7 * (data["x1"] ** 2 - 1)


def _kink(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    x = 0.5 * data["x1"] + stats.zscore(locate(data, None, None).xy[:, 0])
    data["y"] += data["beta_x1"] * (x - data["x1"]) + 3 * np.maximum(x, 0)
    data["x1"], data["beta_x1"] = x, data["beta_x1"] + 3 * (x > 0)


def _uneven_noise(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    eastings = locate(data, None, None).xy[:, 0]
    data["y"] += np.where(eastings > np.median(eastings), 2, 0.5) * noise - noise


def _overdispersion(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    data["y"] = rng.poisson((data["y"] - noise) * rng.gamma(5, 0.2, len(data)))


def _gradient(data: pd.DataFrame, noise: Array, rng: Generator) -> None:
    _drift(data, locate(data, None, None).xy[:, 1])


def _field(kernel: str) -> Defect:
    return lambda data, noise, rng: _drift(data, draw_field(data, kernel, 0.25, rng))


def _drift(data: pd.DataFrame, field: Array) -> None:
    """Give the field the sd of a gradient of 4 across a square, and add it to the slope of `x1`."""
    drift = 4 / math.sqrt(12) * (field - field.mean()) / (field.std() or 1.0)
    data["beta_x1"] += drift
    data["y"] += drift * data["x1"]


def _some(count: int, share: float, rng: Generator) -> Array:
    return rng.permutation(count) < max(1, round(share * count))


DEFECTS: dict[str, Defect] = {
    "none": lambda data, noise, rng: None,
    "heavy_tails": _heavy_tails,
    "outliers": _outliers,
    "unequal_variances": _unequal_variances,
    "skew": _skew,
    "mistyped": _mistyped,
    "curvature": _curvature,
    "kink": _kink,
    "uneven_noise": _uneven_noise,
    "overdispersion": _overdispersion,
    "gradient": _gradient,
    "smooth_field": _field("matern52"),
    "rough_field": _field("exponential"),
}
