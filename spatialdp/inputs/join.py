"""Attach shapes to a table by a key that may have lost its leading zeros on either side."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs.locations import has_geometry, with_geometry
from spatialdp.inputs.table import require_columns


class Keyed(NamedTuple):
    table: pd.DataFrame
    stored: pd.DataFrame
    """The same as its file holds it: with numbers as they are spelt, and codes for labels."""
    key: str

    def keys(self, codes: bool) -> pd.Series:
        """A fraction is taken as it is spelt, since tract 1.10 is not tract 1.1."""
        column = self.table[self.key]
        spelt = pd.api.types.is_float_dtype(column) and (column % 1 > 0).any()
        coded = codes and isinstance(column.dtype, pd.CategoricalDtype)
        return self.stored.get(self.key, column).where(column.notna()) if spelt or coded else column


def find_keys(known: pd.Series | pd.Index, asked: pd.Series | pd.Index) -> Array:
    """Where each key is among the known ones, or -1.

    Keys match if they are equal or, failing that, as `1001` matches `1001.0`, `"01001"` and the
    Census Bureau's `"0500000US01001"`, if only one does. A float also matches `"101.10"`.
    """
    sides = [pd.Series(list(keys), dtype=object) for keys in (known, asked)]
    texts = [side.map(str, na_action="ignore").astype("string").str.strip() for side in sides]
    loose = [t.str.replace(r"^(?:\d{3}\w{4}US)?0*(\d+?)(\.0*)?$", r"\1", regex=True) for t in texts]
    forms, found = [sides, texts, loose], np.full(len(asked), -1)
    if any(pd.api.types.is_float_dtype(keys) for keys in (known, asked)):
        forms[1:] = [[pd.to_numeric(side, errors="coerce") for side in loose]]
    for have, want in forms:
        places = {key: place for place, key in have.dropna().drop_duplicates(keep=False).items()}
        found[found < 0] = [places.get(key, -1) for key in want[found < 0]]
    return found


def join_shapes(rows: Keyed, places: Keyed, keep_unmatched: bool) -> gpd.GeoDataFrame:
    """The table's rows, in their order, with the geometry and other columns of their shapes."""
    table, shapes = rows.table, with_geometry(places.table).reset_index(drop=True)
    if not has_geometry(shapes):
        raise InputError("shapes= has no geometry. Name a GeoPackage, shapefile or GeoJSON file.")
    require_columns(table, [rows.key])
    require_columns(shapes, [places.key])
    ours, theirs = table[rows.key], shapes[places.key]
    if (repeated := (known := places.keys(False)).duplicated() & known.notna()).any():
        raise InputError(
            f"Several shapes share the key {listing(known[repeated].unique())}. "
            "Dissolve them into one, or join on a column that is unique."
        )
    if (position := find_keys(known, rows.keys(False))).max() < 0:
        position = find_keys(places.keys(True), rows.keys(True))
    if len(lost := rows.keys(False)[position < 0]):
        found = (
            f"{len(lost):,} of {len(table):,} rows match no shape: keys {listing(lost.unique())}"
        )
        if not keep_unmatched or len(lost) == len(table):
            raise InputError(
                f"{found}. The shapes' keys look like {listing(theirs[:3])}. "
                "Correct the keys, or pass missing='drop' to go on without those rows."
            )
        warn(f"{found}. They have no geometry.")
    if len(unused := theirs.drop(position[position >= 0]).dropna()):
        warn(f"{len(unused):,} shapes match no row: keys {listing(unused)}.")
    matched = shapes.reindex(position).set_axis(table.index)
    joined = pd.DataFrame(table.drop(columns=[table.geometry.name] if has_geometry(table) else []))
    if pd.api.types.is_numeric_dtype(ours) and pd.api.types.is_string_dtype(theirs):
        spelt = ours.astype("string").str.removesuffix(".0")
        joined[rows.key] = matched[places.key].where(position >= 0, spelt)
    extra = [name for name in matched if name not in (*joined, places.key, shapes.geometry.name)]
    joined = pd.concat([joined, pd.DataFrame(matched[extra])], axis=1)
    return gpd.GeoDataFrame(joined, geometry=matched.geometry)
