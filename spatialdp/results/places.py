"""Which places make up a cluster, in words."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.names import has_names, place_names
from spatialdp.inputs.sites import Sites

_NAMED = 3
_COMPASS = "east north-east north north-west west south-west south south-east"


class Places:
    def __init__(self, data: Dataset, table: pd.DataFrame, names: Any) -> None:
        """`table` is the user's, and `names` as `report` takes it."""
        self._data, self._names = data, list[str]()
        if data.units is not None:
            self._names = list(map(str, data.units.names))
        elif names is not None or has_names(table, data.site, data.site_of_row):
            self._names = place_names(table, data.site, data.site_of_row, names)

    def describe(self, rows: Array) -> str:
        """How many there are in a mask of rows, where they lie, and the largest of them.

        Size is by exposure or weight, or else by area.
        """
        data = self._data
        members = np.bincount(data.site_of_row, rows) > 0
        text = data.count_places(rows) + _whereabouts(data.sites, members)
        if not self._names:
            return text
        sizes = data.observations.size * data.weights
        if not np.ptp(sizes) and data.geometry is not None:
            sizes = shapely.area(np.asarray(data.geometry.array))
        own = np.unique(data.place_of_row[rows])
        largest = own[np.argsort(-np.bincount(data.place_of_row, sizes)[own], kind="stable")]
        named = [self._names[place] for place in largest[: _NAMED + (len(own) == _NAMED + 1)]]
        listed = ("; " if any("," in name for name in named) else ", ").join(named)
        return f"{text}{', such as' if len(own) > len(named) else ':'} {listed}"


def _whereabouts(sites: Sites, members: Array) -> str:
    """A point of the compass, if a cluster lies well to one side of the map or at its centre."""
    if sites.points is None or sites.origin is None:
        return ""
    points = sites.points
    if sites.spherical:
        east = np.cross([0, 0, 1], sites.origin)
        axes = np.array([east, np.cross(sites.origin, east)])
        points = points @ axes.T / np.maximum(np.linalg.norm(axes, axis=1), 1e-300)
    centre, radius = points[members].mean(axis=0), np.sqrt(points.var(axis=0).sum())
    own_radius = np.sqrt(points[members].var(axis=0).sum())
    if np.linalg.norm(centre) < max(0.35 * radius, 0.6 * own_radius):
        return ", near the centre" if own_radius < 0.5 * radius else ""
    return f", in the {_COMPASS.split()[round(np.arctan2(centre[1], centre[0]) / (np.pi / 4)) % 8]}"
