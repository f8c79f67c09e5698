"""The point that stands for a shape, however badly the shape was drawn."""

import math
import re
from functools import lru_cache
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from scipy.spatial import KDTree

from spatialdp._types import Array
from spatialdp.errors import InputError, listing

_SRID = r"(?i)^\s*SRID=(\d+);"
_WKT = re.compile(
    r"\s*(SRID=\d+;)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)\s*Z?M?\s*(\(|EMPTY)",
    re.IGNORECASE,
)


def degrees_per_unit(crs: CRS | None) -> float:
    """The size of a geographic CRS's unit of angle, and 1 for any other CRS."""
    if crs is None or not crs.is_geographic:
        return 1.0
    return round(math.degrees(crs.axis_info[0].unit_conversion_factor), 12)


def centres(geometry: gpd.GeoSeries) -> tuple[Array, dict[str, Array]]:
    """Each shape's centroid (rows × 2), and masks of the shapes that needed more than that."""
    shapes = shapely.force_2d(np.asarray(geometry.array))
    vertices, owner = shapely.get_coordinates(shapes, return_index=True)
    shapes[owner[~np.isfinite(vertices).all(axis=1)]] = None
    shapes[shapely.is_empty(shapes)] = None
    if geometry.crs is not None and geometry.crs.is_geographic:
        _rejoin(shapes, 360 / degrees_per_unit(geometry.crs))
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    mixed = np.zeros(len(shapes), dtype=bool)
    # Lobes that wind opposite ways cancel, which can throw a centroid any distance.
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
    for row in np.flatnonzero(shapely.get_type_id(shapes) == 7):
        parts = simple_parts(shapes[row])
        mixed[row] = len(set(shapely.get_dimensions(parts))) > 1
        shapes[row] = shapely.union_all(parts)
    # A centroid divides by the area, and that of a sliver is all rounding error.
    flat = shapely.area(shapes) < 1e-9 * shapely.length(shapes) ** 2
    flat &= np.isin(shapely.get_type_id(shapes), (3, 6))
    shapes[flat] = shapely.boundary(shapes[flat])
    doubts = {
        "an invalid or flat shape was repaired to find its centre": invalid | flat,
        "a collection's centre is that of its areas, or failing those its lines,": mixed,
    }
    xy = shapely.bounds(shapely.centroid(shapes))[:, :2]
    return xy, {cause: mask for cause, mask in doubts.items() if mask.any()}


def simple_parts(shape: Any) -> list[Any]:
    """The points, lines and polygons of a shape, however deeply it nests them."""
    if not hasattr(shape, "geoms"):
        return [] if shape.is_empty else [shape]
    return [part for member in shape.geoms for part in simple_parts(member)]


def wrap(shapes: Any, west: float, turn: float) -> Any:
    """Shapes with their longitudes brought into the one `turn` that starts at `west`."""
    return shapely.transform(shapes, lambda c: np.c_[(c[:, 0] - west) % turn + west, c[:, 1]])


def strays(
    geometry: gpd.GeoSeries, xy: Array, beside: gpd.GeoSeries | None = None
) -> dict[str, Array]:
    """A mask of the rows at (0, 0), where geocoders put their failures, if no other is near.

    `xy` holds the rows' centres. The shapes of `beside`, in the same CRS, count among the others.
    """
    vertices, owner = shapely.get_coordinates(np.asarray(geometry.array), return_index=True)
    spherical = geometry.crs is not None and geometry.crs.is_geographic
    found = np.zeros(len(xy), dtype=bool)
    rounding = 1e-6 if spherical or geometry.crs is None else 1.0
    places = [((0.0, 0.0), 0.0), (_null_island(geometry.crs), rounding)]
    for place, tolerance in places:
        there = np.zeros(len(xy), dtype=bool)
        there[owner[(np.abs(vertices - place) <= tolerance).all(axis=1)]] = True
        if there.any():
            others = xy[~there] if beside is None else np.vstack([xy[~there], centres(beside)[0]])
            others = others[np.isfinite(others).all(axis=1)] - place
            found |= there & _far_from_origin(others * degrees_per_unit(geometry.crs), spherical)
    return {"the location is (0, 0), far from all the others,": found} if found.any() else {}


def is_wkt(column: pd.Series) -> bool:
    """Whether a column holds shapes as well-known text."""
    if not pd.api.types.is_string_dtype(column.dtype):
        return False
    sample = column.dropna().iloc[:50]
    return 2 * sum(isinstance(c, str) and bool(_WKT.match(c)) for c in sample) > len(sample)


def from_wkt(column: pd.Series) -> gpd.GeoSeries:
    """The shapes of a column of well-known text. One that cannot be read is missing."""
    texts = [cell if isinstance(cell, str) else "" for cell in column]
    codes = {int(match[1]) for text in texts if (match := re.match(_SRID, text))} - {0}
    if len(codes) > 1:
        raise InputError(
            f"Column {column.name!r} mixes the SRIDs {listing(sorted(codes))}. Export it in one."
        )
    bare = np.array([re.sub(_SRID, "", text) for text in texts], dtype=object)
    return gpd.GeoSeries(shapely.from_wkt(bare, on_invalid="fix"), crs=min(codes, default=None))


def _rejoin(shapes: Array, turn: float) -> None:
    """Make whole, in place, the shapes that straddle the meridian at which longitudes jump."""
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero(east - west > turn / 2):
        for start in 0, -turn / 2:
            whole = wrap(shapes[row], start, turn)
            if 0 < whole.bounds[2] - whole.bounds[0] < turn / 2:
                shapes[row] = whole


@lru_cache(maxsize=16)
def _null_island(crs: CRS | None) -> tuple[float, float]:
    """Where longitude 0, latitude 0 lands when the data are reprojected."""
    try:
        return Transformer.from_crs(4326, crs, always_xy=True).transform(0, 0) if crs else (0, 0)
    except ProjError:  # A local CRS, or one of another planet.
        return 0, 0


def _far_from_origin(points: Array, spherical: bool) -> bool:
    if spherical:
        points = np.c_[(points[:, 0] + 180) % 360 - 180, points[:, 1]]
    points = np.unique(points, axis=0)
    if len(points) < 3:
        return False
    gap = np.linalg.norm(points, axis=1).min()
    spacing = np.median(KDTree(points).query(points, k=2)[0][:, 1])
    # On a plane the origin is often a real place. On the Earth it is open sea.
    reach = np.linalg.norm(np.ptp(points, axis=0)) / 2
    return bool(gap > 5 * spacing and gap > (min(reach, 3.0) if spherical else reach))
