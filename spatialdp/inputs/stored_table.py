"""The model's columns and index as bytes, for a saved fit. Nothing is pickled."""

import numpy as np
import pandas as pd
import pyarrow as pa

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.dataset import Dataset

_SHAPES = "__geometry__"


def pack(data: Dataset) -> Array:
    """An Arrow IPC stream of `data.frame`."""
    frame = data.frame.copy()
    for name in data.design.levels:
        if frame[name].dtype == object and name != data.site:
            frame[name] = frame[name].map(str)  # As the formula reads it.
    try:
        table = pa.Table.from_pandas(frame)
    except pa.ArrowException as error:
        raise InputError(
            f"Cannot save: the index or the site column mixes kinds of value ({error.args[0]}). "
            "Make it all text, as with astype(str), and fit again; fit.idata can still be saved."
        ) from None
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)


def unpack(stream: Array) -> pd.DataFrame:
    """The inverse of `pack`."""
    return pa.ipc.open_stream(stream.tobytes()).read_pandas()


def unpack_format_1(stream: Array) -> tuple[pd.DataFrame, Array | None]:
    """The table of a file of format 1, and the WKB of the geometry that it held as a column."""
    frame = unpack(stream)
    return frame, frame.pop(_SHAPES).to_numpy() if _SHAPES in frame else None
