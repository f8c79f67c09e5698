"""Operators and elementwise functions, with the meaning that they have on paper.

Whole numbers never overflow, conditions count as 0 and 1, and a comparison with an undefined value
is undefined. What cannot be done raises `TypeError` or `ValueError`, with the remedy.
"""

import operator
from typing import Any

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.inputs.formulas.vocabulary import ELEMENTWISE

_COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
_OPERATORS = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.true_divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.mod,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
}
_LOGIC = ("BitAnd", "BitOr", "BitXor", "Invert")


def compute(function: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    """Apply an operator, or a function of `ELEMENTWISE`."""
    if function in _COMPARISONS:
        return _compare(function, *arguments)
    if function in _LOGIC:
        return _combine(function, *map(_truth, arguments))
    if function == "where":
        if len(arguments) != 3 or options:
            raise TypeError("It takes a condition and two values, as in np.where(x > 0, x, 0)")
        condition = _truth(arguments[0])
        return _unless(np.isnan(condition), np.where(condition != 0, *arguments[1:]))
    if function == "round":
        value, *decimals = arguments
        return np.round(numbers(value) * 1, *decimals, **options)
    if function == "clip":
        if len(arguments) + len(options) > 3:
            raise TypeError("It takes a value and two limits, as in np.clip(x, 0, 1)")
        limits = {key: _limit(value) for key, value in options.items()}
        return ELEMENTWISE[function](*map(_limit, arguments), **limits)
    if (method := (_OPERATORS | ELEMENTWISE).get(function)) is None:
        raise TypeError("Shifts of bits are not allowed. Compare with < or >")
    # NumPy would take one argument more as the place to write its result.
    if len(arguments) != (count := getattr(method, "nin", 1)) or options:
        base = ". For another base write log10(x) or I(log(x) / log(3))" * (function == "log")
        raise TypeError(f"{function} takes {('one value', 'two values')[count - 1]}{base}")
    return _without_overflow(method, [numbers(value) for value in arguments])


def numbers(value: Any) -> Array:
    """A value as an array of numbers. A factor will do if its levels are numbers."""
    array = np.asarray(value)
    if array.dtype.kind == "O" and isinstance(value, int):
        return np.asarray(float(value))
    if array.dtype.kind not in "biuf":
        what = f"{value.name!r} is a factor" if isinstance(value, pd.Series) else "This is text"
        raise TypeError(f"{what}, where numbers are needed. Convert it, or compare it with ==")
    return array


def _limit(value: Any) -> Array | None:
    return None if value is None else numbers(value)


def _without_overflow(method: Any, values: list[Array]) -> Array:
    """Whole numbers stay whole where that is exact, since they may name a factor's levels."""
    real = method(*(value.astype(float) for value in values))
    kinds = {value.dtype.kind for value in values}
    if kinds == {"b"} and method in (np.multiply, np.minimum, np.maximum):
        return method(*values)
    small = all((np.abs(np.asarray(part, float)) < 9e18).all() for part in (real, *values))
    if "f" in kinds or not small or (method is np.power and (values[1] < 0).any()):
        return real
    return method(*(value.astype(np.int64) for value in values))


def _compare(function: str, left: Any, right: Any) -> Array:
    sides = [left, right]
    if not any(isinstance(side, pd.Series) for side in sides):
        if len({np.asarray(side).dtype.kind in "biuf" for side in sides}) == 2:
            raise TypeError("It compares numbers with text. Remove the quotes round the number")
    elif function in ("Eq", "NotEq"):
        sides = [np.asarray(side, dtype=object) for side in sides]
    result = np.asarray(_COMPARISONS[function](*sides), dtype=bool)
    return _unless(np.asarray(pd.isna(left)) | np.asarray(pd.isna(right)), result)


def _truth(value: Any) -> Array:
    return numbers(value).astype(float)


def _combine(function: str, *sides: Array) -> Array:
    """Logic of three values: `False & undefined` is false, and `True & undefined` undefined."""
    if not all((np.isin(side, (0, 1)) | np.isnan(side)).all() for side in sides):
        raise TypeError("&, | and ~ take conditions, as in I((a > 0) & (b > 0))")
    a, b = sides[0], sides[-1]
    if function == "BitAnd":
        result = np.where((a == 0) | (b == 0), 0, a * b)
    elif function == "BitOr":
        result = np.where((a == 1) | (b == 1), 1, a + b)
    else:
        result = 1 - a if function == "Invert" else np.abs(a - b)
    return _unless(np.isnan(result), result == 1)


def _unless(undefined: Array, result: Array) -> Array:
    if not undefined.any():
        return result
    return np.where(undefined, np.nan, result.astype(float if result.dtype.kind in "biuf" else "O"))
