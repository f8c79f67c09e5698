"""Where neighbouring places have different clusters. No partition is needed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.inputs.adjacency import neighboring_sites
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.placement import first_rows
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import blocks


class Borders(NamedTuple):
    pairs: Array
    """Pairs × 2 of neighbouring sites."""
    chances: Array


def neighbors_of(data: Dataset) -> Array:
    if data.graph is not None:
        return data.graph.pairs
    return neighboring_sites(data.sites, data.geometry, data.site_of_row)


def find_borders(posterior: Posterior) -> Borders:
    pairs, labels = neighbors_of(posterior.data), posterior["labels"]
    parts = (pairs[part] for part in blocks(len(pairs), posterior.draws))
    chances = [(labels[:, part[:, 0]] != labels[:, part[:, 1]]).mean(axis=0) for part in parts]
    return Borders(pairs, np.concatenate(chances))


def border_table(posterior: Posterior, borders: Borders) -> pd.DataFrame:
    (pairs, chances), data = borders, posterior.data
    names = data.site_labels
    if (units := data.units) is not None:
        names, pairs = units.names[units.of_site], first_rows(units.of_site)[units.of_site[pairs]]
        pairs, kept = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)
        pairs, chances = (part[np.ptp(pairs, axis=1) > 0] for part in (pairs, chances[kept]))
    jumps, seen = np.zeros((len(pairs), len(data.design.terms))), np.flatnonzero(chances)
    for part in posterior.blocks(len(seen)):
        first, second = (posterior.levels(sites) for sites in pairs[seen[part]].T)
        jumps[np.ix_(seen[part], posterior.varying)] = (second - first).mean(axis=0) / chances[
            seen[part], None
        ]
    places = [names[sites].to_flat_index() for sites in pairs.T]
    index = pd.MultiIndex.from_arrays(places, names=["place", "neighbor"])
    columns = ["p_border", *(f"jump_{term}" for term in data.design.terms)]
    table = pd.DataFrame(np.column_stack([chances, jumps]), index, columns)
    return table if posterior.description.known is None else table.assign(given=chances > 0)
