"""Maps of a fit, for polygons and points."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.inputs.placement import are_areas
from spatialdp.plots import style
from spatialdp.plots.shapes import aspect_of, drawable


class Doubt(NamedTuple):
    """Rows × columns: posterior sds, and whether the sign has less than the probability `level`."""

    sd: pd.DataFrame
    unsure: pd.DataFrame | None = None
    level: float | None = None


def plot_clusters(
    geometry: gpd.GeoSeries | None,
    cluster: Array,
    certainty: Array,
    names: dict[int, str],
    title: str,
    ax: Axes | None,
) -> Axes:
    """Each row's `cluster`, paler where its `certainty` is lower. Those of cluster 0 are grey."""
    shapes = drawable(geometry)
    ax = style.axes(ax, figure_size(shapes, legend=2.5))
    areas, look, handles, labels = are_areas(shapes), look_of(shapes), [], []
    for k in sorted(np.unique(cluster), key=lambda k: k == 0):
        rows = cluster == k
        colours = style.cluster_colours(cluster[rows], certainty[rows])
        texture = {"hatch": style.hatch(k)} if areas else {"marker": style.marker(k)}
        shapes[rows].plot(ax=ax, color=colours, aspect=None, **look, **texture)
        handles.append(_swatch(style.colour(k), k, areas))
        labels.append(style.plain(names[k]))
    if cluster.any() and certainty.min() < 1:
        handles += [Patch(visible=False)] * 2
        labels += ["", "Certainty"]
        for name, colour in style.certainty_key().items():
            handles.append(_swatch(colour, 1, areas))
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
    return finish(ax, shapes, title)


def outline(geometry: gpd.GeoSeries | None, group: Array, ax: Axes) -> Axes:
    """Draw a line round each group of areas."""
    if are_areas(shapes := drawable(geometry)):
        whole = gpd.GeoDataFrame(geometry=shapes.make_valid().array).dissolve(group)
        whole.boundary.plot(ax=ax, color="0.15", linewidth=0.6, aspect=None)
    return ax


def plot_values(
    geometry: gpd.GeoSeries | None,
    values: pd.Series,
    title: str,
    stat: str,
    ax: Axes | None,
    doubt: Doubt | None = None,
) -> Axes:
    """One number for each row, which is the posterior statistic `stat`."""
    shapes = drawable(geometry)
    return _choropleth(
        style.axes(ax, figure_size(shapes, legend=1.2)), shapes, values, title, stat, doubt
    )


def plot_risk(
    geometry: gpd.GeoSeries | None,
    risk: pd.Series,
    relative_sd: float,
    title: str,
    label: str,
    ax: Axes | None,
) -> Axes:
    """Ratios, on a log scale that diverges from 1."""
    shapes, logs = drawable(geometry), np.log2(np.maximum(risk.to_numpy(), 1e-300))
    reach = style.reach_of_ratios(logs, relative_sd)
    ax = style.axes(ax, figure_size(shapes, legend=1.2))
    bar = _shade(ax, shapes, logs, ScalarMappable(Normalize(-reach, reach), "RdBu_r"), label)
    ticks = style.ticks_of_ratios(reach)
    bar.set_ticks(np.log2(ticks).tolist(), labels=[f"{tick:g}" for tick in ticks])
    return finish(ax, shapes, title)


def plot_chances(
    geometry: gpd.GeoSeries | None, chances: pd.Series, title: str, ax: Axes | None
) -> Axes:
    """Probabilities in five classes, of which only the outer ones are strong colours."""
    shapes = drawable(geometry)
    ax = style.axes(ax, figure_size(shapes, legend=1.2))
    colours = ListedColormap(colormaps["RdBu_r"]([0.1, 0.35, 0.5, 0.65, 0.9]))
    scale = ScalarMappable(BoundaryNorm([0, 0.05, 0.2, 0.8, 0.95, 1], 5, clip=True), colours)
    _shade(ax, shapes, chances.to_numpy(), scale, "Posterior probability")
    return finish(ax, shapes, title)


def plot_columns(
    geometry: gpd.GeoSeries | None, table: pd.DataFrame, stat: str, ax: Any, doubt: Doubt | None
) -> Array:
    """A panel for each column of a table of rows."""
    shapes = drawable(geometry)
    width, height = figure_size(shapes, legend=1.6)
    columns = 2 if table.shape[1] == 4 or width > 9 else 3
    panels = style.panels(ax, table.shape[1], (0.62 * width, 0.62 * height), columns)
    for panel, (name, values) in zip(panels, table.items(), strict=True):
        _choropleth(panel, shapes, values, str(name), stat, doubt)
    return panels


def _choropleth(
    ax: Axes, shapes: gpd.GeoSeries, column: pd.Series, title: str, stat: str, doubt: Doubt | None
) -> Axes:
    values = column.to_numpy()
    sd = 0.0 if doubt is None or stat == "sd" else doubt.sd[column.name].median()
    colours, low, high = style.scale_of(values, sd)
    label, unsure = stat_label(stat), None
    if doubt is not None and doubt.unsure is not None:
        mark = "hatched" if are_areas(shapes) else "hollow"
        label += f"\n({mark}: sign under {100 * (doubt.level or 0):g}% sure)"
        unsure = doubt.unsure[column.name].to_numpy()
    _shade(ax, shapes, values, ScalarMappable(Normalize(low, high), colours), label, unsure)
    return finish(ax, shapes, title)


def stat_label(stat: str) -> str:
    return f"Posterior {stat}" if stat in ("mean", "sd") else f"{stat.title()} end of 95% interval"


def _shade(
    ax: Axes,
    shapes: gpd.GeoSeries,
    values: Array,
    scale: Any,
    label: str,
    unsure: Array | None = None,
) -> Any:
    """Colour the shapes, and return their colour bar."""
    colours = scale.to_rgba(values)[:, :3]
    shapes.plot(ax=ax, color=colours, aspect=None, **(look := look_of(shapes)))
    if unsure is not None and unsure.any():
        if are_areas(shapes):
            look |= {"facecolor": "none", "hatch": "////", "edgecolor": "0.35", "linewidth": 0}
        else:
            look |= {"color": "white", "markersize": 0.35 * look["markersize"], "linewidth": 0}
        shapes[unsure].plot(ax=ax, aspect=None, **look)
    below, above = values.min() < scale.norm.vmin, values.max() > scale.norm.vmax
    beyond = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    return ax.figure.colorbar(scale, ax=ax, shrink=0.7, label=label, extend=beyond)


def look_of(shapes: gpd.GeoSeries) -> dict[str, Any]:
    """Outlines and markers that thin as the map fills. A panel's rows repeat their shapes."""
    count = len(np.unique(shapes.bounds, axis=0))
    look = {"edgecolor": "0.3", "linewidth": 0.3 if count < thresholds.OUTLINED_SHAPES else 0.0}
    if not are_areas(shapes):
        look["markersize"] = float(np.clip(14_000 / count, 1.5, 70))
    return look | {"rasterized": len(shapes) > thresholds.VECTOR_SHAPES}


def _swatch(colour: Array, cluster: int, areas: bool) -> Any:
    if areas:
        return Patch(facecolor=tuple(colour), edgecolor="0.3", lw=0.3, hatch=style.hatch(cluster))
    return Line2D([], [], ls="", marker=style.marker(cluster), ms=8, mew=0, color=tuple(colour))


def figure_size(shapes: gpd.GeoSeries, legend: float) -> tuple[float, float]:
    west, south, east, north = shapes.total_bounds
    shape = (east - west) / max((north - south) * aspect_of(shapes), 1e-300)
    return float(np.clip(5.2 * shape, 3, 10)) + legend, 5.6


def finish(ax: Axes, shapes: gpd.GeoSeries, title: str) -> Axes:
    ax.set_aspect(aspect_of(shapes))
    ax.set_title(style.plain(title))
    ax.set_axis_off()
    return ax
