"""New rows, put into the terms and the frame of a fitted data set."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs import table
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.join import comparable
from spatialdp.inputs.locations import PLANAR, has_geometry, locate, represent
from spatialdp.inputs.sites import read_distances


class NewRows(NamedTuple):
    x: Array
    site: Array
    """The fitted site that each row belongs to, or -1."""
    places: Array
    """Points in the frame of the fitted sites, or distances to those sites. Unset if not needed."""

    def take(self, rows: Any) -> "NewRows":
        return NewRows(self.x[rows], self.site[rows], self.places[rows])


def prepare_new(data: Dataset, new: pd.DataFrame, crs: Any, distance: Any, placed: bool) -> NewRows:
    """Encode and place new rows. If `placed`, those at no fitted site need a location."""
    x = data.design.encode(new) if len(new) else np.empty((0, len(data.design.terms)))
    site = np.full(len(new), -1)
    if data.site is not None and data.site in new:
        site = _known_sites(data.site_names, new[data.site])
    unknown = site < 0
    if not (placed and unknown.any()):
        return NewRows(x, site, np.zeros((len(new), 0)))
    if data.sites.matrix is not None:
        if distance is None:
            raise InputError(
                "This model was fitted to a distance matrix. Pass distance=, with a row for each "
                f"new row and a column for each of the {len(data.sites)} fitted sites."
            )
        matrix = read_distances(distance, (len(new), len(data.sites)), new.index)
        return NewRows(x, site, matrix / data.sites.extent)
    if distance is not None:
        raise InputError(
            "This model was fitted to coordinates. Give new rows those, not distance=."
        )
    places = np.zeros((len(new), data.sites.coordinates.shape[1]))
    places[unknown] = data.sites.place(_coordinates(data, new[unknown], crs))
    return NewRows(x, site, places)


def _known_sites(names: pd.Index, keys: pd.Series) -> Array:
    """Keys match as they are or, failing that, as `1001` matches `"01001"`."""
    site = names.astype(object).get_indexer(pd.Index(keys, dtype=object))
    loose = pd.Index(comparable(names.to_series()))
    if (site < 0).any() and loose.is_unique:
        site = np.where(site < 0, loose.get_indexer(pd.Index(comparable(keys))), site)
    return site


def _coordinates(data: Dataset, new: pd.DataFrame, crs: Any) -> Array:
    assert data.geometry is not None
    fitted, coords = data.geometry.crs, None if has_geometry(new) else data.coords
    if coords is None and not has_geometry(new):
        raise InputError("The new rows have no geometry. Pass a GeoDataFrame, as for the fit.")
    own = new.crs if coords is None else None
    if crs is None and own is None:
        if fitted is not None and coords is None:
            raise InputError(f"The new rows have no CRS. Pass crs=; the fit is in {fitted.name}.")
        crs = PLANAR if fitted is None else fitted
    located = locate(new, coords, crs)
    given = located.geometry.crs
    if (fitted is None and located.spherical) or (fitted is not None and given is None):
        raise InputError(
            "Only one of the fit and the new rows has a CRS, so they cannot be brought together. "
            "Give the new rows the same kind of coordinates as the fit."
        )
    if fitted is not None and given != fitted and not located.gaps:
        located = represent(located.geometry.to_crs(fitted), {})
    if located.gaps:
        raise InputError(
            f"Cannot predict: {table.describe_gaps(located.gaps, new.index)}. "
            "Give those rows a location, or leave them out."
        )
    return located.xy
