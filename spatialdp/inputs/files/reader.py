"""`read`: one entry for every kind of file."""

import os
import warnings
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow.parquet

from spatialdp.errors import InputError, check_choice, listing
from spatialdp.inputs.files.delimited import read_delimited
from spatialdp.inputs.files.layout import arrange
from spatialdp.inputs.files.numbers import type_columns
from spatialdp.inputs.files.workbook import read_workbook
from spatialdp.inputs.join import join_shapes

_TEXT, _EXCEL = (".csv", ".tsv", ".txt", ".tab"), (".xlsx", ".xlsm")
_PARQUET, _VECTOR = (".parquet", ".geoparquet"), (".gpkg", ".geojson", ".json", ".shp", ".zip")


def read(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    shapes: str | os.PathLike[str] | gpd.GeoDataFrame | None = None,
    key: str | tuple[str, str] | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Read a CSV, Excel, GeoPackage, GeoJSON, shapefile or (Geo)Parquet file.

    The encoding, separator, decimal mark and header row of a table are detected. Where a file is
    ambiguous, the error names the argument that settles it. IDs keep their leading zeros.

    Parameters
    ----------
    layer
        The sheet of a workbook or the layer of a GeoPackage, if there are several.
    encoding, decimal
        Such as `"cp1250"`, and `"."` or `","`.
    shapes, key
        A file or GeoDataFrame whose geometry is joined on the column `key`, or on a pair of
        columns: the table's, then the shapes'. `1001` matches `"01001"`.
    missing
        A row that matches no shape is an error; with `"drop"` it is only warned of, and left
        without geometry for a model's own `missing="drop"` to count.
    """
    check_choice("missing", missing, ("raise", "drop"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if (shapes is None) != (key is None):
        raise InputError("shapes= and key= go together: the shapes, and the column to join on.")
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {str(file)!r}. Check the path.")
    try:
        table = _read(file, layer, encoding, decimal)
    except InputError as error:
        raise InputError(f"Cannot read {file.name}: {error}") from None
    except Warning:
        raise
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"Cannot read {file.name} ({cause}). Check that it is whole, and is what its name says."
        ) from error
    if shapes is None or key is None:
        return table
    keys = (key, key) if isinstance(key, str) else key
    shapes = shapes if isinstance(shapes, pd.DataFrame) else read(shapes)
    return join_shapes(table, shapes, keys, keep_unmatched=missing == "drop")


def _read(file: Path, layer: str | None, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if suffix in _TEXT + _EXCEL:
        with file.open("rb") as stream:
            zipped = stream.read(4) == b"PK\x03\x04"
        if zipped or suffix in _EXCEL:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # About styles, not values.
                lines, separator = read_workbook(file, layer), None
            width = max((len(cells) for _, cells in lines), default=0)
            lines = [(number, cells + [""] * (width - len(cells))) for number, cells in lines]
        else:
            lines, separator = read_delimited(file, encoding)
        return type_columns(arrange(lines), decimal, separator)
    if suffix in _PARQUET:
        spatial = b"geo" in (pyarrow.parquet.read_schema(file).metadata or {})
        return gpd.read_parquet(file) if spatial else pd.read_parquet(file)
    if suffix in _VECTOR:
        layers = gpd.list_layers(file)
        names = list(layers["name"][layers["geometry_type"].notna()]) or list(layers["name"])
        if layer is not None:
            check_choice("layer", layer, list(layers["name"]))
        elif len(names) > 1:
            raise InputError(f"It has the layers {listing(names)}. Pick one with layer=.")
        return gpd.read_file(file, layer=layer or names[0], encoding=encoding)
    raise InputError(f"Save it as one of {listing(_TEXT + _EXCEL + _PARQUET + _VECTOR, 20)}.")
