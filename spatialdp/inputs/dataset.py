"""Everything that a model takes from the user's table, checked and aligned row by row."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, check_choice
from spatialdp.inputs import table
from spatialdp.inputs.design import Design, build_design, check_rank, formula_columns
from spatialdp.inputs.formula import parse_formula
from spatialdp.inputs.locations import Locations, has_geometry, locate
from spatialdp.inputs.sites import Sites, read_distance_matrix, sites_from_matrix, sites_from_points


@dataclass(frozen=True)
class Dataset:
    """The rows in use, in the user's order and units."""

    frame: pd.DataFrame
    """The columns that the model reads, on the user's index."""
    design: Design
    geometry: gpd.GeoSeries | None
    coords: tuple[str, str] | None
    site: str | None
    site_of_row: Array
    site_names: pd.Index
    located: Sites | None
    notes: tuple[str, ...]
    """What was dropped or assumed, for the summary to say."""

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def sites(self) -> Sites:
        if self.located is None:
            raise InputError("This needs locations. Fit a GeoDataFrame, or pass coords= and crs=.")
        return self.located


def prepare(
    formula: str,
    data: pd.DataFrame,
    *,
    coords: tuple[str, str] | None = None,
    crs: Any = None,
    distance: Any = None,
    site: str | None = None,
    missing: str = "raise",
    needs_locations: bool = True,
) -> Dataset:
    """Check a user's inputs, and gather them into a `Dataset`."""
    check_choice("missing", missing, ("raise", "drop"))
    parsed = parse_formula(formula)
    table.check_table(data)
    if len(data) == 0:
        raise InputError("The data have no rows. Check the filter or join that made them.")
    columns = formula_columns(parsed, data)
    gaps = {cause: mask for c in columns.values() for cause, mask in table.gaps(c).items()}
    if site is not None:
        table.require_columns(data, [site])
        gaps |= table.gaps(data[site])
    locations = None
    if coords is not None or has_geometry(data) or (needs_locations and distance is None):
        # Geometry that serves only for maps needs no CRS.
        for_maps = distance is not None or not needs_locations
        lenient = for_maps and crs is None and getattr(data, "crs", None) is None
        locations = locate(data, coords, "planar" if lenient else crs)
        gaps |= locations.gaps

    rows = _complete_rows(gaps, data.index)
    design = build_design(parsed, columns, rows)
    if undefined := design.gaps():
        for cause, mask in undefined.items():
            gaps[cause] = np.zeros(len(data), dtype=bool)
            gaps[cause][rows] = mask
        rows = _complete_rows(gaps, data.index)
        design = build_design(parsed, columns, rows)
    notes = []
    if gaps:
        found = table.describe_gaps(gaps, data.index)
        if missing == "raise" or design.gaps():
            raise InputError(f"{found}. Correct them, or pass missing='drop' to leave them out.")
        notes.append(f"Dropped {(~rows).sum():,} of {len(data):,} rows: {found}.")
    check_rank(design)

    used = dict.fromkeys([*parsed.columns, *([] if site is None else [site])])
    frame = pd.DataFrame(data.loc[rows, list(used)])
    if site is None:
        site_of_row, site_names = np.arange(len(frame)), pd.RangeIndex(len(frame))
    else:
        site_of_row, site_names = pd.factorize(frame[site])
    sites = None
    if distance is not None:
        sites = _given_sites(distance, data, site, rows, site_of_row)
    elif locations is not None:
        sites = sites_from_points(locations.xy[rows], locations.spherical, site_of_row)
        notes += _location_notes(locations, crs, rows, site_of_row)
    return Dataset(
        frame,
        design,
        geometry=None if locations is None else locations.geometry[rows],
        coords=None if coords is None else (coords[0], coords[1]),
        site=site,
        site_of_row=site_of_row,
        site_names=pd.Index(np.asarray(site_names)),
        located=sites,
        notes=tuple(notes),
    )


def first_rows(site_of_row: Array) -> Array:
    """The position of each site's first row."""
    return np.unique(site_of_row, return_index=True)[1]


def _complete_rows(gaps: dict[str, Array], index: pd.Index) -> Array:
    rows = ~np.any([np.zeros(len(index), dtype=bool), *gaps.values()], axis=0)
    if not rows.any():
        raise InputError(f"No row is complete: {table.describe_gaps(gaps, index)}. Correct them.")
    return rows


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
