"""One pair of coordinates for each row, from geometry or from two columns."""

from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import shapes, table

PLANAR = "planar"


@dataclass(frozen=True)
class Locations:
    """Each row's geometry and its representative point, which is NaN where there is none."""

    geometry: gpd.GeoSeries
    xy: Array
    gaps: dict[str, Array]
    doubts: dict[str, Array]
    """Masks of the rows whose shapes had no plain centroid, keyed by what was done about it."""

    @property
    def spherical(self) -> bool:
        return self.geometry.crs is not None and self.geometry.crs.is_geographic


def has_geometry(data: pd.DataFrame) -> bool:
    """Whether a table has an active geometry column."""
    return isinstance(data, gpd.GeoDataFrame) and data.active_geometry_name in data.columns


def with_geometry(data: pd.DataFrame) -> pd.DataFrame:
    """A table whose column of well-known text, if it has no other geometry, is its geometry."""
    if has_geometry(data):
        return data
    names = [name for name, column in data.items() if shapes.is_wkt(column)]
    names = [name for name in names if str(name).lower() == "geometry"] or names
    if len(names) > 1:
        raise InputError(
            f"The columns {listing(names)} all hold shapes. Rename the one to use 'geometry'."
        )
    if not names:
        return data
    table.require_columns(data, names)
    result = pd.DataFrame(data).copy()
    result[names[0]] = shapes.from_wkt(data[names[0]]).array
    return gpd.GeoDataFrame(result, geometry=names[0])


def locate(data: pd.DataFrame, coords: tuple[str, str] | None, crs: Any) -> Locations:
    """Read locations from the columns `coords`, or else from the geometry."""
    if coords is not None:
        geometry, gaps = _from_columns(data, coords)
    elif has_geometry(data := with_geometry(data)):
        geometry = gpd.GeoSeries(data.geometry.array, index=data.index)
        absent = (geometry.is_empty | shapely.is_missing(geometry.array)).to_numpy()
        gaps = {"the geometry is missing or empty": absent} if absent.any() else {}
    else:
        raise InputError(
            "The data have no geometry. Pass a GeoDataFrame, or name two columns with "
            "coords=('lon', 'lat') and give crs=, or pass a matrix as distance=."
        )
    geometry = _with_crs(geometry, crs)
    if crs is None and geometry.crs is None and _could_be_degrees(geometry):
        raise InputError(
            "The coordinates have no CRS, and could be degrees. Pass crs='EPSG:4326' for "
            "longitude and latitude, another CRS if you know it, or crs='planar' if they are flat."
        )
    located = represent(geometry, gaps)
    return _check_degrees(located, coords) if located.spherical else located


def represent(geometry: gpd.GeoSeries, gaps: dict[str, Array]) -> Locations:
    """Reduce each geometry to its centroid."""
    xy, doubts = shapes.centres(geometry)
    lost = ~np.isfinite(xy).all(axis=1) & ~np.any(list(gaps.values()), axis=0)
    if lost.any():
        gaps = gaps | {"the coordinates are not finite": lost}
    return Locations(geometry, xy, gaps, doubts)


def _from_columns(data: pd.DataFrame, coords: Any) -> tuple[gpd.GeoSeries, dict[str, Array]]:
    if not isinstance(coords, tuple | list) or len(coords) != 2:
        raise InputError(f"coords must name two columns, as in ('lon', 'lat'), not {coords!r:.60}.")
    table.require_columns(data, coords)
    x, y = (table.as_numbers(data[name]) for name in coords)
    xy = np.column_stack([column.to_numpy(dtype=float, na_value=np.nan) for column in (x, y)])
    gaps = table.gaps(x) | table.gaps(y)
    points = np.asarray(shapely.points(xy))
    for mask in gaps.values():
        points[mask] = None
    return gpd.GeoSeries(points, index=data.index), gaps


def _with_crs(geometry: gpd.GeoSeries, crs: Any) -> gpd.GeoSeries:
    if crs is None:
        return geometry
    if isinstance(crs, str) and crs == PLANAR:
        return geometry.set_crs(None, allow_override=True)
    try:
        system = CRS.from_user_input(crs)
    except CRSError:
        raise InputError(
            f"crs={crs!r} is not a known CRS. Use a code such as 'EPSG:4326', or 'planar'."
        ) from None
    own = geometry.crs
    if own is not None and not system.equals(own, ignore_axis_order=True):
        # GeoJSON that names no CRS is read as longitude and latitude, whatever its numbers.
        beyond = _beyond_degrees(shapely.bounds(np.asarray(geometry.array))[:, :2], own)
        if system.is_geographic or not own.is_geographic or not beyond.any():
            raise InputError(
                f"crs= says {system.name}, but the data are in {own.name}. "
                "Leave crs= out, or reproject the data with to_crs()."
            )
    return geometry.set_crs(system, allow_override=True)


def _could_be_degrees(geometry: gpd.GeoSeries) -> bool:
    reach = np.nan_to_num(np.abs(shapely.bounds(np.asarray(geometry.array)))).max(axis=0, initial=0)
    smaller, larger = sorted([reach[[0, 2]].max(), reach[[1, 3]].max()])
    return bool(smaller <= 90 and larger <= 360)


def _beyond_degrees(xy: Array, crs: CRS) -> Array:
    x, y = np.abs(np.where(np.isfinite(xy), xy, 0)).T * shapes.degrees_per_unit(crs)
    return (y > 90 + 1e-9) | (x > 360 + 1e-9)


def _check_degrees(located: Locations, coords: tuple[str, str] | None) -> Locations:
    """A few rows out of range are gaps. Many mean that the columns or the CRS are wrong."""
    if coords is not None:
        first, second = (str(name).lower() for name in coords)
        if "lat" in first and ("lon" in second or "lng" in second):
            raise InputError(
                f"coords={tuple(coords)!r} looks swapped: longitude comes first. "
                f"Swap them, as coords={tuple(coords[::-1])!r}."
            )
    outside = _beyond_degrees(located.xy, located.geometry.crs)
    if not outside.any():
        return located
    if not _beyond_degrees(located.xy[:, ::-1], located.geometry.crs).any():
        remedy = "Longitude and latitude look swapped: swap them, so that longitude comes first."
    elif outside.mean() < 0.2:
        cause = "the location is outside the range of longitude and latitude"
        return replace(located, gaps=located.gaps | {cause: outside})
    else:
        remedy = "If the coordinates are projected, give their own CRS as crs=, or crs='planar'."
    rows = listing(located.geometry.index[outside])
    raise InputError(f"Rows {rows} lie outside the range of longitude and latitude. {remedy}")
