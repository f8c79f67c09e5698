"""Columns of every type that pandas offers, each made from an array of whole numbers."""

import datetime
import enum
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

Colour = enum.Enum("Colour", "RED GREEN BLUE")


def pick(*values, dtype=object):
    return lambda codes: pd.Series([values[code] for code in codes], dtype=dtype)


def days(codes):
    return pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(40 * codes, unit="D"))


def cast(dtype):
    return lambda whole: pd.Series(whole).astype(dtype)


def decimals(whole):
    return pd.Series([Decimal(int(value)) for value in whole])


# These take the codes 0, 1 and 2.
FACTORS = {
    "text": pick("a", "b's", "é (1", dtype="str"),
    "nullable text": pick("a", "b", "c", dtype="string"),
    "arrow text": pick("a", "b", "c", dtype=pd.ArrowDtype(pa.string())),
    "arrow dictionary": pick(*"abc", dtype=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "ordered": pick("lo", "mid", "hi", dtype=pd.CategoricalDtype(["hi", "no", "lo", "mid"], True)),
    "numbered categories": pick(30, 10, 20, dtype="category"),
    "mixed categories": pick(1, "b", 2.5, dtype="category"),
    "tuple categories": pick((1, "a"), (2,), (3, "b"), dtype="category"),
    "bins": lambda codes: pd.cut(pd.Series(codes / 3), 3),
    "dated bins": lambda codes: pd.cut(days(codes), 3),
    "intervals": lambda codes: pd.Series(pd.arrays.IntervalArray.from_arrays(codes, codes + 1)),
    "periods": lambda codes: days(codes).dt.to_period("M"),
    "period categories": lambda codes: days(codes).dt.to_period("M").astype("category"),
    "times": days,
    "zoned times": lambda codes: days(codes).dt.tz_localize("Europe/Paris"),
    "dates": lambda codes: days(codes).dt.date,
    "durations": lambda codes: days(codes) - pd.Timestamp("2019-01-01"),
    "mixed": pick(1, "b", datetime.time(9)),
    "tuples": pick((1, "a"), (np.int64(2), None), ()),
    "bytes": pick(b"a", b"\xff", b"c"),
    "enumeration": pick(*Colour),
    "long integers": pick(2**64 - 1, 2**64 - 2, 5, dtype="uint64"),
}

# These take any whole numbers from 0 to 100, and keep their values.
NUMBERS = {
    **{name: cast(name) for name in ("int8", "uint8", "int64", "float32", "float64", "object")},
    **{name: cast(name) for name in ("Int16", "Float64", "int8[pyarrow]", "double[pyarrow]")},
    "sparse": cast(pd.SparseDtype(float, 0.0)),
    "decimals": decimals,
    "arrow decimals": lambda whole: decimals(whole).astype(pd.ArrowDtype(pa.decimal128(6, 2))),
}

INDEXES = {
    "range": lambda n: pd.RangeIndex(5, 5 + 2 * n, 2, name="row"),
    "repeats": lambda n: pd.Index(np.arange(n) // 2, name="y"),
    "mixed": lambda n: pd.Index([i if i % 2 else f"r{i}" for i in range(n)], name=3),
    "tuples": lambda n: pd.Index([(i, "a") for i in range(n)], tupleize_cols=False),
    "levels": lambda n: pd.MultiIndex.from_arrays(
        [pd.cut(np.arange(n), 2), [i if i % 2 else str(i) for i in range(n)]], names=["a", None]
    ),
    "periods": lambda n: pd.period_range("2020", periods=n, freq="Q"),
    "zoned": lambda n: pd.date_range("2020", periods=n, tz="Asia/Tokyo"),
    "gaps": lambda n: pd.Index([None, np.nan, *map(str, range(n - 2))], dtype=object),
}
