"""New rows, put into the terms and the frame of a fitted data set."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs import table
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.inputs.distances import Items, distances_to_sites
from spatialdp.inputs.files.declared import Declared
from spatialdp.inputs.join import find_keys
from spatialdp.inputs.locations import (
    PLANAR,
    Locations,
    has_geometry,
    locate,
    represent,
    with_geometry,
)
from spatialdp.inputs.placement import first_rows
from spatialdp.inputs.shapes import centres, strays
from spatialdp.inputs.times import Times, read_times
from spatialdp.inputs.weights import read_amounts


class NewRows(NamedTuple):
    x: Array
    site: Array
    """The fitted site that each row belongs to, or -1."""
    places: Array
    """Points in the frame of the fitted sites, or distances to those sites. Unset if not needed."""
    observations: Observations
    extension: Array | None = None
    """Rows × the draws in use: the term of `extend=`."""
    previous: Array | None = None
    """Under `time=`, the fitted row from which each has its `gap`."""
    group: Array | None = None
    """Its known region or its unit, or -1."""
    twin: Any = None
    """The first new row of its site, whether that was fitted or not."""
    time: Array | None = None
    """Under `time=`, if the rows have that column."""

    def take(self, rows: Any) -> "NewRows":
        parts = {k: v[rows] for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(observations=self.observations.take(rows), **parts)


def prepare_new(
    data: Dataset, new: pd.DataFrame, crs: Any, distance: Any, placed: bool, on_graph: bool = False
) -> NewRows:
    """Encode and place new rows. If `placed`, those at no fitted site need a location.

    A model that is `on_graph` takes none of those.
    """
    design, new = data.design, Declared(data.missing_values).blank(new)
    x, offset = design.encode_with_offset(new) if len(new) else (design.x[:0], design.offset[:0])
    site, observations = np.full(len(new), -1), _observations(data, new, offset)
    if data.site is not None and data.site in new:
        site = find_keys(data.site_names, new[data.site])
        _name_moved_sites(data, new, crs, site)
    elif data.site is None and data.is_panel and len(new):
        with suppress(InputError):  # If they need a location, `_places` says so below.
            site = _sites_by_location(data, new, crs, distance)
    if on_graph and (site < 0).any():
        remedy = "Name them as the fit's sites are named"
        if data.site is None:
            remedy = "To predict at fitted places, fit with site=, and name them in that column"
        raise InputError(
            f"Rows {listing(new.index[site < 0])} are at no fitted site, and this model knows only "
            f"the places of its graph. {remedy}. New places need coordinates and another kernel=."
        )
    rows = NewRows(x, site, _places(data, new, crs, distance, (site < 0) & placed), observations)
    rows = rows._replace(twin=_twins(data, new, rows))
    if data.groups is not None:
        rows = rows._replace(group=data.groups.of_new_rows(new, site))
    if data.times is None:
        return rows
    repeated = (np.bincount(rows.twin)[rows.twin] > 1) & (data.times.column in new.columns)
    time = _times(data.times, new, (site >= 0) | repeated)
    previous, gap = data.times.latest_before(site, time)
    rows = rows._replace(observations=observations._replace(gap=gap), previous=previous)
    return rows._replace(time=time if data.times.column in new.columns else None)


def _twins(data: Dataset, new: pd.DataFrame, rows: NewRows) -> Array:
    """New sites are told apart by name if they have one, and else by location."""
    own = np.arange(len(new))
    if data.site is not None and data.site in new:
        codes = pd.factorize(new[data.site])[0]
        own = np.where(codes >= 0, codes, len(new) + own)
    elif rows.places.size:
        own = np.unique(rows.places, axis=0, return_inverse=True)[1].ravel()
    sites = pd.factorize(np.where(rows.site >= 0, -1 - rows.site, own))[0]
    return first_rows(sites)[sites]


def _sites_by_location(data: Dataset, new: pd.DataFrame, crs: Any, distance: Any) -> Array:
    """In a fit whose repeated locations made its sites."""
    if data.sites.from_graph:
        return np.full(len(new), -1)
    places = _places(data, new, crs, distance, np.ones(len(new), dtype=bool))
    gaps, nearest = data.sites.nearest_to(places, 1)
    return np.where(gaps[:, 0] < 1e-9, nearest[:, 0], -1)


def _times(fitted: Times, new: pd.DataFrame, known: Array) -> Array:
    """Only the rows of the mask `known` need one."""
    values = np.zeros(len(new))
    if not known.any():
        return values
    if fitted.column not in new.columns:
        raise InputError(
            f"The fit has time=, so new rows at its sites need the column {fitted.column!r}: their "
            "errors follow from the site's last one."
        )
    values[known], _, gaps = read_times(new[known], fitted.column, fitted.unit)
    if gaps:
        raise InputError(
            f"Cannot predict: {table.describe_gaps(gaps, new.index[known])}. "
            "Fill in those values or leave those rows out."
        )
    return values


def _places(data: Dataset, new: pd.DataFrame, crs: Any, distance: Any, unknown: Array) -> Array:
    if not unknown.any():
        return np.zeros((len(new), 0))
    if data.sites.matrix is not None:
        if distance is None:
            raise InputError(
                "This model was fitted to a distance matrix. Pass distance=, with a row for each "
                f"new row and a column for each of the {len(data.sites)} fitted sites."
            )
        fitted = _items(data.frame, data.site, first_rows(data.site_of_row))
        rows = _items(new, data.site, np.arange(len(new)))
        return distances_to_sites(distance, rows, fitted, data.sites) / data.sites.extent
    if distance is not None:
        raise InputError(
            "This model was fitted to coordinates. Give new rows those, not distance=."
        )
    places = np.zeros((len(new), data.sites.coordinates.shape[1]))
    places[unknown] = data.sites.place(_coordinates(data, new[unknown], crs))
    return places


def _observations(data: Dataset, new: pd.DataFrame, offset: Array) -> Observations:
    name = data.weights_column
    if name is not None and name not in new.columns:
        raise InputError(
            f"The fit has weights, so the new rows need the column {name!r}: a new observation's "
            "noise variance is sigma_y² / weight. The predicted mean does not depend on it."
        )
    (weights, gaps), size = read_amounts(new, "weights", name), np.ones(len(new))
    if (fitted := data.sizes) is not None:
        if fitted.column not in new.columns:
            raise InputError(
                f"The fit has {fitted.argument}=, so the new rows need the column "
                f"{fitted.column!r}. Set it to 1 for the rate or the chance."
            )
        size, gaps = read_amounts(new, fitted.argument, fitted.column)
    if gaps:
        raise InputError(
            f"Cannot predict: {table.describe_gaps(gaps, new.index)}. "
            "Fill in those values or leave those rows out."
        )
    noise_x = data.observations.noise_x[:0] if len(new) == 0 else np.empty((len(new), 0))
    if data.noise is not None and len(new):
        noise_x = data.noise.encode(new)[:, 1:]
    return Observations(np.full(len(new), np.nan), weights, noise_x, size, offset)


def _name_moved_sites(data: Dataset, new: pd.DataFrame, crs: Any, site: Array) -> None:
    """A row that names a fitted site takes its effect, wherever the row itself may be."""
    if data.geometry is None or data.sites.matrix is not None or (site < 0).all():
        return
    with suppress(InputError):  # Such a row needs no location.
        sites, known = data.sites, site >= 0
        gaps = sites.gaps_to(_coordinates(data, new[known], crs), site[known])
        reach = sites.gaps_to(centres(data.geometry)[0], data.site_of_row)
        reach = np.maximum(pd.Series(reach).groupby(data.site_of_row).max(), sites.room)
        if (far := gaps > 2 * reach.to_numpy()[site[known]]).any():
            warn(
                f"Rows {listing(new.index[known][far])} lie far from the fitted sites that they "
                f"name ({listing(data.site_names[site[known][far]].unique(), 4)}), whose cluster "
                "and effect they take. If they are other places, give them new names."
            )


def _items(frame: pd.DataFrame, site: str | None, wanted: Array) -> Items:
    names = pd.Index(frame[site]) if site is not None and site in frame else None
    return Items(frame.index, names, np.ones(len(frame), dtype=bool), wanted)


def locate_new(data: Dataset, new: pd.DataFrame, crs: Any) -> Locations | None:
    """New rows' locations in their own CRS, if they have any. Plain columns take the fit's CRS."""
    fitted = None if data.geometry is None else data.geometry.crs
    if data.coords is not None and set(data.coords) <= set(new):
        return locate(new, data.coords, crs if crs and not has_geometry(new) else fitted or PLANAR)
    if has_geometry(new):
        if crs is None and new.crs is None and fitted is not None:
            raise InputError(f"The new rows have no CRS. Pass crs=; the fit is in {fitted.name}.")
        if data.coords is not None and (new.geom_type.dropna() != "Point").any():
            warn(
                f"The fit placed its rows at {listing(data.coords)}. The new rows lack those "
                "columns, so they lie at their shapes' centroids. Add the columns."
            )
    elif data.geometry is None or not has_geometry(new := with_geometry(new)):
        return None
    return locate(new, None, fitted or PLANAR if crs is None and new.crs is None else crs)


def _coordinates(data: Dataset, new: pd.DataFrame, crs: Any) -> Array:
    assert data.geometry is not None
    fitted, located = data.geometry.crs, locate_new(data, new, crs)
    if located is None:
        table.require_columns(new, data.coords or ())
        raise InputError("The new rows have no geometry. Pass a GeoDataFrame, as for the fit.")
    given = located.geometry.crs
    if (fitted is None and located.spherical) or (fitted is not None and given is None):
        raise InputError(
            "Only one of the fit and the new rows has a CRS, so they cannot be brought together. "
            "Give the new rows the same kind of coordinates as the fit."
        )
    if fitted is not None and given != fitted and not located.gaps:
        located = represent(located.geometry.to_crs(fitted), {})
    if gaps := located.gaps or strays(located.geometry, located.xy, beside=data.geometry):
        raise InputError(
            f"Cannot predict: {table.describe_gaps(gaps, new.index)}. "
            "Give those rows a location, or leave them out."
        )
    return located.xy
