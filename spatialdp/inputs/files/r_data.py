"""A data frame or `sf` object from one of R's files."""

import warnings
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rdata
import shapely
from rdata.parser import CharFlags, RObject, RObjectType

from spatialdp.errors import InputError, warn
from spatialdp.inputs.files.archives import decompressed
from spatialdp.inputs.files.encodings import decode_each
from spatialdp.inputs.files.labelled import LABELS
from spatialdp.inputs.files.layers import choose_layer
from spatialdp.inputs.files.limits import check_size

Attributes = Mapping[str, Any]


def read_r(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """The table in an `.rds` file, or the only or named one in a workspace or list."""
    with decompressed(path) as stream, warnings.catch_warnings():
        # It warns of each class that it skips on the way to one that it knows, such as a tibble's.
        warnings.filterwarnings("ignore", module="rdata")
        check_size(memory=8 * len(data := stream.read()))
        forms = {**rdata.parser.DEFAULT_ALTREP_MAP, b"deferred_string": _as_character}
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=forms)
        frames = dict(_frames(parsed.object, ""))
        if not frames:
            raise InputError(
                "It holds no data frame. In R, convert the object with as.data.frame() or "
                "sf::st_as_sf(), and save that."
            )
        frames = {name or layer or path.stem: frame for name, frame in frames.items()}
        outermost = [name for name in frames if "$" not in name]
        chosen = frames[choose_layer(layer, list(frames), list(frames), outermost)]
        native = None if parsed.extra.encoding in ("UTF-8", "ASCII") else parsed.extra.encoding
        _to_utf8(chosen, encoding, native)
        return rdata.conversion.convert(chosen, _CLASSES, default_encoding="utf-8")


def _entries(node: Any) -> dict[str, RObject]:
    """The members of a workspace, or an object's attributes."""
    found = {}
    while node is not None and node.info.type is RObjectType.LIST:
        found[rdata.conversion.convert(node.tag, default_encoding="utf-8")], node = node.value
    return found


def _frames(node: RObject, name: str) -> Iterator[tuple[str, RObject]]:
    """Each data frame, named as R would reach it. Functions and models are left unconverted."""
    members, about = _entries(node), _entries(node.attributes)
    if "row.names" in about:
        yield name, node
    elif node.info.type is RObjectType.VEC and not node.info.object:
        names = rdata.conversion.convert(about["names"]) if "names" in about else ()
        members = {str(n or i + 1): v for i, (v, n) in enumerate(zip_longest(node.value, names))}
    for key, member in members.items():
        yield from _frames(member, f"{name}${key}".removeprefix("$"))


def _strings(node: RObject | None) -> Iterator[RObject]:
    if node is not None and node.info.type is RObjectType.CHAR:
        yield node
    elif node is not None:
        parts = node.value if isinstance(node.value, list | tuple) else ()
        for part in *parts, node.attributes:
            yield from _strings(part if isinstance(part, RObject) else None)


def _to_utf8(frame: RObject, encoding: str | None, native: str | None) -> None:
    """R marks a string as UTF-8 or as Windows-1252, or leaves it in its session's encoding."""
    odd = [node for node in _strings(frame) if node.value and not node.value.isascii()]
    for marked in False, True:
        nodes = [node for node in odd if bool(node.info.gp & CharFlags.LATIN1) == marked]
        nodes = [node for node in nodes if not node.info.gp & CharFlags.UTF8]
        texts = decode_each((n.value for n in nodes), "cp1252" if marked else encoding or native)
        for node in nodes:
            node.value, node.info.gp = texts[node.value].encode(), CharFlags.UTF8


def _as_character(state: RObject) -> Any:
    """`as.character` of numbers, which R saves before it has worked them out."""
    numbers, whole = _column(state.value[0].value), state.value[0].info.type is RObjectType.INT
    state.value[0].value = numbers.fillna(0).to_numpy()
    info, texts = rdata.parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for text, number in zip(texts, numbers, strict=True):
        if np.isnan(number) or whole:
            text.value = None if np.isnan(number) else b"%d" % number
    return info, texts


def _frame(columns: Any, attributes: Attributes) -> Any:
    if not isinstance(columns, dict):
        return columns
    if len(columns) < len(attributes["names"]):
        raise InputError("Two columns of a table have one name. Rename one in R.")
    rows = attributes["row.names"]
    # R stores the row names 1 to n as (NA, -n).
    count = abs(int(rows[1])) if np.ma.is_masked(rows) else len(rows)
    named = rows.dtype.kind in "UO" and not all(str(name).isdigit() for name in rows)
    series = {"row_names": _column(rows)} if named else {}
    for name, values in columns.items():
        if len(values) == count and getattr(values, "shape", ())[1:] in ((), (1,)):
            series[str(name)] = _column(values)
        else:
            warn(f"Left out the column {str(name)!r}, which is a table or matrix of its own.")
    frame = pd.DataFrame({name: column.array for name, column in series.items()})
    shapes = [name for name, column in series.items() if isinstance(column, gpd.GeoSeries)]
    if active := [name for name in shapes if name in attributes.get("sf_column", ())] or shapes:
        frame = gpd.GeoDataFrame(frame, geometry=active[0])
    frame.attrs[LABELS] = {name: c.attrs[LABELS] for name, c in series.items() if c.attrs}
    return frame


def _column(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, list | dict | pd.DataFrame):
        cells = values.to_dict("records") if isinstance(values, pd.DataFrame) else _members(values)
        return pd.Series(cells, dtype=object)
    absent, plain = np.ma.getmaskarray(values).ravel(), np.asarray(values).ravel()
    column = pd.Series(plain.tolist() if plain.dtype.kind in "UO" else plain)
    return column.mask(absent) if absent.any() else column


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    """rdata's own fails on a level that is NA, and on codes that have names."""
    levels = _column(attributes["levels"])
    values = _column(codes).map(dict(enumerate(levels, 1)))
    return values.astype(pd.CategoricalDtype(levels.dropna().unique()))


def _labelled(values: Any, attributes: Attributes) -> pd.Series:
    """A column that haven read from Stata or SPSS."""
    column = _column(values)
    absent = column.isin(list(np.asarray(attributes.get("na_values", []))))
    if "na_range" in attributes:
        absent |= column.between(*np.asarray(attributes["na_range"]))
    column, labels = column.mask(absent), attributes.get("labels", ())
    if hasattr(labels, "coords"):  # A named vector comes as a DataArray.
        column.attrs[LABELS] = {code: label for label, code in labels.to_series().items()}
    return column


def _integer64(values: Any, attributes: Attributes) -> pd.Series:
    """bit64 keeps the bits of its integers in doubles."""
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)


def _shape(parts: Any, attributes: Attributes) -> Any:
    """sf nests its coordinates as GeoJSON does."""

    def flat(part: Any) -> Any:
        nested = isinstance(part, list | dict)
        return list(map(flat, _members(part))) if nested else np.asarray(part)[..., :2].tolist()

    if (kind := str(attributes["class"][1])) == "GEOMETRYCOLLECTION":
        return shapely.GeometryCollection(_members(parts))
    if not kind.endswith(("POINT", "LINESTRING", "POLYGON")) or kind == "CURVEPOLYGON":
        raise InputError(f"It has shapes of the type {kind}. Convert them with sf::st_cast().")
    empty = kind == "POINT" and np.isnan(flat(parts)).all()
    return shapely.geometry.shape({"type": kind, "coordinates": [] if empty else flat(parts)})


def _members(parts: Any) -> Any:
    return list(parts.values()) if isinstance(parts, dict) else parts


def _shapes(shapes: Any, attributes: Attributes) -> gpd.GeoSeries:
    described = attributes.get("crs") or {}
    forms = (
        _column(described[form]) for form in ("wkt", "epsg", "proj4string") if form in described
    )
    crs = next((form.tolist()[0] for form in forms if form.notna().all()), None)
    return gpd.GeoSeries(_members(shapes), crs=crs)


_CLASSES: dict[Any, Any] = {
    "data.frame": _frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, _: pd.to_datetime(_column(days), unit="D", errors="coerce"),
    "POSIXct": lambda time, _: pd.to_datetime(_column(time), unit="s", utc=True, errors="coerce"),
    "sfg": _shape,
    "sfc": _shapes,
}
