"""Who votes on each site's label: its nearest earlier sites, by distance or along a graph."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.inputs.graph import Graph, order_along
from spatialdp.inputs.ordering import order_sites, territories
from spatialdp.inputs.placement import first_rows
from spatialdp.inputs.sites import Sites
from spatialdp.priors.votes import NEIGHBORS


class Nearness(NamedTuple):
    order: Array
    neighbors: Array
    influence: Array
    """Sites × neighbours: each one's part in the vote."""
    territory: Array
    apart: Array
    """A mask of the sites that no vote bears on."""


def nearness_of(sites: Sites, graph: Graph | None = None) -> Nearness:
    """Without true locations, nothing says what a separate part of a graph lies near."""
    if graph is None:
        order, neighbors = order_sites(sites, NEIGHBORS)
        distances = sites.between(np.arange(len(sites))[:, None], neighbors)
        influence, territory = influence_of(sites, neighbors, distances), territories(sites, order)
    else:
        lengths = graph.lengths(None if sites.from_graph else sites, remote=sites.from_graph)
        (order, neighbors), distances, territory = order_along(lengths, NEIGHBORS)
        influence = (neighbors >= 0) / np.maximum(distances, 0.5) ** 2
    parts = graph.parts if graph is not None and sites.from_graph else np.zeros(len(order))
    apart = np.isin(np.arange(len(order)), order[first_rows(parts[order])])
    if graph is not None:  # A site that is `apart` never follows its vote, but must have one.
        influence *= (parts[neighbors] == parts[:, None]) | apart[:, None]
        influence /= np.maximum(influence.sum(axis=1, keepdims=True), 1e-300)
    return Nearness(order, neighbors, influence, territory, apart)


def sites_of_units(sites: Sites, unit: Array) -> Sites:
    """Each unit lies at the mean of its sites, or at the most central one."""
    if sites.matrix is None:
        return replace(
            sites, points=pd.DataFrame(sites.coordinates).groupby(unit).mean().to_numpy()
        )
    remoteness = pd.Series((sites.matrix * (unit == unit[:, None])).sum(axis=1))
    central = remoteness.groupby(unit).idxmin().to_numpy()
    return replace(sites, matrix=sites.matrix[np.ix_(central, central)])


def through_leaders(among_units: Nearness, unit: Array) -> Nearness:
    """Each unit's first site *leads* it in the vote. The others come last, and hear only that."""
    leaders, sites = first_rows(unit), len(unit)
    others = np.setdiff1d(np.arange(sites), leaders)
    neighbors, influence = np.full((sites, NEIGHBORS), -1), np.zeros((sites, NEIGHBORS))
    neighbors[:, 0], influence[:, 0] = leaders[unit], 1.0
    neighbors[leaders] = np.append(leaders, -1)[among_units.neighbors]
    influence[leaders], territory = among_units.influence, np.zeros(sites)
    territory[leaders] = among_units.territory * sites / len(leaders)
    apart = np.isin(np.arange(sites), leaders[among_units.apart])
    order = np.append(leaders[among_units.order], others)
    return Nearness(order, neighbors, influence, territory, apart)


def influence_of(sites: Sites, neighbors: Array, distances: Array) -> Array:
    """Each neighbour's part in a vote, summing to 1: the square root of its kriging weight.

    Kriging discounts a neighbour that stands behind another, which makes boundaries straighter
    than weights by distance would.
    """
    real = neighbors >= 0
    reach = 3 * np.where(real, distances, 0).max(axis=1, keepdims=True) + 1e-12
    among = np.exp(-sites.between(neighbors[:, :, None], neighbors[:, None, :]) / reach[:, :, None])
    among = among * real[:, :, None] * real[:, None, :] + 1e-3 * np.eye(neighbors.shape[1])
    kriging = np.linalg.solve(among, (real * np.exp(-distances / reach))[:, :, None])[:, :, 0]
    influence = real * np.sqrt(np.maximum(kriging, 1e-3))
    return influence / np.maximum(influence.sum(axis=1, keepdims=True), 1e-12)
