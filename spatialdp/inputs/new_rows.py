"""New rows, put into the terms and the frame of a fitted data set."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs import table
from spatialdp.inputs.counts import read_sizes
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.inputs.distances import Items, distances_to_sites
from spatialdp.inputs.join import comparable
from spatialdp.inputs.locations import (
    PLANAR,
    Locations,
    has_geometry,
    locate,
    represent,
    with_geometry,
)
from spatialdp.inputs.placement import first_rows
from spatialdp.inputs.shapes import strays
from spatialdp.inputs.weights import read_weights


class NewRows(NamedTuple):
    x: Array
    site: Array
    """The fitted site that each row belongs to, or -1."""
    places: Array
    """Points in the frame of the fitted sites, or distances to those sites. Unset if not needed."""
    observations: Observations
    extension: Array | None = None
    """Rows × the draws in use: the term of `extend=`."""

    def take(self, rows: Any) -> "NewRows":
        extension = None if self.extension is None else self.extension[rows]
        return NewRows(
            self.x[rows],
            self.site[rows],
            self.places[rows],
            self.observations.take(rows),
            extension,
        )


def prepare_new(data: Dataset, new: pd.DataFrame, crs: Any, distance: Any, placed: bool) -> NewRows:
    """Encode and place new rows. If `placed`, those at no fitted site need a location."""
    design = data.design
    x, offset = design.encode_with_offset(new) if len(new) else (design.x[:0], design.offset[:0])
    site, observations = np.full(len(new), -1), _observations(data, new, offset)
    if data.site is not None and data.site in new:
        site = _known_sites(data.site_names, new[data.site])
    unknown = site < 0
    if not (placed and unknown.any()):
        return NewRows(x, site, np.zeros((len(new), 0)), observations)
    if data.sites.matrix is not None:
        if distance is None:
            raise InputError(
                "This model was fitted to a distance matrix. Pass distance=, with a row for each "
                f"new row and a column for each of the {len(data.sites)} fitted sites."
            )
        fitted = _items(data.frame, data.site, first_rows(data.site_of_row))
        rows = _items(new, data.site, np.arange(len(new)))
        matrix = distances_to_sites(distance, rows, fitted, data.sites)
        return NewRows(x, site, matrix / data.sites.extent, observations)
    if distance is not None:
        raise InputError(
            "This model was fitted to coordinates. Give new rows those, not distance=."
        )
    places = np.zeros((len(new), data.sites.coordinates.shape[1]))
    places[unknown] = data.sites.place(_coordinates(data, new[unknown], crs))
    return NewRows(x, site, places, observations)


def _observations(data: Dataset, new: pd.DataFrame, offset: Array) -> Observations:
    name = data.weights_column
    if name is not None and name not in new.columns:
        raise InputError(
            f"The fit has weights, so the new rows need the column {name!r}: a new observation's "
            "noise variance is sigma_y² / weight. The predicted mean does not depend on it."
        )
    (weights, gaps), size = read_weights(new, name), np.ones(len(new))
    if (fitted := data.sizes) is not None:
        if fitted.column not in new.columns:
            raise InputError(
                f"The fit has {fitted.argument}=, so the new rows need the column "
                f"{fitted.column!r}. Set it to 1 for the rate or the chance."
            )
        sizes, gaps = read_sizes(new, fitted.argument, fitted.column)
        size = sizes.values
    if gaps:
        raise InputError(
            f"Cannot predict: {table.describe_gaps(gaps, new.index)}. "
            "Fill in those values or leave those rows out."
        )
    noise_x = data.observations.noise_x[:0] if len(new) == 0 else np.empty((len(new), 0))
    if data.noise is not None and len(new):
        noise_x = data.noise.encode(new)[:, 1:]
    return Observations(np.full(len(new), np.nan), weights, noise_x, size, offset)


def _known_sites(names: pd.Index, keys: pd.Series) -> Array:
    """Keys match as they are or, failing that, as `1001` matches `"01001"`."""
    site = names.astype(object).get_indexer(pd.Index(keys, dtype=object))
    loose = pd.Index(comparable(names.to_series()))
    if (site < 0).any() and loose.is_unique:
        site = np.where(site < 0, loose.get_indexer(pd.Index(comparable(keys))), site)
    return site


def _items(frame: pd.DataFrame, site: str | None, wanted: Array) -> Items:
    names = pd.Index(frame[site]) if site is not None and site in frame else None
    return Items(frame.index, names, np.ones(len(frame), dtype=bool), wanted)


def locate_new(data: Dataset, new: pd.DataFrame, crs: Any) -> Locations | None:
    """New rows' locations in their own CRS, if they have any. Plain columns take the fit's CRS."""
    fitted, coords = None if data.geometry is None else data.geometry.crs, None
    if has_geometry(new):
        if crs is None and new.crs is None and fitted is not None:
            raise InputError(f"The new rows have no CRS. Pass crs=; the fit is in {fitted.name}.")
    elif data.coords is not None and set(data.coords) <= set(new):
        coords = data.coords
    elif data.geometry is None or not has_geometry(new := with_geometry(new)):
        return None
    if crs is None and (coords is not None or new.crs is None):
        crs = PLANAR if fitted is None else fitted
    return locate(new, coords, crs)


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
