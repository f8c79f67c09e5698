"""Results as a map layer, and as tables that are safe to open in a spreadsheet."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd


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


def write_csv(table: pd.DataFrame, path: Path | Any) -> None:
    """Write the columns, with an apostrophe before any text that a spreadsheet would run."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{value}" if risky else value

    safe = pd.DataFrame(table).copy()
    for name, column in safe.items():
        if not pd.api.types.is_numeric_dtype(column):
            safe[name] = column.astype(object).map(inert)
    # The byte-order mark is how Excel knows that the file is UTF-8.
    safe.rename(columns=inert).to_csv(path, index=False, encoding="utf-8-sig")


def write_geopackage(frame: gpd.GeoDataFrame, path: Path) -> None:
    """A column named `fid` or `geom` stays an ordinary column."""
    *_, identifier, shape = distinct([*map(str, frame.columns), "fid", "geom"])
    frame.to_file(path, driver="GPKG", index=False, FID=identifier, GEOMETRY_NAME=shape)
