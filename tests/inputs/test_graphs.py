"""A user's graph is matched to the rows by label, or refused by name."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal import graph, weights
from scipy.sparse import csgraph

import spatialdp as sdp
from cases import make_squares, prepare
from spatialdp.inputs.graph import order_along

DATA = make_squares(5, 4)
ROOK = graph.Graph.build_contiguity(DATA, rook=True)


def pairs_of(data, adjacency, **options):
    found = prepare("y ~ x", data, False, adjacency=adjacency, **options)
    names = found.index if found.site is None else found.site_names
    return set(map(frozenset, np.asarray(names)[found.graph.pairs]))


def test_every_form_of_a_graph_gives_the_same_neighbours_in_any_order():
    expected, shuffled = (
        set(map(frozenset, ROOK.adjacency.index)),
        DATA.sample(frac=1, random_state=0),
    )
    for given in "rook", ROOK, ROOK.transform("r"), ROOK.to_W():
        assert pairs_of(shuffled, given) == expected
    panel = pd.concat([shuffled.drop(columns="geometry")] * 2).reset_index(names="place")
    assert pairs_of(panel, ROOK, site="place") == expected
    queen = graph.Graph.build_contiguity(DATA, rook=False)
    assert pairs_of(shuffled, "queen") == set(map(frozenset, queen.adjacency.index)) != expected
    holed = DATA.assign(x=DATA["x"].mask(DATA.index == "s7"))
    assert pairs_of(holed, ROOK, missing="drop") == {pair for pair in expected if "s7" not in pair}


def test_labels_that_match_both_the_index_and_the_sites_are_refused():
    data = DATA.reset_index(drop=True).assign(id=np.roll(np.arange(20), 7))
    with pytest.raises(sdp.InputError, match="match both"):
        pairs_of(data, graph.Graph.build_contiguity(data), site="id")
    data = data.set_index("id", drop=False)
    assert pairs_of(data, graph.Graph.build_contiguity(data), site="id") == pairs_of(data, "rook")


def test_a_wrong_graph_is_refused_with_the_names_of_the_places():
    with pytest.raises(sdp.InputError, match="it lacks 'elsewhere', and the data lack 's3'"):
        pairs_of(DATA.rename(index={"s3": "elsewhere"}), ROOK)
    one_way = weights.W({**ROOK.to_W().neighbors, "s0": ["s1", "s5", "s19"]})
    with pytest.raises(sdp.InputError, match=r"not symmetric.*\('s0', 's19'\)"):
        pairs_of(DATA, one_way)
    with pytest.raises(sdp.InputError, match="needs a polygon"):
        pairs_of(DATA.set_geometry(DATA.centroid), "queen")
    with pytest.raises(sdp.InputError, match="No two places are neighbours"):
        pairs_of(DATA.set_geometry(DATA.buffer(-1)), "queen")
    with pytest.raises(sdp.InputError, match="not a ndarray"):
        pairs_of(DATA, np.eye(20))
    large = make_squares(12, 12).reset_index(drop=True)
    shuffled = large.sample(frac=1, random_state=0, ignore_index=True)
    with pytest.warns(sdp.InputWarning, match="as far apart as any two"):
        pairs_of(shuffled, graph.Graph.build_contiguity(large))


def test_the_order_along_a_graph_is_max_min_with_the_nearest_earlier_sites():
    far = gpd.GeoDataFrame(geometry=[shapely.box(9e3, 0, 1e4, 1e3)], index=["island"], crs=DATA.crs)
    found = prepare("y ~ x", pd.concat([DATA, far.assign(x=0, y=0)]), adjacency="rook")
    lengths = found.graph.lengths(found.sites)
    assert lengths[[20]].indices.tolist() == [4]
    (order, neighbors), distances, territory = order_along(lengths, 3)
    between = csgraph.dijkstra(lengths)
    assert sorted(order) == list(range(21))
    for rank, site in enumerate(order[1:], 1):
        gaps = between[order[:rank]].min(axis=0)
        assert gaps[site] == pytest.approx(gaps.max())
        assert territory[site] == (between[site] < gaps).sum()
        near = order[np.argsort(between[site, order[:rank]])[:3]]
        assert neighbors[site, : len(near)].tolist() == near.tolist()
        np.testing.assert_allclose(distances[site, : len(near)], between[site, near])
