"""Results as a map layer, and as tables that are safe to open in a spreadsheet."""

import io
import json
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api import types

from spatialdp._files import replacing
from spatialdp.errors import listing, warn

_MOST_FIELDS = 1998
"""SQLite's 2,000 columns, less the identifier and the geometry."""


def layer(
    columns: pd.DataFrame, results: dict[str, Any], geometry: gpd.GeoSeries | None
) -> gpd.GeoDataFrame:
    """The user's columns, then the results. A result whose name is taken gains a suffix."""
    values = [column.array for _, column in columns.items()] + list(results.values())
    names = distinct(["geometry", *map(str, columns.columns), *results])[1:]
    frame = pd.DataFrame(dict(zip(names, values, strict=True)), index=columns.index)
    shapes = [None] * len(frame) if geometry is None else geometry.array
    return gpd.GeoDataFrame(frame, geometry=gpd.GeoSeries(shapes).array)


def distinct(names: Iterable[str]) -> list[str]:
    """Names that differ even without regard to case, which is how a GeoPackage compares them."""
    taken: dict[str, str] = {}
    for name in names:
        candidate, number = name, 1
        while candidate.lower() in taken:
            number += 1
            candidate = f"{name}_{number}"
        taken[candidate.lower()] = candidate
    return list(taken.values())


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the columns to a file."""
    with replacing(path) as file:
        file.write(as_csv(table).encode("utf-8-sig"))  # Excel knows UTF-8 by its byte-order mark.


def as_csv(table: pd.DataFrame) -> str:
    """The columns, with an apostrophe before any text that a spreadsheet would run."""

    def inert(value: Any) -> str | None:
        text = _text(value)
        if text is None or isinstance(value, numbers.Number):
            return text
        return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r")) else text

    columns = [c.array if _is_plain(c) else _cells(c, inert) for _, c in table.items()]
    header = [inert(str(name)) for name in table.columns]
    return pd.DataFrame(dict(enumerate(columns))).to_csv(
        index=False, header=header, lineterminator="\n"
    )


def write_geopackage(frame: gpd.GeoDataFrame, path: Path, results: int = 0) -> None:
    """Write any layer. If it has too many columns, the last `results` of them come first.

    A column named `fid` or `geom` stays an ordinary column.
    """
    columns = [(name, c) for name, c in frame.items() if name != frame.active_geometry_name]
    if (excess := len(columns) - _MOST_FIELDS) > 0:
        end = max(len(columns) - results, excess)
        left_out = listing((name for name, _ in columns[end - excess : end]), 3)
        message = f"A GeoPackage holds {_MOST_FIELDS:,} columns, so {path.name} lacks {left_out}."
        warn(f"{message} CSV output has them all.")
        del columns[end - excess : end]
    wanted = [(_text(str(name)) or "").strip() or "column" for name, _ in columns]
    active, *names, identifier, shape = distinct(["geometry", *wanted, "fid", "geom"])
    fields = {name: _field(column) for name, (_, column) in zip(names, columns, strict=True)}
    shapes = np.asarray(frame.geometry.array)
    # GDAL's bindings take neither measures nor rings, and a trip through WKB sheds both.
    shapes = shapely.from_wkb(shapely.to_wkb(shapes, output_dimension=3))
    shapes = np.where(shapely.has_m(shapes), shapely.force_2d(shapes), shapes)
    safe = gpd.GeoDataFrame(fields | {active: gpd.GeoSeries(shapes, crs=frame.crs)})
    # The format reserves some names, and refuses others for their punctuation.
    title = path.stem if re.fullmatch(r"(?i)(?!gpkg|sqlite_|rtree_)\w.*", path.stem) else "results"
    # GDAL gives a meaning to `!` and other characters in a path, so it never sees the user's.
    options = {"layer": title, "index": False, "FID": identifier, "GEOMETRY_NAME": shape}
    safe.to_file(written := io.BytesIO(), driver="GPKG", **options)
    with replacing(path) as file:
        file.write(written.getbuffer())


def _is_plain(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM"


def _cells(column: pd.Series, convert: Any) -> pd.Series:
    return pd.Series([convert(value) for value in column.array], dtype=object)


def _field(column: pd.Series) -> pd.Series:
    """A column as one of a GeoPackage's types. What would not fit one exactly becomes text."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = types.infer_dtype(column)
    if kind == "boolean":
        return column.astype("boolean")
    if kind == "integer" and all(-(2**63) <= int(n) < 2**63 for n in column.dropna()):
        return column.astype("Int64")
    if kind in ("floating", "mixed-integer-float") or (kind == "decimal" and _fit_floats(column)):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        years = column.dropna().dt.year
        if years.between(1678, 2261).all():
            return column
    return _cells(column, _text)


def _fit_floats(decimals: pd.Series) -> bool:
    return all(Decimal(repr(float(value))) == value for value in decimals.dropna())


def _text(value: Any) -> str | None:
    """Shapes as WKT, bytes in hexadecimal, lists and mappings as JSON, and the rest as printed."""
    if types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, bytes | bytearray):
        return value.hex()
    if isinstance(value, list | tuple | dict | np.ndarray):
        value = json.dumps(_plain(value), ensure_ascii=False)
    return str(value).replace("\0", "\\0").encode("utf-8", "backslashreplace").decode()


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_text(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray) or (
        isinstance(value, np.generic) and value.dtype.kind in "biuf"
    ):
        return _plain(value.item())
    return value if isinstance(value, int | float) and value == value else _text(value)
