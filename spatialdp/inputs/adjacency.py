"""Which places are neighbours."""

import geopandas as gpd
import numpy as np
import shapely

from spatialdp._types import Array
from spatialdp.inputs.placement import are_areas, first_rows, place_of_row
from spatialdp.inputs.sites import Sites

_CANDIDATES = 12


def neighboring_sites(sites: Sites, geometry: gpd.GeoSeries | None, site_of_row: Array) -> Array:
    """Pairs × 2, each once with its lower site first.

    Areas that share an edge are neighbours. Points, and areas with no such neighbour, take theirs
    from Gabriel's graph.
    """
    pairs = _gabriel(sites)
    if geometry is not None and are_areas(geometry):
        touching = _sharing_an_edge(np.asarray(geometry.array), site_of_row)
        pairs = np.vstack([touching, pairs[~np.isin(pairs, touching).all(axis=1)]])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _sharing_an_edge(shapes: Array, site_of_row: Array) -> Array:
    rows = first_rows(place_of_row(shapes, site_of_row))
    shapes, site = shapely.make_valid(shapes[rows]), site_of_row[rows]
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    first, second = (each[site[first] < site[second]] for each in (first, second))
    at_a_corner = shapely.relate_pattern(shapes[first], shapes[second], "F***0****")
    return np.column_stack([site[first], site[second]])[~at_a_corner]


def _gabriel(sites: Sites) -> Array:
    """Near pairs with no other place in or on the circle of which they are a diameter.

    The first of the sites at one place stands for them, and is the others' only neighbour.
    """
    leader = np.unique(sites.places, return_index=True)[1]
    points, matrix = sites.points, sites.matrix
    distinct = Sites(
        1.0,
        None if points is None else points[leader],
        matrix=None if matrix is None else matrix[np.ix_(leader, leader)],
    )
    near, own = distinct.nearest(min(_CANDIDATES, len(leader) - 1)), np.arange(len(leader))
    squares, found = distinct.between(own[:, None], near) ** 2, []
    for j in range(near.shape[1]):
        detours = squares[:, :j] + distinct.between(near[:, j, None], near[:, :j]) ** 2
        clear = (detours > (1 + 1e-6) * squares[:, j, None]).all(axis=1)
        found.append(leader[np.column_stack([own, near[:, j]])[clear]])
    followers = np.column_stack([leader[sites.places], np.arange(len(sites))])
    return np.vstack([*found, followers[followers[:, 0] != followers[:, 1]]])
