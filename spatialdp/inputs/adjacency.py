"""Which places are neighbours."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from spatialdp._types import Array
from spatialdp.errors import InputError, check_choice, listing, warn
from spatialdp.inputs.graph import Graph, graph_of
from spatialdp.inputs.join import find_keys
from spatialdp.inputs.placement import are_areas, first_rows, place_of_row
from spatialdp.inputs.sites import Sites

_CANDIDATES = 12


def contiguity(kind: str, geometry: gpd.GeoSeries | None, site_of_row: Array) -> Graph:
    check_choice("adjacency", kind, ("queen", "rook"))
    if geometry is None or not are_areas(geometry):
        raise InputError(
            f"adjacency={kind!r} needs a polygon in every row. For points, pass a libpysal Graph, "
            "such as Graph.build_triangulation(data)."
        )
    pairs = _touching(np.asarray(geometry.array), site_of_row, corners=kind == "queen")
    return graph_of(site_of_row.max() + 1, pairs, f"{kind} contiguity")


def given_graph(given: Any, keys: list[pd.Index], kept: Array, site_of_row: Array) -> Graph:
    """From a libpysal `Graph` or `W`, whose labels are one of the `keys` of all the user's rows."""
    labels = getattr(given, "unique_ids", getattr(given, "id_order", None))
    if labels is None or not hasattr(given, "sparse"):
        raise InputError(
            f"adjacency must be 'queen', 'rook', or a libpysal Graph or W, not a "
            f"{type(given).__name__}. Make one from a matrix with Graph.from_sparse(matrix, ids)."
        )
    labels, linked = pd.Index(list(labels), tupleize_cols=False), given.sparse != 0
    if len(one_way := np.transpose((linked > linked.T).nonzero())):
        raise InputError(
            f"adjacency= is not symmetric: {len(one_way):,} pairs are neighbours one way only, "
            f"such as {listing(map(tuple, np.array(labels.tolist(), object)[one_way[:4]]), 4)}. "
            "Make it symmetric, as with W.symmetrize(), or graph.to_W().symmetrize()."
        )
    found = [find_keys(labels, key) for key in keys]
    faults = [(len(labels) - len(set(own) - {-1})) + (own[kept] < 0).sum() for own in found]
    node, key = found[best := int(np.argmin(faults))], keys[best]
    if faults[best]:
        absent, extra = key[kept & (node < 0)].unique(), labels.delete(node[node >= 0])
        causes = [f"it lacks {listing(absent)}"] * bool(len(absent))
        causes += [f"the data lack {listing(extra)}"] * bool(len(extra))
        raise InputError(
            f"The labels of adjacency= do not match the data: {', and '.join(causes)}. Label it "
            "with the data's index or the values of site=, and build it from the same rows."
        )
    if not any(faults) and (found[0] != found[-1])[kept].any():
        raise InputError(
            "The labels of adjacency= match both the data's index and the values of site=, in "
            "different orders. Build it from data.set_index(site, drop=False), and fit that."
        )
    site = np.full(len(labels), -1)
    site[node[kept]] = site_of_row
    if (shared := site[node[kept]] != site_of_row).any():
        raise InputError(
            f"Several rows have the labels {listing(key[kept][shared].unique())} of adjacency=. "
            "If they are of one place, say so with site=; if not, give the data a unique index."
        )
    return graph_of(site_of_row.max() + 1, site[np.transpose(linked.nonzero())], "the given graph")


def check_graph(graph: Graph, sites: Sites | None) -> None:
    if not len(graph.pairs):
        raise InputError(
            f"No two places are neighbours under {graph.source}. If the polygons have gaps between "
            "them, pass libpysal's Graph.build_fuzzy_contiguity(data, buffer=...)."
        )
    if sites is not None and len(graph.pairs) > _CANDIDATES * 4:
        first, second = graph.pairs.T
        anywhere = sites.between(first, np.random.default_rng(0).permutation(second))
        if np.median(sites.between(first, second)) > 0.8 * np.median(anywhere):
            warn(
                "The neighbours of adjacency= lie about as far apart as any two places. If it was "
                "built from rows in another order, or numbered by position, build it again."
            )


def neighboring_sites(sites: Sites, geometry: gpd.GeoSeries | None, site_of_row: Array) -> Array:
    """Pairs × 2, each once with its lower site first.

    Areas that share an edge are neighbours. Points, and areas with no such neighbour, take theirs
    from Gabriel's graph.
    """
    pairs = _gabriel(sites)
    if geometry is not None and are_areas(geometry):
        touching = _touching(np.asarray(geometry.array), site_of_row, corners=False)
        pairs = np.vstack([touching, pairs[~np.isin(pairs, touching).all(axis=1)]])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _touching(shapes: Array, site_of_row: Array, corners: bool) -> Array:
    rows = first_rows(place_of_row(shapes, site_of_row))
    shapes, site = shapely.make_valid(shapes[rows]), site_of_row[rows]
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    first, second = (each[site[first] < site[second]] for each in (first, second))
    pairs = np.column_stack([site[first], site[second]])
    if corners:
        return pairs
    return pairs[~shapely.relate_pattern(shapes[first], shapes[second], "F***0****")]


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
