"""`read`: one entry for every kind of file."""

import os
import tempfile
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import pandas as pd
import pyarrow.parquet

from spatialdp.errors import InputError, check_choice, listing
from spatialdp.inputs.files import archives, labelled
from spatialdp.inputs.files.declared import Declared
from spatialdp.inputs.files.delimited import read_delimited
from spatialdp.inputs.files.layout import arrange
from spatialdp.inputs.files.numbers import type_columns
from spatialdp.inputs.files.r_data import read_r
from spatialdp.inputs.files.vector import read_layer
from spatialdp.inputs.files.workbook import read_workbook
from spatialdp.inputs.join import join_shapes

_TEXT, _EXCEL = (".csv", ".tsv", ".txt", ".tab"), (".xlsx", ".xlsm")
_PARQUET, _R = (".parquet", ".geoparquet"), (".rds", ".rda", ".rdata")
_VECTOR = (".gpkg", ".geojson", ".json", ".shp", ".gdb", ".fgb")
_TABLES = (*_TEXT, *_EXCEL, *_PARQUET, *_R, *labelled.READERS)
_DEEPEST_ARCHIVE = 3


class _Options(NamedTuple):
    layer: str | None
    encoding: str | None
    decimal: str | None
    declared: Declared


def read(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    shapes: str | os.PathLike[str] | gpd.GeoDataFrame | None = None,
    key: str | tuple[str, str] | None = None,
    missing: str = "raise",
    missing_values: Iterable[str | float] | None = None,
) -> pd.DataFrame:
    """Read a table or a map, from a file or from an archive that holds one.

    The formats are CSV, Excel, (Geo)Parquet, Stata, SPSS, SAS, R, GeoPackage, GeoJSON, shapefile,
    FlatGeobuf and file geodatabase.

    The encoding, separator, decimal mark and header row of a table are detected. Where a file is
    ambiguous, the error names the argument that settles it. IDs keep their leading zeros.

    Parameters
    ----------
    layer
        The sheet, layer, R object or file of an archive, if there are several.
    encoding, decimal
        Such as `"cp1250"`, and `"."` or `","`.
    shapes, key
        A file or GeoDataFrame whose geometry is joined on the column `key`, or on a pair of
        columns: the table's, then the shapes'. `1001` matches `"01001"`.
    missing
        A row that matches no shape is an error; with `"drop"` it is only warned of, and left
        without geometry for a model's own `missing="drop"` to count.
    missing_values
        Text and numbers that mean a missing value in any column, beyond the usual marks.
    """
    check_choice("missing", missing, ("raise", "drop"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if (shapes is None) != (key is None):
        raise InputError("shapes= and key= go together: the shapes, and the column to join on.")
    options = _Options(layer, encoding, decimal, Declared.of(missing_values))
    table = _open(path, options)
    if shapes is None or key is None:
        return table
    if not isinstance(shapes, pd.DataFrame):
        try:
            shapes = _open(shapes, _Options(None, None, None, options.declared))
        except InputError as error:
            named = [name for name in ("layer", "encoding", "decimal") if f"{name}=" in str(error)]
            advice = "".join(f" For shapes, pass shapes=read(path, {n}=...)." for n in named[:1])
            raise InputError(f"{error}{advice}") from None
    keys = (key, key) if isinstance(key, str) else key
    return join_shapes(table, shapes, keys, keep_unmatched=missing == "drop")


def _open(path: str | os.PathLike[str], options: _Options) -> pd.DataFrame:
    file = Path(path).expanduser()
    if file.is_dir() and file.suffix.lower() != ".gdb":
        raise InputError(f"{str(file)!r} is a folder. Name the file in it to read.")
    if not file.exists():
        raise InputError(f"There is no file {str(file)!r}. Check the path.")
    try:
        return options.declared.blank(_read(file, options))
    except InputError as error:
        raise InputError(f"Cannot read {file.name}: {error}") from None
    except Warning:
        raise
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"Cannot read {file.name} ({cause}). Check that it is whole, and is what its name says."
        ) from error


def _read(file: Path, options: _Options, depth: int = 0) -> pd.DataFrame:
    suffix, (layer, encoding, decimal, declared) = file.suffix.lower(), options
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
        return type_columns(arrange(lines, declared), decimal, separator)
    if suffix in _PARQUET:
        with file.open("rb") as stream:
            spatial = b"geo" in (pyarrow.parquet.read_schema(stream).metadata or {})
            return gpd.read_parquet(stream) if spatial else pd.read_parquet(stream)
    if suffix in _VECTOR:
        return read_layer(file, layer, encoding)
    if suffix in _R:
        return read_r(file, layer, encoding)
    if suffix in labelled.READERS:
        return labelled.read_labelled(file, encoding)
    if suffix in archives.ARCHIVES and depth < _DEEPEST_ARCHIVE:
        return _read_archive(file, options, depth)
    if suffix in archives.ARCHIVES + archives.UNSUPPORTED:
        raise InputError(archives.UNPACK_IT)
    raise InputError(f"Save it as one of {listing(_TABLES + _VECTOR, 30)}.")


def _read_archive(file: Path, options: _Options, depth: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as name:
        folder, found = Path(name), None
        with suppress(NotImplementedError):  # Deflate64, which GDAL has and Python lacks.
            archives.unpack(file, folder)
            found = archives.choose(folder, options.layer, _VECTOR, _TABLES + archives.ARCHIVES)
        if found is not None:
            return _read(found[0], options._replace(layer=found[1]), depth + 1)
        inside = listing(sorted(path.name for path in folder.rglob("*") if path.is_file()))
    if file.suffix.lower() == ".zip":
        with suppress(RuntimeError):  # GDAL knows more formats, and says so if this is none.
            return read_layer(file, options.layer, options.encoding)
    raise InputError(
        f"Nothing in it can be read ({inside or 'it is empty, or compressed in an unusual way'}). "
        "Unpack it with an archive program, and save the data as CSV or GeoPackage."
    )
