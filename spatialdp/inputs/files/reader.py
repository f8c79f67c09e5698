"""`read`: one entry for every kind of file."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import pandas as pd
import pyarrow.parquet
from pyogrio.errors import DataSourceError

from spatialdp.errors import InputError, check_choice, listing, warn
from spatialdp.inputs.files import archives, labelled
from spatialdp.inputs.files.declared import REMEMBERED, Declared
from spatialdp.inputs.files.delimited import read_delimited
from spatialdp.inputs.files.layout import STORED, arrange, name_subtotals
from spatialdp.inputs.files.limits import check_size
from spatialdp.inputs.files.numbers import type_columns
from spatialdp.inputs.files.r_data import read_r
from spatialdp.inputs.files.vector import read_layer
from spatialdp.inputs.files.workbook import read_workbook
from spatialdp.inputs.join import Keyed, join_shapes

_TEXT, _EXCEL = (".csv", ".tsv", ".txt", ".tab"), (".xlsx", ".xlsm")
_PARQUET, _R = (".parquet", ".geoparquet"), (".rds", ".rda", ".rdata")
_TABLES = (*_TEXT, *_EXCEL, *_PARQUET, *_R, *labelled.READERS)
_MAPS = (".gpkg", ".geojson", ".json", ".shp", ".gdb", ".fgb")
_RARER_MAPS = (".topojson", ".kml", ".gml", ".mif", ".sqlite", ".geojsonl", ".gpx")
"""An archive is searched for these in turn. Failing that, GDAL is offered the whole."""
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

    The formats are CSV, Excel, (Geo)Parquet, Stata, SPSS, SAS, R, and every map that GDAL reads.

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
        Text and numbers that mean a missing value in any column, beyond the usual marks. A fit
        to the table remembers them for its new rows.
    """
    check_choice("missing", missing, ("raise", "drop"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if (shapes is None) != (key is None):
        raise InputError("shapes= and key= go together: the shapes, and the column to join on.")
    options = _Options(layer, encoding, decimal, Declared.of(missing_values))
    table, stored = _open(path, options)
    if shapes is not None and key is not None:
        keys = (key, key) if isinstance(key, str) else key
        both = (
            (shapes, shapes)
            if isinstance(shapes, pd.DataFrame)
            else _open_shapes(shapes, options.declared)
        )
        theirs = Keyed(*both, keys[1])
        table = join_shapes(Keyed(table, stored, keys[0]), theirs, keep_unmatched=missing == "drop")
    table.attrs |= {REMEMBERED: list(options.declared.texts)} if options.declared.texts else {}
    return table


def _open_shapes(
    path: str | os.PathLike[str], declared: Declared
) -> tuple[pd.DataFrame, pd.DataFrame]:
    try:
        return _open(path, _Options(None, None, None, declared))
    except InputError as error:
        named = [name for name in ("layer", "encoding", "decimal") if f"{name}=" in str(error)]
        advice = "".join(f" For shapes, pass shapes=read(path, {n}=...)." for n in named[:1])
        raise InputError(f"{error}{advice}") from None


def _open(path: str | os.PathLike[str], options: _Options) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table; and the same as the file stores it, with its spellings and its labels' codes."""
    file = Path(path).expanduser()
    if file.is_dir() and file.suffix.lower() != ".gdb":
        raise InputError(f"{str(file)!r} is a folder. Name the file in it to read.")
    if not file.exists():
        raise InputError(f"There is no file {str(file)!r}. Check the path.")
    try:
        stored, spelt = _read(file, options)
    except InputError as error:
        raise InputError(f"Cannot read {file.name}: {error}") from None
    except Warning:
        raise
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        remedy = "Check that it is whole, and is what its name says"
        if isinstance(error, UnicodeError) or "encoding" in cause:
            remedy = "Pass its true encoding=, such as 'utf-8' or 'cp1252'"
        raise InputError(f"Cannot read {file.name} ({cause}). {remedy}.") from error
    labels, table = stored.attrs.pop(labelled.LABELS, {}), options.declared.blank(stored)
    for name, own in labels.items():
        absent = [code for code, label in own.items() if label in options.declared.texts]
        table[name] = labelled.apply_labels(table[name].mask(table[name].isin(absent)), own)
    return table, stored if spelt is None else spelt


def _read(
    file: Path, options: _Options, depth: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A file's table and, if it is one of cells, their text."""
    suffix, (layer, encoding, decimal, declared) = file.suffix.lower(), options
    if suffix in archives.ARCHIVES and depth < _DEEPEST_ARCHIVE:
        return _read_archive(file, options, depth)
    if suffix in archives.ARCHIVES + archives.UNSUPPORTED:
        raise InputError(archives.UNPACK_IT)
    if suffix in (".xls", ".ods"):  # GDAL would read one, and take its title for its header.
        raise InputError("Save it as .xlsx or CSV.")
    if suffix in _R:
        return read_r(file, layer, encoding), None
    if suffix not in _TABLES:
        return read_layer(file, layer, encoding), None
    with file.open("rb") as stream:
        start = stream.read(6).lower()
    if start == b"!table":  # MapInfo's .tab.
        return read_layer(file, layer, encoding), None
    workbook = suffix in _EXCEL or (suffix in _TEXT and start.startswith(b"pk\x03\x04"))
    if not workbook and layer not in (None, file.name, file.stem):
        if depth:
            raise InputError(f"It holds no {layer!r}, but {file.name!r}. Pick that with layer=.")
        warn(f"{file.name} was read, though it has no layer {layer!r}. Leave layer= out.")
    if suffix in labelled.READERS:
        return labelled.read_labelled(file, encoding), None
    if suffix in _PARQUET:
        with file.open("rb") as stream:
            about = pyarrow.parquet.read_metadata(stream)
            check_size(cells=about.num_rows * about.num_columns)
            spatial = b"geo" in (about.metadata or {})
            return (gpd.read_parquet if spatial else pd.read_parquet)(stream), None
    sheet = read_workbook(file, layer) if workbook else read_delimited(file, encoding)
    table = type_columns(cells := arrange(sheet, declared), decimal, sheet)
    name_subtotals(table)
    if workbook:  # A number that it holds as such has no spelling.
        cells = cells[[name for name in cells if not cells[name].str.startswith(STORED).any()]]
    return table.reset_index(drop=True), cells.reset_index(drop=True)


def _read_archive(
    file: Path, options: _Options, depth: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    with tempfile.TemporaryDirectory(".gdb") as name:  # For a geodatabase without its folder.
        folder, found = Path(name), None
        with suppress(NotImplementedError):  # Deflate64, which GDAL has and Python lacks.
            archives.unpack(file, folder)
            found = archives.choose(folder, options.layer, _MAPS, _TABLES + archives.ARCHIVES)
            found = found or archives.choose(folder, options.layer, _RARER_MAPS, ())
        if found is not None:
            return _read(found[0], options._replace(layer=found[1]), depth + 1)
        inside = sorted(path.name for path in folder.rglob("*") if path.is_file())
        for whole in file, folder:
            with suppress(DataSourceError):
                return read_layer(whole, options.layer, options.encoding), None
    raise InputError(
        f"Nothing in it can be read ({listing(inside) or 'it is empty, or compressed oddly'}). "
        "Unpack it with an archive program, and save the data as CSV or GeoPackage."
    )
