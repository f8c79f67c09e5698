"""Where a table's rows lie: their geometry, and the sites that they make."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.inputs.locations import Locations, has_geometry, locate, represent
from spatialdp.inputs.sites import Sites, read_distance_matrix, sites_from_matrix, sites_from_points


@dataclass(frozen=True)
class Placement:
    """A user's account of where the rows of `data` are, before any row is left out."""

    data: pd.DataFrame
    locations: Locations | None
    crs: Any
    distance: Any

    @property
    def gaps(self) -> dict[str, Array]:
        """Masks of the rows that have no usable location, keyed by what is wrong with them."""
        return {} if self.locations is None else self.locations.gaps

    def geometry(self, rows: Array) -> gpd.GeoSeries | None:
        return None if self.locations is None else self.locations.geometry[rows]

    def sites(
        self, rows: Array, site: str | None, site_of_row: Array
    ) -> tuple[Sites | None, list[str]]:
        """The sites of the rows that the mask `rows` keeps, and what was assumed about them."""
        if self.distance is not None:
            return _given_sites(self.distance, self.data, site, rows, site_of_row), []
        if self.locations is None:
            return None, []
        sites = sites_from_points(self.locations.xy[rows], self.locations.spherical, site_of_row)
        return sites, _location_notes(self.locations, self.crs, rows, site_of_row)


def place_rows(
    data: pd.DataFrame, coords: tuple[str, str] | None, crs: Any, distance: Any, needed: bool
) -> Placement:
    """Read whatever locations there are. Unless they are `needed`, there may be none."""
    locations = None
    if coords is not None or has_geometry(data) or (needed and distance is None):
        # Geometry that serves only for maps needs no CRS.
        for_maps = distance is not None or not needed
        lenient = for_maps and crs is None and getattr(data, "crs", None) is None
        locations = locate(data, coords, "planar" if lenient else crs)
    return Placement(data, locations, crs, distance)


def sites_of_format_1(geometry: gpd.GeoSeries, site_of_row: Array) -> Sites:
    """The sites on which a fit of format 1 was sampled. Its file holds only the geometry."""
    located = represent(geometry, {})
    return sites_from_points(located.xy, located.spherical, site_of_row)


def first_rows(site_of_row: Array) -> Array:
    """The position of each site's first row."""
    return np.unique(site_of_row, return_index=True)[1]


def _given_sites(
    distance: Any, data: pd.DataFrame, site: str | None, rows: Array, site_of_row: Array
) -> Sites:
    """The matrix may be between rows, or between sites in their order of first appearance."""
    position, index = np.arange(len(data)), data.index
    if site is not None and getattr(distance, "shape", np.shape(distance))[:1] != (len(data),):
        position, index = pd.factorize(data[site])
    chosen = position[rows][first_rows(site_of_row)]
    return sites_from_matrix(read_distance_matrix(distance, index)[np.ix_(chosen, chosen)])


def _location_notes(locations: Locations, crs: Any, rows: Array, site_of_row: Array) -> list[str]:
    notes = []
    if crs is None and locations.geometry.crs is None:
        notes.append("The coordinates have no CRS, and were taken as planar.")
    xy = locations.xy[rows]
    if (xy != xy[first_rows(site_of_row)][site_of_row]).any():
        notes.append("Some sites have rows at several places; each lies at their mean location.")
    return notes
