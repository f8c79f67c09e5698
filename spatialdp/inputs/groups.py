"""The user's own groups of sites: the regions of `Known`, or the `units` of `Regions`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import table
from spatialdp.inputs.join import find_keys
from spatialdp.inputs.placement import first_rows


@dataclass(frozen=True)
class Groups:
    column: Any
    names: pd.Index
    of_site: Array
    """They are numbered in the order of their first rows."""
    known: bool
    """Whether they are the regions themselves."""

    def of_new_rows(self, new: pd.DataFrame, site: Array) -> Array:
        """Each row's group, or -1 for an unseen unit. One at a fitted `site` has that site's."""
        group, column = np.where(site >= 0, self.of_site[site], -1), self.column
        if column not in new.columns:
            if (site < 0).any():
                raise InputError(
                    f"The new rows need the column {column!r}, as the fitted ones had."
                )
            return group
        table.require_columns(new, [column])
        named, given = find_keys(self.names, new[column]), new[column].notna().to_numpy()
        if (wrong := (site >= 0) & given & (named != group)).any():
            raise InputError(
                f"Rows {listing(new.index[wrong])} name fitted sites, but another {column!r} than "
                "those had. Correct them, or give other places new names."
            )
        group = np.where(site >= 0, group, named)
        if (unseen := (group < 0) & (self.known | ~given)).any():
            raise InputError(
                f"Rows {listing(new.index[unseen])} have a {column!r} that is missing or was not "
                f"fitted ({listing(new[column][unseen].unique(), 4)}). Give each one of "
                f"{listing(self.names)}, or leave them out."
            )
        return group


def groups_of(column: pd.Series, site_of_row: Array, known: bool) -> Groups:
    codes, names = pd.factorize(column)
    of_site = codes[first_rows(site_of_row)]
    if (mixed := np.isin(site_of_row, site_of_row[codes != of_site[site_of_row]])).any():
        raise InputError(
            f"Column {column.name!r} differs within a site, in rows "
            f"{listing(column.index[mixed])}. A site has one cluster, so "
            "give each one value, or give site= a finer column."
        )
    if len(names) < 2:
        raise InputError(
            f"Column {column.name!r} has one value, which leaves no regions to compare. "
            "Name another column, or use SpatialRegression."
        )
    return Groups(column.name, pd.Index(np.asarray(names)), of_site, known)
