"""Single Python values as JSON and back, for labels and for columns of mixed objects."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

_Codec = tuple[type, Callable[[Any], Any], Callable[[Any], Any]]


def _dated(kind: Any) -> _Codec:
    return kind, kind.isoformat, kind.fromisoformat


# A subclass comes before its parent. A file can name nothing but these.
_CODECS: dict[str, _Codec] = {
    "na": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "nat": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "numpy": (
        np.generic,
        lambda value: [value.dtype.str, value.tobytes().hex()],
        lambda parts: np.frombuffer(bytes.fromhex(parts[1]), dtype=parts[0])[0],
    ),
    "tuple": (
        tuple,
        lambda value: [to_json(item) for item in value],
        lambda items: tuple(from_json(item) for item in items),
    ),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, Fraction.as_integer_ratio, lambda parts: Fraction(*map(int, parts))),
    "uuid": (UUID, str, UUID),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": _dated(datetime.datetime),
    "date": _dated(datetime.date),
    "time": _dated(datetime.time),
    "duration": (pd.Timedelta, pd.Timedelta.isoformat, pd.Timedelta),
    "timedelta": (
        datetime.timedelta,
        lambda value: [value.days, value.seconds, value.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "period": (
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "interval": (
        pd.Interval,
        lambda value: to_json((value.left, value.right, value.closed)),
        lambda parts: pd.Interval(*from_json(parts)),
    ),
}


def to_json(value: Any) -> Any:
    """A value of any other kind becomes its text, which is also how a formula reads it."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    for name, (kind, write, read) in _CODECS.items():
        if isinstance(value, kind) and not isinstance(value, str):
            written = write(value)
            if str(read(written)) == str(value):
                return [name, written]
    return str(value)


def from_json(entry: Any) -> Any:
    """The inverse of `to_json`."""
    return _CODECS[entry[0]][2](entry[1]) if isinstance(entry, list) else entry
