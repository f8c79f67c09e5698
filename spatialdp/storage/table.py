"""The model's columns and index as bytes, for a saved fit. Nothing is pickled.

The bytes are an Arrow IPC stream with one binary row for each array of values. The JSON in its
metadata says how those make up the columns and the index, so no label can collide with another.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset
from spatialdp.storage.table1 import unpack_format_1
from spatialdp.storage.values import from_json, to_json

__all__ = ["pack", "unpack", "unpack_format_1"]


def pack(data: Dataset) -> Array:
    """`data.frame` as bytes."""
    frame, parts = data.frame, list[bytes]()
    layout = {
        "labels": [to_json(label) for label in frame.columns],
        "columns": [_write(column, parts) for _, column in frame.items()],
        "index": _write_index(frame.index, parts),
        "index_names": [to_json(name) for name in frame.index.names],
    }
    table = pa.table(
        {"part": pa.array(parts, pa.large_binary())}, metadata={"layout": json.dumps(layout)}
    )
    return np.frombuffer(_stream(table), dtype=np.uint8)


def unpack(stream: Array) -> pd.DataFrame:
    """The inverse of `pack`."""
    table = pa.ipc.open_stream(stream.tobytes()).read_all()
    layout, parts = json.loads(table.schema.metadata[b"layout"]), table["part"].to_pylist()
    frame = pd.DataFrame(dict(enumerate(_read(entry, parts) for entry in layout["columns"])))
    frame.columns = pd.Index([from_json(label) for label in layout["labels"]], tupleize_cols=False)
    frame.index = _read_index(layout["index"], parts)
    frame.index.names = [from_json(name) for name in layout["index_names"]]
    return frame


def _write_index(index: pd.Index, parts: list[bytes]) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_write(index.get_level_values(i), parts) for i in range(index.nlevels)]}
    return _write(index, parts)


def _read_index(entry: dict[str, Any], parts: list[bytes]) -> pd.Index:
    if "range" in entry:
        return pd.RangeIndex(*entry["range"])
    if "levels" in entry:
        return pd.MultiIndex.from_arrays([_read_index(level, parts) for level in entry["levels"]])
    values = _read(entry, parts)
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False).rename(None)


def _write(values: pd.Series | pd.Index, parts: list[bytes]) -> dict[str, Any]:
    """Add the values to `parts`, and say how to read them."""
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "categorical",
            "codes": _write(pd.Series(array.codes), parts),
            "categories": _write(array.categories, parts),
            "ordered": bool(array.ordered),
        }
    if isinstance(dtype, pd.IntervalDtype):
        ends = [_write(end, parts) for end in (array.left, array.right)]
        return {"kind": "interval", "ends": ends, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        return _write(pd.Series(array.to_dense()), parts)
    if isinstance(dtype, pd.PeriodDtype):
        kind, part = "period", array.asi8.astype("<i8").tobytes()
    elif isinstance(dtype, pd.ArrowDtype):
        kind, part = "arrow", _stream(pa.table({"values": pa.array(array)}))
    elif isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        kind, part, dtype = "numpy", values.to_numpy().tobytes(), dtype.str
    elif part := _through_arrow(pd.Series(array, dtype=dtype)):
        kind = "pandas"
    else:
        kind, part = "objects", json.dumps([to_json(value) for value in values]).encode()
    parts.append(part)
    return {"kind": kind, "part": len(parts) - 1, "dtype": str(dtype)}


def _read(entry: dict[str, Any], parts: list[bytes]) -> pd.Series:
    kind = entry["kind"]
    if kind == "categorical":
        codes, categories = _read(entry["codes"], parts), _read_index(entry["categories"], parts)
        return pd.Series(pd.Categorical.from_codes(codes, categories, entry["ordered"]))
    if kind == "interval":
        left, right = (_read(end, parts) for end in entry["ends"])
        return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, entry["closed"]))
    part = parts[entry["part"]]
    if kind == "period":
        frequency = pd.PeriodDtype(entry["dtype"]).freq
        return pd.Series(pd.PeriodIndex.from_ordinals(np.frombuffer(part, "<i8"), freq=frequency))
    if kind == "arrow":
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.ipc.open_stream(part).read_all()[0]))
    if kind == "numpy":
        return pd.Series(np.frombuffer(part, dtype=entry["dtype"]).copy())
    if kind == "pandas":
        return pa.ipc.open_stream(part).read_pandas()["values"]
    return pd.Series([from_json(value) for value in json.loads(part)], dtype=object)


def _through_arrow(values: pd.Series) -> bytes:
    """Nullable numbers, text and zoned times. Empty if Arrow would not give them back."""
    if values.dtype == object:
        return b""
    try:
        part = _stream(pa.Table.from_pandas(values.to_frame("values")))
        same = pa.ipc.open_stream(part).read_pandas()["values"].astype(values.dtype).equals(values)
    except (pa.ArrowException, TypeError, ValueError):
        return b""
    return part if same else b""


def _stream(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
