"""Attach shapes to a table by a key that may have lost its leading zeros on either side."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd

from spatialdp.errors import InputError, InputWarning, listing
from spatialdp.inputs.locations import has_geometry, with_geometry
from spatialdp.inputs.table import require_columns


def comparable(keys: pd.Series) -> pd.Series:
    """Keys as text, in which `1001`, `1001.0` and `"01001"` are all `"1001"`.

    So is the Census Bureau's long form, `"0500000US01001"`.
    """
    text = keys.astype(object).map(str, na_action="ignore").astype("string").str.strip()
    return text.str.replace(r"^(?:\d{3}\w{4}US)?0*(\d+?)(\.0*)?$", r"\1", regex=True)


def join_shapes(
    table: pd.DataFrame, shapes: pd.DataFrame, keys: tuple[str, str], keep_unmatched: bool
) -> gpd.GeoDataFrame:
    """The table's rows, in their order, with the geometry and other columns of their shapes."""
    if not has_geometry(shapes := with_geometry(shapes)):
        raise InputError("shapes= has no geometry. Name a GeoPackage, shapefile or GeoJSON file.")
    require_columns(table, keys[:1])
    require_columns(shapes, keys[1:])
    shapes = shapes[shapes[keys[1]].notna()].reset_index(drop=True)
    known = pd.Index(comparable(shapes[keys[1]]))
    if known.has_duplicates:
        repeated = shapes[keys[1]][known.duplicated()].unique()
        raise InputError(
            f"Several shapes share the key {listing(repeated)}. "
            "Dissolve them into one, or join on a column that is unique."
        )
    position = known.get_indexer(pd.Index(comparable(table[keys[0]])))
    if (position < 0).any():
        lost = table[keys[0]][position < 0]
        found = (
            f"{len(lost):,} of {len(table):,} rows match no shape: keys {listing(lost.unique())}"
        )
        if not keep_unmatched or len(lost) == len(table):
            raise InputError(
                f"{found}. The shapes' keys look like {listing(shapes[keys[1]][:3])}. "
                "Correct the keys, or pass missing='drop' to go on without those rows."
            )
        warnings.warn(f"{found}. They have no geometry.", InputWarning, stacklevel=3)
    if len(unused := np.setdiff1d(shapes.index, position)):
        message = f"{len(unused):,} shapes match no row: keys {listing(shapes[keys[1]][unused])}."
        warnings.warn(message, InputWarning, stacklevel=3)
    matched = shapes.reindex(position).set_axis(table.index)
    joined = pd.DataFrame(
        table.drop(columns=table.geometry.name) if has_geometry(table) else table.copy()
    )
    if pd.api.types.is_numeric_dtype(table[keys[0]]) and pd.api.types.is_string_dtype(
        shapes[keys[1]]
    ):
        joined[keys[0]] = matched[keys[1]].where(position >= 0, comparable(table[keys[0]]))
    extra = [name for name in matched if name not in (*joined, keys[1], shapes.geometry.name)]
    joined = pd.concat([joined, pd.DataFrame(matched[extra])], axis=1)
    return gpd.GeoDataFrame(joined, geometry=matched.geometry)
