"""Deal the rows to the folds of a cross-validation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatialdp._types import Array, Generator
from spatialdp.errors import InputError, check_count
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.placement import first_rows
from spatialdp.inputs.sites import Sites
from spatialdp.inputs.table import require_columns


class Folds(NamedTuple):
    of_row: Array
    """-1 for a row that is never held out."""
    unit_of_row: Array
    """The site or the block with which each row was dealt."""


def deal_folds(
    datasets: list[Dataset], columns: pd.DataFrame, folds: int, blocks: Any, rng: Generator
) -> Folds:
    """Rows that share a site or a location in any data set stay together.

    Blocks that the user names, among the `columns`, may part the rows of a location.
    """
    check_count("folds", folds, 2)
    sites = [data.site_of_row for data in datasets]
    units = _linked(
        sites + [d.sites.places[d.site_of_row] for d in datasets if d.located is not None]
    )
    if isinstance(blocks, str):
        units = _named_blocks(columns, blocks, _linked(sites))
    elif blocks is not None and blocks is not False:
        count = folds if blocks is True else blocks
        check_count("blocks", count, folds)
        if count > units.max() + 1:
            raise InputError(
                f"{units.max() + 1:,} sites cannot make {count:,} blocks. Ask for fewer."
            )
        data = next((data for data in datasets if data.located is not None), datasets[0])
        units = _halves(data.sites, data.site_of_row[first_rows(units)], count)[units]
    if folds > (count := units.max() + 1):
        raise InputError(f"{count:,} sites or blocks cannot make {folds:,} folds. Lower folds=.")
    return Folds((rng.permutation(count) % folds)[units], units)


def last_periods(datasets: list[Dataset], last: int) -> Folds:
    """One fold, of the rows at the latest times."""
    check_count("last", last, 1)
    found = [data.times for data in datasets] + [data.seeming_times for data in datasets]
    if (times := next(filter(None, found), None)) is None:
        raise InputError("last= holds out a panel's latest times. Give a model site= and time=.")
    periods = np.unique(times.values)
    if last > len(periods) - 2:
        raise InputError(
            f"{times.column!r} has {len(periods):,} values, and two must be left. Lower last=."
        )
    return Folds(np.where(times.values >= periods[-last], 0, -1), times.site_of_row)


def _linked(groupings: list[Array]) -> Array:
    """The finest groups of rows that split no group of any grouping."""
    rows = np.tile(np.arange(len(groupings[0])), len(groupings))
    leaders = np.concatenate([first_rows(groups)[groups] for groups in groupings])
    graph = sparse.coo_array((np.ones(len(rows)), (rows, leaders)), (len(groupings[0]),) * 2)
    return connected_components(graph, directed=False)[1]


def _named_blocks(columns: pd.DataFrame, name: str, units: Array) -> Array:
    require_columns(columns, [name])
    blocks = pd.factorize(columns[name])[0]
    if (blocks < 0).any() or (blocks != blocks[first_rows(units)][units]).any():
        raise InputError(
            f"blocks={name!r} is missing in some rows, or differs within a site. Give each site "
            "one block."
        )
    return blocks


def _halves(sites: Sites, members: Array, count: int) -> Array:
    """Number some sites by `count` compact blocks of equal size, by halving along the longest line.

    The difference of the squared distances to its ends orders sites along it, with no coordinates.
    """
    if count == 1:
        return np.zeros(len(members), dtype=int)
    one = members[[sites.between(members, members[:1]).argmax()]]
    other = members[[sites.between(members, one).argmax()]]
    along = sites.between(members, one) ** 2 - sites.between(members, other) ** 2
    half, found = count // 2, np.empty(len(members), dtype=int)
    first, second = np.split(np.argsort(along, kind="stable"), [len(members) * half // count])
    found[first] = _halves(sites, members[first], half)
    found[second] = half + _halves(sites, members[second], count - half)
    return found
