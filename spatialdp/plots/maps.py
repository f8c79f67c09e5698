"""Maps of a fit, for polygons and points."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.plots import style
from spatialdp.results.clustered import ClusteredFit
from spatialdp.results.fit import Fit

_CERTAINTY = ((0.9, 1.0, "90% or more"), (0.6, 0.6, "60 to 90%"), (0.0, 0.28, "under 60%"))
"""The least probability of each class, the strength of its colour, and its name."""


def plot_clusters(fit: ClusteredFit, method: str, ax: Axes | None) -> Axes:
    shapes = _shapes(fit)
    ax = style.axes(ax, _figure_size(shapes, legend=2.0))
    cluster, certainty = fit.partition(method).to_numpy(), fit._certainty(method)
    strength = np.select([certainty >= c[0] for c in _CERTAINTY], [c[1] for c in _CERTAINTY])
    areas, numbers = _are_areas(shapes), range(1, cluster.max() + 1)
    colours = np.array([style.colour(k) for k in numbers])[cluster - 1]
    colours = 1 - strength[:, None] * (1 - colours)
    handles, labels = [], []
    for k in numbers:
        rows = cluster == k
        texture = {"hatch": style.hatch(k)} if areas else {"marker": style.marker(k)}
        shapes[rows].plot(ax=ax, color=colours[rows], aspect=None, **_look(shapes), **texture)
        handles.append(_swatch(style.colour(k), k, areas))
        labels.append(f"Cluster {k} ({rows.sum():,})")
    handles += [Patch(visible=False)] * 2
    labels += ["", "Certainty"]
    for _, share, name in _CERTAINTY:
        handles.append(_swatch(np.full(3, 1 - 0.75 * share), 1, areas))
        labels.append(name)
    ax.legend(
        handles,
        labels,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        ncols=1 + len(handles) // 28,
        fontsize="medium" if len(handles) < 20 else "small",
    )
    return _finish(ax, shapes, f"Clusters in the regression of {fit._data.design.response}")


def _shapes(fit: Fit) -> gpd.GeoSeries:
    geometry = fit._data.geometry
    if geometry is None:
        raise InputError("A map needs locations. Fit a GeoDataFrame, or pass coords= as well.")
    shapes = geometry.reset_index(drop=True)
    if not _are_areas(shapes):
        shapes = gpd.GeoSeries(shapely.centroid(np.asarray(shapes.array)), crs=shapes.crs)
    if shapes.crs is not None and shapes.crs.is_geographic:
        # A region that spans the antimeridian is narrower on longitudes from -360 to 0.
        moved = shapes.transform(lambda xy: np.c_[xy[:, 0] % -360, xy[:, 1]])
        if np.ptp(moved.total_bounds[::2]) < 0.6 * np.ptp(shapes.total_bounds[::2]):
            return moved
    return shapes


def _are_areas(shapes: gpd.GeoSeries) -> bool:
    return bool((shapely.get_dimensions(np.asarray(shapes.array)) == 2).all())


def _look(shapes: gpd.GeoSeries) -> dict[str, Any]:
    """Outlines and markers that thin as the map fills."""
    count = len(shapes)
    look = {"edgecolor": "0.3", "linewidth": 0.3 if count < 1000 else 0.0}
    if not _are_areas(shapes):
        look["markersize"] = float(np.clip(14_000 / count, 1.5, 70))
    return look | {"rasterized": count > 5000}


def _swatch(colour: Array, cluster: int, areas: bool) -> Any:
    if areas:
        return Patch(facecolor=tuple(colour), edgecolor="0.3", lw=0.3, hatch=style.hatch(cluster))
    return Line2D([], [], ls="", marker=style.marker(cluster), ms=8, mew=0, color=tuple(colour))


def _aspect(shapes: gpd.GeoSeries) -> float:
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    return float(1 / np.cos(np.radians(np.clip(shapes.total_bounds[1::2].mean(), -80, 80))))


def _figure_size(shapes: gpd.GeoSeries, legend: float) -> tuple[float, float]:
    west, south, east, north = shapes.total_bounds
    shape = (east - west) / max((north - south) * _aspect(shapes), 1e-300)
    return float(np.clip(5.2 * shape, 3, 10)) + legend, 5.6


def _finish(ax: Axes, shapes: gpd.GeoSeries, title: str) -> Axes:
    ax.set_aspect(_aspect(shapes))
    ax.set_title(style.plain(title))
    ax.set_axis_off()
    return ax
