"""A data frame or `sf` object from one of R's files."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from spatialdp.errors import InputError, InputWarning, check_choice, listing
from spatialdp.inputs.files.labelled import apply_labels

Attributes = Mapping[str, Any]


def read_r(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """The table in an `.rds` file, or the only or named one in a workspace or list."""
    import rdata  # Slow to import, and seldom needed.

    with warnings.catch_warnings():
        # It warns of each class that it skips on the way to one that it knows, such as a tibble's.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=path.suffix.lower())
        default = encoding or parsed.extra.encoding or "utf-8"
        content = rdata.conversion.convert(parsed, _CLASSES, default_encoding=default)
    objects = content if isinstance(content, dict) else {layer or path.stem: content}
    tables = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not tables:
        raise InputError(
            "It holds no data frame. In R, convert the object with as.data.frame() or "
            "sf::st_as_sf(), and save that."
        )
    if layer is None and len(tables) > 1:
        raise InputError(f"It has the tables {listing(tables)}. Pick one with layer=.")
    layer = layer or next(iter(tables))
    check_choice("layer", layer, tables)
    return tables[layer]


def _frame(columns: Any, attributes: Attributes) -> Any:
    if not isinstance(columns, dict):
        return columns
    if len(columns) < len(attributes["names"]):
        raise InputError("Two columns of a table have one name. Rename one in R.")
    rows = attributes["row.names"]
    # R stores the row names 1 to n as (NA, -n).
    count = abs(int(rows[1])) if np.ma.is_masked(rows) else len(rows)
    series = {}
    if rows.dtype.kind in "UO" and not all(str(name).isdigit() for name in rows):
        series["row_names"] = _column(rows)
    for name, values in columns.items():
        if len(values) == count and getattr(values, "shape", ())[1:] in ((), (1,)):
            series[str(name)] = _column(values).rename(str(name))
        else:
            message = f"Left out the column {str(name)!r}, which is a table or matrix of its own."
            warnings.warn(message, InputWarning, stacklevel=2)
    frame = pd.DataFrame(
        {name: apply_labels(c, c.attrs.pop("labels", {})).array for name, c in series.items()}
    )
    shapes = [name for name, column in series.items() if isinstance(column, gpd.GeoSeries)]
    active = [name for name in shapes if name in attributes.get("sf_column", ())] or shapes
    return gpd.GeoDataFrame(frame, geometry=active[0]) if active else frame


def _column(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, list | dict | pd.DataFrame):
        frame = isinstance(values, pd.DataFrame)
        cells = values.to_dict("records") if frame else values  # type: ignore[union-attr]
        return pd.Series(list(cells.values() if isinstance(cells, dict) else cells), dtype=object)
    absent, plain = np.ma.getmaskarray(values).ravel(), np.asarray(values).ravel()
    column = pd.Series(plain.tolist() if plain.dtype.kind in "UO" else plain)
    return column.mask(absent) if absent.any() else column


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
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
        column.attrs["labels"] = dict(
            zip(labels.values, labels[labels.dims[0]].values, strict=True)
        )
    return column


def _integer64(values: Any, attributes: Attributes) -> pd.Series:
    """bit64 keeps the bits of its integers in doubles."""
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)


def _shape(parts: Any, attributes: Attributes) -> Any:
    def flat(matrix: Any) -> Any:
        return np.asarray(matrix)[..., :2]

    def polygon(rings: Any) -> shapely.Polygon:
        return shapely.Polygon(flat(rings[0]), [flat(ring) for ring in rings[1:]])

    builders = {
        "POINT": lambda: shapely.Point(flat(parts)),
        "MULTIPOINT": lambda: shapely.MultiPoint(flat(parts)),
        "LINESTRING": lambda: shapely.LineString(flat(parts)),
        "MULTILINESTRING": lambda: shapely.MultiLineString([flat(line) for line in parts]),
        "POLYGON": lambda: polygon(parts),
        "MULTIPOLYGON": lambda: shapely.MultiPolygon([polygon(part) for part in parts if part]),
        "GEOMETRYCOLLECTION": lambda: shapely.GeometryCollection(parts),
    }
    kind, parts = str(attributes["class"][1]), _members(parts)
    if kind not in builders:
        raise InputError(f"It has shapes of the type {kind}. Convert them with sf::st_cast().")
    if len(parts) == 0 or (kind == "POINT" and np.isnan(flat(parts)).all()):
        return shapely.from_wkt(f"{kind} EMPTY")
    return builders[kind]()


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
