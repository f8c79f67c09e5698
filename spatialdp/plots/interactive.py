"""A map with layers, zoom and hover, which Bokeh draws in the browser."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.inputs.placement import are_areas
from spatialdp.plots import style
from spatialdp.plots.shapes import aspect_of, drawable

_KEY_HEIGHT = 56
"""Pixels under the map. They are kept for every layer, so that switching moves nothing."""


@dataclass(frozen=True)
class Layer:
    """One result for each place."""

    title: str
    label: str
    """Its shorter name, on hover."""
    caption: str
    texts: list[str]
    values: Array
    """Numbers, or places × (red, green, blue) for a layer with a `key`."""
    key: list[tuple[str, str]] = field(default_factory=list)
    """The name and the colour of each class."""
    ratios: bool = False


@dataclass(frozen=True)
class Chart:
    geometry: gpd.GeoSeries
    names: list[str]
    layers: list[Layer]
    note: str = ""


def document_of(chart: Chart) -> dict[str, Any]:
    """The map as JSON for BokehJS. `templates/map.js` finds its parts by their names.

    The user's text goes only where Bokeh treats it as text: in values, and in the hover's labels.
    """
    from bokeh import embed, models, plotting  # Slow, and most fits never need it.

    shapes, count = drawable(chart.geometry), len(chart.names)
    columns: dict[str, Any] = _coordinates(shapes) | {"name": chart.names}
    for i, layer in enumerate(chart.layers):
        fill = list(map(to_hex, layer.values)) if layer.key else _compact(layer.values)
        columns |= {f"fill{i}": fill, f"text{i}": layer.texts}
    wheel = models.WheelZoomTool(zoom_on_axis=False, maintain_focus=False)
    figure = plotting.figure(
        name="map",
        tools=["pan", wheel, "zoom_in", "zoom_out", "reset", "save"],
        active_scroll=wheel,
        toolbar_location="above",
        match_aspect=True,
        lod_threshold=None,  # Else a full map turns to a grey sample while it moves.
        sizing_mode="stretch_both",
        x_axis_location=None,
        y_axis_location=None,
        min_border_bottom=_KEY_HEIGHT,
        outline_line_color="#dddddd",
    )
    figure.grid.visible, figure.toolbar.logo = False, None
    look = {"source": models.ColumnDataSource(columns), "name": "places", "fill_color": "white"}
    look |= {"line_color": "#4d4d4d" if count < thresholds.OUTLINED_SHAPES else None}
    if are_areas(shapes):
        figure.multi_polygons("x", "y", line_width=0.4, **look)
    else:
        figure.background_fill_color = "#e3e6e8"  # Values near 0 are all but white.
        figure.scatter("x", "y", size=float(np.clip(300 / np.sqrt(count), 4, 12)), **look)
    lines = [(layer.label, f"\N{NO-BREAK SPACE}@text{i}") for i, layer in enumerate(chart.layers)]
    tooltips = [("", "\N{NO-BREAK SPACE}@name"), *lines]
    figure.add_tools(
        models.HoverTool(tooltips=tooltips, limit=1, point_policy="follow_mouse", visible=False)
    )
    for i, layer in enumerate(chart.layers):
        if not layer.key:
            bar = models.ColorBar(name=f"bar{i}", visible=False, height=12, **_scale(layer, models))
            figure.add_layout(bar, "below")
    return dict(embed.json_item(figure))


def library() -> str:
    """The source of BokehJS."""
    from bokeh.resources import Resources

    return "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)


def _scale(layer: Layer, models: Any) -> dict[str, Any]:
    """The colours of the static maps."""
    (colours, low, high), mapper, ticks = style.scale_of(layer.values), models.LinearColorMapper, {}
    if layer.ratios:
        reach = style.reach_of_ratios(np.log2(np.maximum(layer.values, 1e-300)))
        colours, low, high, mapper = "RdBu_r", 2**-reach, 2**reach, models.LogColorMapper
        marks = style.ticks_of_ratios(reach)
        ticks = {"ticker": models.FixedTicker(ticks=marks)}
        ticks["formatter"] = models.BasicTickFormatter()
    palette = list(map(to_hex, colormaps[colours](np.linspace(0, 1, 127))))
    return {"color_mapper": mapper(palette=palette, low=low, high=high), **ticks}


def _compact(values: Array) -> Array:
    """In single precision, if that has the range."""
    return values.astype(np.float32 if 1e-30 < np.abs(values).max() < 1e30 else np.float64)


def _coordinates(shapes: gpd.GeoSeries) -> dict[str, Any]:
    """On a flat map of width about 1. An area is a list of polygons, each a list of rings."""
    stretch, (corner, far) = np.array([1, aspect_of(shapes)]), shapes.total_bounds.reshape(2, 2)
    size = ((far - corner) * stretch).max() or 1.0
    flat = shapely.transform(np.asarray(shapes.array), lambda xy: (xy - corner) * stretch / size)
    if not are_areas(shapes):
        return dict(zip("xy", shapely.get_coordinates(flat).T.astype(np.float32), strict=True))
    tolerance = 1e-5
    while shapely.get_num_coordinates(flat).sum() > thresholds.PAGE_VERTICES and tolerance < 2e-3:
        flat, tolerance = shapely.simplify(flat, tolerance), 2 * tolerance
    rings = [
        [
            [
                shapely.get_coordinates(ring).astype(np.float32)
                for ring in shapely.get_rings(polygon)
            ]
            for polygon in shapely.get_parts(area)
            if not polygon.is_empty
        ]
        for area in flat
    ]
    return {
        name: [[[ring[:, axis].copy() for ring in polygon] for polygon in area] for area in rings]
        for axis, name in enumerate("xy")
    }
