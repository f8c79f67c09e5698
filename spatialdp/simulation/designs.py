"""The paper's simulation designs, on Georgia's counties or on any sites."""

from functools import cache

import geopandas as gpd
import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.datasets import load_georgia
from spatialdp.errors import InputError, check_choice, check_count
from spatialdp.inputs.locations import Locations, has_geometry, locate
from spatialdp.simulation.defects import DEFECTS
from spatialdp.simulation.fields import draw_field

TERMS = ("x1", "x2", "x3", "x4", "x5", "x6")
FORMULA = "y ~ 0 + " + " + ".join(TERMS)
PAPER_LAYOUTS = ("none", "random", "regional")
LAYOUTS = (*PAPER_LAYOUTS, "ring", "two_parts", "patches", "border")
SIGNALS = {
    "weak": ((1, 0, 1, 0, 0.5, 2), (1, 0.7, 0.3, 2, 0, 3), (2, 1, 0.8, 1, 0, 1)),
    "moderate": ((2, 0, 1, 0, 4, 2), (1, 0, 3, 2, 0, 3), (4, 1, 0, 3, 0, 1)),
    "strong": ((9, 0, -4, 0, 2, 5), (1, 7, 3, 6, 0, -1), (2, 0, 6, 1, 7, 0)),
    "two_slopes": ((1, 2, 0, 0, 0, 0), (3.5, 2, 0, 0, 0, 0), (1, -0.5, 0, 0, 0, 0)),
    "counts": ((0, 0.3, 0, 0, 0, 0), (0.5, 0.3, 0, 0, 0, 0), (0, -0.2, 0, 0, 0, 0)),
}
PAPER_SIGNALS = ("weak", "moderate", "strong")
_RANDOM_SIZES = (51, 49, 59)
_PATCHES = np.array([[0.15, 0.85], [0.55, 0.8], [0.4, 0.45], [0.2, 0.15], [0.75, 0.25]])
_GEORGIA = np.array([[-85.50, 30.71], [-81.13, 34.91]])  # The corners of its counties' centroids.


def simulate(
    layout: str = "regional",
    signal: str = "strong",
    defect: str = "none",
    *,
    sites: gpd.GeoDataFrame | int | None = None,
    random_seed: int | Generator | None = None,
) -> gpd.GeoDataFrame:
    """One data set from a design of the paper, to be fitted with `FORMULA`.

    Six standard normal covariates have coefficients set by cluster. The noise has variance 1, and
    so has the spatial effect, whose exponential kernel has a range of 0.4 of the largest distance.

    Parameters
    ----------
    layout
        The paper's `"none"` (one cluster), `"random"` and `"regional"` (three each); or `"ring"`
        (a core, a ring and the rest), `"two_parts"` (one of two clusters lies in opposite corners),
        `"patches"` (five, of which the last two reverse the coefficients of the first two) and
        `"border"` (two, on either side of a line that runs about north).
        A layout depends on the sites alone, so replicates share their true coefficients.
    signal
        The paper's `"weak"`, `"moderate"` or `"strong"`; or `"two_slopes"`, in which only `x1` and
        `x2` matter, and each differs by 2.5 in one cluster. Under `"counts"` those differ by 0.5,
        and `y` is Poisson: its mean is a column `expected`, of about 20, times the exponential of
        the regression and of a spatial effect whose sd is 0.2.
    defect
        What spoils the data set that the same seed gives without it. Noise of variance 1 that has
        `"heavy_tails"` (t with 3 degrees of freedom), `"skew"` (log-normal), or
        `"unequal_variances"` (inverse to a column `population`); `"outliers"` of about 10 in 3% of
        the rows; `x1` `"mistyped"` as ten times its value in 2%; or `"curvature"`, a term
        `0.7 x1²`; a `"kink"`, `3 max(x1, 0)` in an `x1` that rises eastwards; or `"uneven_noise"`,
        with an sd of 2 in the east and 0.5 in the west.
        Or the slope of `x1` drifts, with an sd of 1.15: as a `"gradient"` of about 4
        from south to north, a `"smooth_field"` (Matérn 5/2) or a `"rough_field"` (exponential),
        each with a range of 0.25. A column `spoilt` marks the outliers and the mistyped rows.
        Counts can be mistyped, or have `"overdispersion"`: a gamma factor of variance 0.2 on each
        row's mean.
    sites
        A GeoDataFrame, or a number of points to scatter over a square. By default, Georgia's
        counties.

    Returns
    -------
    Columns `y` and `x1` to `x6`, and the truth: `cluster`, `w` and `beta_x1` to `beta_x6`.
    """
    check_design(layout, signal, defect)
    rng, located = np.random.default_rng(random_seed), _locate(sites)
    count = len(located.xy)
    cluster = _clusters(layout, located.xy if sites is None else _stretch(located.xy))
    published = np.array(SIGNALS[signal], dtype=float)
    beta = np.vstack([published, published[:2, ::-1]])[cluster - 1]
    x = rng.standard_normal((count, 6))
    shapes = gpd.GeoDataFrame(geometry=located.geometry.array, index=located.geometry.index)
    w = draw_field(shapes, "exponential", 0.4, rng)
    noise, trend = rng.standard_normal(count), (x * beta).sum(axis=1)
    response = {"y": trend + w + noise}
    if signal == "counts":
        w, expected = 0.2 * w, 20 * np.exp(0.5 * noise - 0.5**2 / 2)
        response = {"y": rng.poisson(mean := expected * np.exp(trend + w)), "expected": expected}
        noise = response["y"] - mean
    columns = {
        **response,
        **dict(zip(TERMS, x.T, strict=True)),
        "cluster": cluster,
        "w": w,
        **{f"beta_{term}": values for term, values in zip(TERMS, beta.T, strict=True)},
    }
    data = gpd.GeoDataFrame(columns, geometry=located.geometry.array, index=shapes.index)
    DEFECTS[defect](data, noise, rng)
    return data


def check_design(*design: str) -> None:
    """Refuse anything but a known layout and signal, and perhaps a defect."""
    if len(design) not in (2, 3):
        raise InputError(
            "A design is a pair of layout and signal, such as ('regional', 'weak'), or those and "
            "a defect."
        )
    known = {"layout": LAYOUTS, "signal": SIGNALS, "defect": DEFECTS}
    for (name, choices), value in zip(known.items(), design, strict=False):
        check_choice(name, value, choices)
    counts, defect = design[1] == "counts", (*design, "none")[2]
    if defect not in ("none", "mistyped") and counts != (defect == "overdispersion"):
        raise InputError(
            f"The defect {defect!r} does not suit the signal {design[1]!r}. Counts can have "
            "'overdispersion' or 'mistyped', and only they can have the first."
        )


@cache
def _georgia() -> gpd.GeoDataFrame:
    return load_georgia().to_crs("EPSG:4326")


def _locate(sites: gpd.GeoDataFrame | int | None) -> Locations:
    if sites is None:
        sites = _georgia().copy()
    elif isinstance(sites, int | np.integer):
        check_count("sites", sites, 10)
        xy = 400_000 * np.random.default_rng(0).random((2, sites))
        sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy), crs="EPSG:3857")
    if not has_geometry(sites):
        raise InputError("sites must be a GeoDataFrame, or a number of points to scatter.")
    located = locate(sites, None, None)
    if located.gaps:
        raise InputError("Some of the sites have no geometry. Leave those rows out.")
    return located


def _stretch(xy: Array) -> Array:
    """Any sites, stretched over Georgia so that the same lines cut them into regions."""
    unit = (xy - xy.min(axis=0)) / np.where(np.ptp(xy, axis=0) > 0, np.ptp(xy, axis=0), 1)
    return _GEORGIA[0] + unit * (_GEORGIA[1] - _GEORGIA[0])


def _clusters(layout: str, degrees: Array) -> Array:
    lon, lat = degrees.T
    if layout == "regional":
        return np.select([lon - 2 * lat < -150, lon + lat > -51], [1, 2], 3)
    if layout == "random":
        rank = np.random.default_rng(0).permutation(len(lon)) + 0.5
        return 1 + np.searchsorted(np.cumsum(_RANDOM_SIZES), rank * sum(_RANDOM_SIZES) / len(lon))
    unit = (degrees - _GEORGIA[0]) / (_GEORGIA[1] - _GEORGIA[0])
    if layout == "border":
        return 1 + (unit[:, 0] > 0.4 + 0.2 * unit[:, 1])
    if layout == "ring":
        distance = np.linalg.norm(unit - unit.mean(axis=0), axis=1)
        return 1 + np.searchsorted(np.quantile(distance, [0.2, 0.65]), distance)
    if layout == "two_parts":
        reach = np.linalg.norm(unit[:, None] - np.array([[0.1, 0.9], [0.85, 0.1]]), axis=2).min(
            axis=1
        )
        return np.where(reach < np.quantile(reach, 0.35), 1, 2)
    if layout == "patches":
        wavy = unit + 0.06 * np.sin(9 * unit[:, ::-1])
        return 1 + np.linalg.norm(wavy[:, None] - _PATCHES, axis=2).argmin(axis=1)
    return np.ones(len(lon), dtype=int)
