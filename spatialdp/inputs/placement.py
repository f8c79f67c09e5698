"""Where a table's rows lie: their geometry, and the sites that they make."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from spatialdp._types import Array
from spatialdp.errors import listing, warn
from spatialdp.inputs.distances import Items, given_sites
from spatialdp.inputs.locations import Locations, has_geometry, locate
from spatialdp.inputs.shapes import degrees_per_unit, is_wkt, strays
from spatialdp.inputs.sites import Sites, sites_from_points
from spatialdp.inputs.table import describe_gaps


class Placement:
    """A user's account of where the rows of `data` are, before any row is left out.

    Unless the fit depends on locations, which are then `needed`, there may be none, and one that
    is in doubt is only noted.
    """

    def __init__(
        self, data: pd.DataFrame, coords: Any, crs: Any, distance: Any, needed: bool
    ) -> None:
        self.data, self.crs, self.distance = data, crs, distance
        self.locations: Locations | None = None
        self.gaps: dict[str, Array] = {}
        """Masks of the rows that have no usable location, keyed by what is wrong with them."""
        needed = needed and distance is None
        if needed or coords is not None or has_geometry(data) or _crs_is_for_wkt(data, crs):
            # Geometry that serves only for maps needs no CRS.
            lenient = not needed and crs is None and getattr(data, "crs", None) is None
            self.locations = located = locate(data, coords, "planar" if lenient else crs)
            self._strays = strays(located.geometry, located.xy) if distance is None else {}
            self.gaps = located.gaps | (self._strays if needed else {})

    def coinciding(self, rows: Array) -> Array:
        """The site of each of the `rows`, where those with one shape, or no distance, share it."""
        each = np.arange(rows.sum())
        if self.distance is not None:
            items = Items(self.data.index, None, rows, each)
            return pd.factorize(given_sites(self.distance, items)[0].places)[0]
        if self.locations is None:
            return each
        shapes = np.asarray(self.locations.geometry.array)[rows]
        return place_of_row(shapely.normalize(shapely.force_2d(shapes)), 0 * each)

    def sites(
        self, rows: Array, site: str | None, site_of_row: Array
    ) -> tuple[Sites | None, list[str]]:
        """The sites of the rows that the mask `rows` keeps, and what was assumed about them."""
        if self.distance is not None:
            names = None if site is None else pd.Index(self.data[site])
            items = Items(self.data.index, names, rows, first_rows(site_of_row))
            return given_sites(self.distance, items)
        if (located := self.locations) is None:
            return None, []
        xy, unit, notes = located.xy[rows], degrees_per_unit(located.geometry.crs), []
        if self.crs is None and located.geometry.crs is None:
            notes.append("The coordinates have no CRS, and were taken as planar.")
        if (xy != xy[first_rows(site_of_row)][site_of_row]).any():
            notes.append(
                "Some sites have rows at several places; each lies at their mean location."
            )
        sites, remote = sites_from_points(xy, located.spherical, site_of_row, unit), rows.copy()
        if site is not None:
            _name_merged_places(sites, xy, site_of_row, self.data[site][rows])
        remote[rows] = _remote(sites)[site_of_row]
        doubts = self._strays or {"the location lies far from nearly all the others": remote}
        for cause, mask in (located.doubts | doubts).items():
            if (mask & rows).any():
                notes.append(f"Note that {describe_gaps({cause: mask & rows}, self.data.index)}.")
        return sites, notes


def sites_of_format_1(geometry: gpd.GeoSeries, site_of_row: Array) -> Sites:
    """The sites on which a fit of format 1 was sampled. Its file holds only the geometry.

    These rules are frozen: centroids of shapes as they are, with any angle taken as degrees.
    """
    shapes = np.asarray(geometry.array)
    xy = shapely.bounds(shapely.centroid(shapes))[:, :2]
    if spherical := geometry.crs is not None and geometry.crs.is_geographic:
        west, _, east, _ = shapely.bounds(shapes).T
        for row in np.flatnonzero(east - west > 180):
            whole = shapely.transform(shapes[row], lambda c: np.c_[c[:, 0] % 360, c[:, 1]])
            if whole.bounds[2] - whole.bounds[0] < east[row] - west[row]:
                xy[row] = (whole.centroid.x + 180) % 360 - 180, whole.centroid.y
    return sites_from_points(xy, spherical, site_of_row)


def first_rows(site_of_row: Array) -> Array:
    """The position of each site's first row."""
    return np.unique(site_of_row, return_index=True)[1]


def are_areas(shapes: gpd.GeoSeries) -> bool:
    return bool((shapely.get_dimensions(np.asarray(shapes.array)) == 2).all())


def place_of_row(shapes: Array, site_of_row: Array) -> Array:
    """A place is the rows of one site that have one shape."""
    return pd.factorize(site_of_row * len(shapes) + pd.factorize(shapely.to_wkb(shapes))[0])[0]


def _remote(sites: Sites) -> Array:
    """A mask of the sites ten times as far from the middle as nine in ten: mistyped, perhaps."""
    radius = np.linalg.norm(sites.coordinates - np.median(sites.coordinates, axis=0), axis=1)
    return radius > 10 * (np.quantile(radius, 0.9) or np.inf)


def _name_merged_places(sites: Sites, xy: Array, site_of_row: Array, names: pd.Series) -> None:
    """A site whose rows lie much farther apart than most sites' may be two places of one name."""
    reach = pd.Series(sites.gaps_to(xy, site_of_row)).groupby(site_of_row).transform("max")
    usual = reach.iloc[first_rows(site_of_row)].quantile(0.5, "lower")
    if (wide := (reach > max(5 * usual, 0.4 * sites.spacing)).to_numpy()).any():
        warn(
            f"The rows of the sites {listing(names[wide].unique())} lie far apart, and each site "
            f"is put midway. If different places share a name in {names.name!r}, give site= a "
            "column that tells them apart."
        )


def _crs_is_for_wkt(data: pd.DataFrame, crs: Any) -> bool:
    return crs is not None and any(is_wkt(column) for _, column in data.items())
