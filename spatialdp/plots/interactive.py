"""A map with layers, as one SVG picture. `templates/map.js` makes it answer a reader."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from matplotlib.ticker import MaxNLocator

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.inputs.placement import are_areas
from spatialdp.plots import style
from spatialdp.plots.shapes import aspect_of, drawable

_SIDE, _SHADES = 20_000, 65
"""The picture's greater side, in the whole numbers of its coordinates; the steps of a scale."""
Key = list[tuple[str, str]]


@dataclass(frozen=True)
class Layer:
    """One result for each place."""

    title: str
    label: str
    """Its shorter name, in the table."""
    caption: str
    columns: dict[str, Any]
    """The first is the result, as numbers or text. Any `lower` and `upper` are its interval."""
    colours: list[str]
    key: Key
    """Texts and their colours."""
    unsure: list[int] = field(default_factory=list)
    """The places that are marked as such."""


@dataclass(frozen=True)
class Chart:
    geometry: gpd.GeoSeries
    names: list[str]
    layers: list[Layer]
    note: str = ""


def shade(values: Array, sd: float = 0.0, ratios: bool = False) -> tuple[list[str], Key]:
    """The colours of the static maps, and their key. `sd` is a place's usual posterior sd."""
    if ratios:
        values = np.log2(np.maximum(values, 1e-300))
        high = style.reach_of_ratios(values, sd)
        name, low, ticks = "RdBu_r", -high, np.log2(style.ticks_of_ratios(high))
    else:
        name, low, high = style.scale_of(values, sd)
        ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 5]).tick_values(low, high))
        ticks = ticks[(ticks >= low) & (ticks <= high)]
    palette = np.array(list(map(to_hex, colormaps[name](np.linspace(0, 1, _SHADES)))))

    def colours(values: Array) -> list[str]:
        shares = np.asarray(Normalize(low, high, clip=True)(values))
        return palette[np.round(shares * (_SHADES - 1)).astype(int)].tolist()

    texts = [
        f"{2**tick if ratios else round(tick / (high - low), 12) * (high - low) + 0:,.6g}"
        for tick in ticks
    ]
    key = list(zip(texts, colours(ticks), strict=True))
    ends = [f"{2**end if ratios else end:.3g}" for end in (low, high)]
    below = [(f"under {ends[0]}", palette[0])] * bool(values.min() < low)
    return colours(values), below + key + [(f"over {ends[1]}", palette[-1])] * bool(
        values.max() > high
    )


def drawing_of(chart: Chart) -> dict[str, Any]:
    """What `templates/map.html` draws, and the `data` of its script."""
    shapes, count = drawable(chart.geometry), len(chart.names)
    stretch, (corner, far) = np.array([1, -aspect_of(shapes)]), shapes.total_bounds.reshape(2, 2)
    size = np.abs((far - corner) * stretch)
    scale, origin = _SIDE / (size.max() or 1.0), np.array([corner[0], far[1]])
    flat = shapely.transform(np.asarray(shapes.array), lambda xy: (xy - origin) * stretch * scale)
    centres = (
        np.nan_to_num(shapely.bounds(shapely.point_on_surface(flat))[:, :2]).round().astype(int)
    )
    areas = are_areas(shapes)
    paths = _outlines(flat) if areas else [f"M{x} {y}h0" for x, y in centres.tolist()]
    margin, sides = _SIDE // 40, np.maximum(size * scale, _SIDE / 5)
    box = [*((size * scale - sides) / 2 - margin), *(sides + 2 * margin)]
    return {
        "paths": paths,
        "areas": areas,
        "outlined": count < 2 * thresholds.OUTLINED_SHAPES,
        "dot": round(float(np.clip(300 / np.sqrt(count), 3, 13)), 1),
        "box": " ".join(f"{value:.0f}" for value in box),
        "data": {
            "names": chart.names,
            "centres": centres.tolist(),
            "layers": [_data_of(layer) for layer in chart.layers],
        },
    }


def _data_of(layer: Layer) -> dict[str, Any]:
    palette, shades = np.unique(layer.colours, return_inverse=True)
    columns = [
        (name, [float(f"{v:.5g}") for v in values] if isinstance(values, np.ndarray) else values)
        for name, values in layer.columns.items()
    ]
    own = {name: getattr(layer, name) for name in ("title", "label", "unsure")}
    return own | {"columns": columns, "palette": palette.tolist(), "shades": shades.tolist()}


def _outlines(areas: Array) -> list[str]:
    """SVG paths, with holes, that are simplified until the page can hold them."""
    tolerance = 0.5
    while shapely.get_num_coordinates(areas).sum() > thresholds.PAGE_VERTICES and tolerance < 40:
        areas, tolerance = shapely.simplify(areas, tolerance), 2 * tolerance

    def path(ring: Any) -> str:
        points = shapely.get_coordinates(ring)[:-1].round().astype(int)
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
        return f"M{points[0, 0]} {points[0, 1]}l{steps}z"

    return ["".join(map(path, shapely.get_rings(shapely.get_parts(area)))) for area in areas]
