"""A fit's geometry, made ready for any map."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from spatialdp.errors import InputError
from spatialdp.inputs.placement import are_areas
from spatialdp.inputs.shapes import centres, degrees_per_unit, simple_parts, wrap


def drawable(geometry: gpd.GeoSeries | None) -> gpd.GeoSeries:
    """Flat polygons, if all are areas, and else points."""
    if geometry is None:
        raise InputError("A map needs locations. Fit a GeoDataFrame, or pass coords= as well.")
    if are_areas(geometry):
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


def aspect_of(shapes: gpd.GeoSeries) -> float:
    """How much longer a unit of `y` is than one of `x`."""
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    latitude = shapes.total_bounds[1::2].mean() * degrees_per_unit(shapes.crs)
    return float(1 / np.cos(np.radians(np.clip(latitude, -80, 80))))
