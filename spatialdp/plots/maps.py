"""Maps of a fit, for polygons and points."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.shapes import centres, degrees_per_unit, simple_parts, wrap
from spatialdp.plots import style

_CERTAINTY = ((0.9, 1.0, "90% or more"), (0.6, 0.6, "60 to 90%"), (0.0, 0.28, "under 60%"))
"""The least probability of each class, the strength of its colour, and its name."""


class Fading(NamedTuple):
    """Rows × columns whose sign has less than the probability `level`."""

    unsure: pd.DataFrame
    level: float


def plot_clusters(
    geometry: gpd.GeoSeries | None, cluster: Array, certainty: Array, title: str, ax: Axes | None
) -> Axes:
    """Each row's `cluster`, paler where its `certainty` is lower. Those of cluster 0 are grey."""
    shapes = _shapes(geometry)
    ax = style.axes(ax, _figure_size(shapes, legend=2.5))
    strength = np.select([certainty >= c[0] for c in _CERTAINTY], [c[1] for c in _CERTAINTY])
    areas, look, handles, labels = _are_areas(shapes), _look(shapes), [], []
    for k in sorted(np.unique(cluster), key=lambda k: k == 0):
        rows = cluster == k
        colours = 1 - (strength if k else np.ones(len(rows)))[rows, None] * (1 - style.colour(k))
        texture = {"hatch": style.hatch(k)} if areas else {"marker": style.marker(k)}
        shapes[rows].plot(ax=ax, color=colours, aspect=None, **look, **texture)
        handles.append(_swatch(style.colour(k), k, areas))
        labels.append(f"{f'Cluster {k}' if k else 'Not supported'} ({rows.sum():,})")
    if cluster.any():
        handles += [Patch(visible=False)] * 2
        labels += ["", "Certainty"]
        for _, share, name in _CERTAINTY:
            handles.append(_swatch(1 - share * (1 - style.colour(1)), 1, areas))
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
    return _finish(ax, shapes, title)


def plot_values(
    geometry: gpd.GeoSeries | None,
    values: pd.Series,
    title: str,
    stat: str,
    ax: Axes | None,
    fading: Fading | None = None,
) -> Axes:
    """One number for each row, which is the posterior statistic `stat`."""
    shapes = _shapes(geometry)
    return _choropleth(
        style.axes(ax, _figure_size(shapes, legend=1.2)), shapes, values, title, stat, fading
    )


def plot_risk(
    geometry: gpd.GeoSeries | None, risk: pd.Series, title: str, label: str, ax: Axes | None
) -> Axes:
    """Ratios, on a log scale that diverges from 1."""
    shapes, logs = _shapes(geometry), np.log2(np.maximum(risk.to_numpy(), 1e-300))
    reach = np.quantile(np.abs(logs), 0.99 if len(logs) > thresholds.OUTLINED_SHAPES else 1)
    reach = float(np.clip(reach, 0.05, 4))
    ax = style.axes(ax, _figure_size(shapes, legend=1.2))
    bar = _shade(ax, shapes, logs, ScalarMappable(Normalize(-reach, reach), "RdBu_r"), label)
    ticks = [
        float(f"{2 ** (share * reach):.{2 + (reach < 0.5)}g}")
        for share in (-0.9, -0.45, 0, 0.45, 0.9)
    ]
    bar.set_ticks(np.log2(ticks).tolist(), labels=[f"{tick:g}" for tick in ticks])
    return _finish(ax, shapes, title)


def plot_chances(
    geometry: gpd.GeoSeries | None, chances: pd.Series, title: str, ax: Axes | None
) -> Axes:
    """Probabilities in five classes, of which only the outer ones are strong colours."""
    shapes = _shapes(geometry)
    ax = style.axes(ax, _figure_size(shapes, legend=1.2))
    colours = ListedColormap(colormaps["RdBu_r"]([0.1, 0.35, 0.5, 0.65, 0.9]))
    scale = ScalarMappable(BoundaryNorm([0, 0.05, 0.2, 0.8, 0.95, 1], 5, clip=True), colours)
    _shade(ax, shapes, chances.to_numpy(), scale, "Posterior probability")
    return _finish(ax, shapes, title)


def plot_columns(
    geometry: gpd.GeoSeries | None, table: pd.DataFrame, stat: str, ax: Any, fading: Fading | None
) -> Array:
    """A panel for each column of a table of rows."""
    shapes = _shapes(geometry)
    width, height = _figure_size(shapes, legend=1.6)
    columns = 2 if table.shape[1] == 4 or width > 9 else 3
    panels = style.panels(ax, table.shape[1], (0.62 * width, 0.62 * height), columns)
    for panel, (name, values) in zip(panels, table.items(), strict=True):
        _choropleth(panel, shapes, values, str(name), stat, fading)
    return panels


def _choropleth(
    ax: Axes, shapes: gpd.GeoSeries, column: pd.Series, title: str, stat: str, fading: Fading | None
) -> Axes:
    """Values of both signs get a scale that diverges from 0. A few extremes do not set it."""
    values = column.to_numpy()
    low, high = (
        np.quantile(values, [0.005, 0.995])
        if len(values) > thresholds.OUTLINED_SHAPES
        else (values.min(), values.max())
    )
    colours = "RdBu_r" if low < 0 < high else "viridis"
    if low < 0 < high:
        low, high = min(low, -high), max(high, -low)
    elif high - low <= 1e-9 * abs(high):
        low, high = low - (0.05 * abs(low) or 1), high + (0.05 * abs(high) or 1)
    label, unsure = stat_label(stat), None
    if fading is not None:
        label += f"\n(grey: sign under {100 * fading.level:g}% sure)"
        unsure = fading.unsure[column.name].to_numpy()
    _shade(ax, shapes, values, ScalarMappable(Normalize(low, high), colours), label, unsure)
    return _finish(ax, shapes, title)


def stat_label(stat: str) -> str:
    return f"Posterior {stat}" if stat in ("mean", "sd") else f"{stat.title()} end of 95% interval"


def _shade(
    ax: Axes,
    shapes: gpd.GeoSeries,
    values: Array,
    scale: Any,
    label: str,
    faded: Array | None = None,
) -> Any:
    """Colour the shapes, and return their colour bar."""
    colours = scale.to_rgba(values)[:, :3]
    if faded is not None:
        colours[faded] = 0.15 * colours[faded] + 0.85 * 0.8
    shapes.plot(ax=ax, color=colours, aspect=None, **_look(shapes))
    below, above = values.min() < scale.norm.vmin, values.max() > scale.norm.vmax
    beyond = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    return ax.figure.colorbar(scale, ax=ax, shrink=0.7, label=label, extend=beyond)


def _shapes(geometry: gpd.GeoSeries | None) -> gpd.GeoSeries:
    if geometry is None:
        raise InputError("A map needs locations. Fit a GeoDataFrame, or pass coords= as well.")
    if _are_areas(geometry):
        drawn = [_polygons(shape) for shape in shapely.force_2d(np.asarray(geometry.array))]
    else:
        drawn = shapely.points(centres(geometry)[0])
    shapes = gpd.GeoSeries(drawn, crs=geometry.crs)
    if shapes.crs is not None and shapes.crs.is_geographic:
        # Longitudes may jump at the antimeridian or at Greenwich. Put the jump outside the region.
        turn = 360 / degrees_per_unit(shapes.crs)
        for west in -turn, -turn / 2:
            moved = gpd.GeoSeries(wrap(np.asarray(shapes.array), west, turn), crs=shapes.crs)
            if np.ptp(moved.total_bounds[::2]) < 0.6 * np.ptp(shapes.total_bounds[::2]):
                return moved
    return shapes


def _polygons(shape: Any) -> Any:
    """A shape without the points, lines and empty parts that cannot be filled."""
    if isinstance(shape, shapely.Polygon):
        return shape
    parts = [part for part in simple_parts(shape) if isinstance(part, shapely.Polygon)]
    return shapely.MultiPolygon(parts) if parts else shapely.Polygon()


def _are_areas(shapes: gpd.GeoSeries) -> bool:
    return bool((shapely.get_dimensions(np.asarray(shapes.array)) == 2).all())


def _look(shapes: gpd.GeoSeries) -> dict[str, Any]:
    """Outlines and markers that thin as the map fills. A panel's rows repeat their shapes."""
    count = len(np.unique(shapes.bounds, axis=0))
    look = {"edgecolor": "0.3", "linewidth": 0.3 if count < thresholds.OUTLINED_SHAPES else 0.0}
    if not _are_areas(shapes):
        look["markersize"] = float(np.clip(14_000 / count, 1.5, 70))
    return look | {"rasterized": len(shapes) > thresholds.VECTOR_SHAPES}


def _swatch(colour: Array, cluster: int, areas: bool) -> Any:
    if areas:
        return Patch(facecolor=tuple(colour), edgecolor="0.3", lw=0.3, hatch=style.hatch(cluster))
    return Line2D([], [], ls="", marker=style.marker(cluster), ms=8, mew=0, color=tuple(colour))


def _aspect(shapes: gpd.GeoSeries) -> float:
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    latitude = shapes.total_bounds[1::2].mean() * degrees_per_unit(shapes.crs)
    return float(1 / np.cos(np.radians(np.clip(latitude, -80, 80))))


def _figure_size(shapes: gpd.GeoSeries, legend: float) -> tuple[float, float]:
    west, south, east, north = shapes.total_bounds
    shape = (east - west) / max((north - south) * _aspect(shapes), 1e-300)
    return float(np.clip(5.2 * shape, 3, 10)) + legend, 5.6


def _finish(ax: Axes, shapes: gpd.GeoSeries, title: str) -> Axes:
    ax.set_aspect(_aspect(shapes))
    ax.set_title(style.plain(title))
    ax.set_axis_off()
    return ax
