"""A map of the borders between neighbouring places."""

from itertools import cycle

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spatialdp._types import Array
from spatialdp.inputs.placement import are_areas, first_rows
from spatialdp.plots import maps, style
from spatialdp.plots.shapes import aspect_of, drawable

_CLASSES = (
    (0.2, "#E9B44C", 1.0, "20 to 50%"),
    (0.5, "#D55E00", 1.8, "50 to 90%"),
    (0.9, "#4A0D1E", 2.8, "90% or more"),
)
"""The least probability of each, its colour, its width and its name."""
_GIVEN = ((0.5, "0.25", 2.0, "Given, and not found"),)
_MISS_COLOURS, _MISS_WIDTH = ("#8FC4E8", "#8FD6B8", "#C9B3E0"), 5.0
"""A near miss is a pale band, under any border that it runs along."""


def plot_borders(
    geometry: gpd.GeoSeries | None,
    site_of_row: Array,
    borders: tuple[Array, Array],
    given: bool,
    misses: dict[str, Array],
    title: str,
    ax: Axes | None,
) -> Axes:
    """`borders` are pairs of sites and their chances, unless they were `given`.

    `misses` has the masks of the sites of some regions to outline, by name.
    """
    shapes, (pairs, chances) = drawable(geometry), borders
    ax = style.axes(ax, maps.figure_size(shapes, legend=2.5))
    look = maps.look_of(shapes) | {"edgecolor": "white"}
    shapes.plot(ax=ax, color="0.88" if are_areas(shapes) else "0.78", aspect=None, **look)
    places = np.asarray(shapes.array)[first_rows(site_of_row)]
    classes = _GIVEN if given else _CLASSES
    kinds = np.searchsorted([least for least, *_ in classes], chances, side="right") - 1
    handles: list[Line2D] = []
    for kind, (_, colour, width, name) in enumerate(classes):
        if (kinds == kind).any():
            first, second = places[pairs[kinds == kind].T]
            lines = gpd.GeoSeries(_between(first, second, aspect_of(shapes)))
            lines.plot(
                ax=ax, color=colour, linewidth=width, capstyle="round", aspect=None, zorder=3
            )
        handles.insert(0, Line2D([], [], color=colour, linewidth=width, label=name))
    for (name, members), colour in zip(misses.items(), cycle(_MISS_COLOURS)):
        if len(parted := pairs[members[pairs[:, 0]] != members[pairs[:, 1]]]):
            first, second = places[parted.T]
            lines = gpd.GeoSeries(_between(first, second, aspect_of(shapes)))
            lines.plot(
                ax=ax, color=colour, linewidth=_MISS_WIDTH, capstyle="round", aspect=None, zorder=2
            )
            handles.append(Line2D([], [], color=colour, linewidth=_MISS_WIDTH, label=name))
    ax.legend(
        handles,
        [str(handle.get_label()) for handle in handles],
        title=None if given else "Probability of a border",
        loc="center left",
        bbox_to_anchor=(1.0, 0.5),
        frameon=False,
    )
    none = ":\nno two regions touch" if given else ":\nnone is as likely as 20%"
    return maps.finish(ax, shapes, title + none * bool((kinds < 0).all()))


def _between(first: Array, second: Array, aspect: float) -> Array:
    """The edge that two shapes share, or else a stroke across the way between them."""
    start, end = (shapely.get_coordinates(shapely.centroid(s)) for s in (first, second))
    middle, across = (start + end) / 2, 0.3 * (end - start)[:, ::-1] * [-aspect, 1 / aspect]
    lines = shapely.linestrings(np.stack([middle - across, middle + across], axis=1))
    if shapely.get_dimensions(first[0]) < 2:
        return lines
    edges = shapely.line_merge(
        shapely.intersection(shapely.boundary(first), shapely.make_valid(second))
    )
    return np.where(shapely.length(edges) > 0, edges, lines)
