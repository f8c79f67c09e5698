"""The table of a file of format 1, which Arrow wrote straight from pandas.

Arrow cannot read back all that it writes so, such as the categories of `pandas.qcut`. Each column
is therefore converted by itself.
"""

import contextlib
import json
from typing import Any

import pandas as pd
import pyarrow as pa

from spatialdp._types import Array

_SHAPES = "__geometry__"
_EXTENSION, _DISARMED = b"ARROW:extension:name", b"ARROW:extension:kind"


def unpack_format_1(stream: Array) -> tuple[pd.DataFrame, Array | None]:
    """The table, and the WKB of the geometry that it held as a column."""
    table = _read_plain(stream.tobytes())
    described = json.loads(table.schema.metadata[b"pandas"])
    entries = {entry["field_name"]: entry for entry in described["columns"]}
    columns = {
        field.name: _column(table.column(place), field, entries[field.name]["numpy_type"])
        for place, field in enumerate(table.schema)
    }
    levels = [
        pd.Index(columns.pop(level)).rename(entries[level]["name"])
        if isinstance(level, str)
        else pd.RangeIndex(level["start"], level["stop"], level["step"], name=level["name"])
        for level in described["index_columns"]
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame(columns).set_axis(index)
    if _SHAPES in frame and isinstance(frame[_SHAPES].iloc[0], bytes):
        return frame, frame.pop(_SHAPES).to_numpy()
    return frame, None


def _read_plain(stream: bytes) -> pa.Table:
    """Read intervals and periods as plain structs and integers, by renaming their mark."""
    source = pa.BufferReader(stream)
    pa.ipc.read_message(source)
    schema, rest = stream[: source.tell()], stream[source.tell() :]
    return pa.ipc.open_stream(schema.replace(_EXTENSION, _DISARMED) + rest).read_all()


def _column(values: Any, field: pa.Field, dtype: str) -> pd.Series:
    whole = values.combine_chunks()
    if pa.types.is_dictionary(whole.type):
        codes, categories = whole.indices.fill_null(-1), _values(whole.dictionary, field)
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(categories), whole.type.ordered))
    column = _values(whole, field)
    if dtype.endswith("[pyarrow]") or pa.types.is_decimal(whole.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(whole))
    if not pa.types.is_temporal(whole.type):
        with contextlib.suppress(TypeError, ValueError):  # Not every dtype can be made by name.
            return column.astype(dtype)
    return column


def _values(array: Any, field: pa.Field) -> pd.Series:
    marks = field.metadata or {}
    if marks.get(_DISARMED) not in (b"pandas.interval", b"pandas.period"):
        return array.to_pandas()
    details = json.loads(marks[b"ARROW:extension:metadata"])
    if "freq" in details:
        return pd.Series(pd.PeriodIndex.from_ordinals(array.to_numpy(), freq=details["freq"]))
    left, right = (array.field(end).to_pandas() for end in ("left", "right"))
    return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, details["closed"]))
