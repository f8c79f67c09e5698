"""What statistical offices, spreadsheets and rasters write where a value is missing."""

import re
from collections.abc import Collection

import numpy as np

from spatialdp._types import Array

IDENTIFIER = re.compile(r"0\d+|\d{16,}")
"""Digits with a leading zero, or more of them than a float can hold. They stay text."""
_PLAIN = re.compile(
    r"""
    :\ ?[a-z]{0,3} | \.+ | … | \.[a-z]  # Eurostat's, with its flags; Stata's and SAS's.
    | \#[\w/]+[!?]? | err:\d+  # A spreadsheet's errors.
    | n[./]\ ?[acdr]\.? | k\.\ ?a\.? | s[./][do]\.? | <na> | nan | null | (no|missing)[ _]?data
    | (data\ )?(suppressed|unreliable|withheld|confidential|redacted|masked|unavailable|missing)
    | (data\ )?not\ (available|applicable|reported|published|stated|disclosed|calculated)
    | insufficient\ data
    """,
    re.IGNORECASE | re.VERBOSE,
)
# These can be the levels of a factor too, and are marks only among numbers.
_AMONG_NUMBERS = re.compile(
    r"[-–—−*†‡§•·?/\\_~^#. ]* | [(\[<] *([a-z]{1,3}|low|n/a|[-–*.:]+) *[)\]>] | x+ | n[adpr]",
    re.IGNORECASE | re.VERBOSE,
)
_WORDS = frozenset([*"cdfnsuz", "none", "unknown"])

# What the US Census Bureau's tables hold in place of a suppressed estimate.
_CENSUS_CODES = [-111111111 * digit for digit in (2, 3, 5, 6, 8, 9)]
# Those of surveys and rasters: runs of nines, their neighbours, and the limits of integer types.
_CODES: list[float] = [sign * (10**digits - 1) for digits in range(3, 9) for sign in (-1, 1)]
_CODES += [-99, 999999999, -99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99, 999.9, 9999.9]
_CODES += [-666, -777, -888, -998, -999.25, -6666, -7777, -8888, -9997, -9998]
_CODES += [997, 998, 8888, 9997, 9998]
_CODES += [-32767, -32768, 1 - 2**31, -(2**31), -(2**63)]
_CODES += [255, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1]
_HUGE = 0.999e20
"""From here up lie netCDF's fill values and the largest floats, in any rounding."""


def is_plain_mark(text: str) -> bool:
    """Whether text says that a value is missing, whatever the rest of its column holds."""
    return bool(_PLAIN.fullmatch(text.strip().strip("()[]")))


def is_mark(text: str) -> bool:
    """Whether text would stand for a missing value in a column of numbers."""
    text = text.strip()
    return is_plain_mark(text) or bool(_AMONG_NUMBERS.fullmatch(text)) or text.lower() in _WORDS


def could_be_level(mark: str) -> bool:
    """Whether a mark is as likely to be a level beside a few numbered ones: 1, 2 and `X`."""
    return mark.lower() in _WORDS or mark.lower() == "x"


def are_measurements(numbers: Collection[str]) -> bool:
    """Whether distinct numbers, as text, are too fine or too many to be a factor's codes."""
    return len(numbers) >= 5 or any(re.search(r"[.,]\d*[1-9]", text) for text in numbers)


def no_data_codes(values: Array, rasters: bool) -> dict[str, Array]:
    """A mask for each code of a missing value.

    The Census Bureau's codes always count. Those of `rasters` and surveys can be real values, and
    count only if they stand apart from the rest.
    """
    found = {str(code): values == code for code in _CENSUS_CODES}
    if not rasters:
        return found
    finite = np.isfinite(values) & ~np.any(list(found.values()), axis=0)
    distinct = np.unique(values[finite])
    with np.errstate(over="ignore"):
        # A raster of single precision holds the nearest value that it can.
        listed = np.isin(distinct.astype(np.float32), np.array(_CODES, dtype=np.float32))
    huge = np.abs(distinct) >= _HUGE
    others = distinct[~listed & ~huge]
    suspects = [code for code in distinct[listed] if _stands_apart(code, others)]
    if huge.sum() <= 3 and np.abs(others).max(initial=0) < 1e-4 * _HUGE:
        suspects += list(distinct[huge])
    for code in suspects:
        name = f"{code:.0f}" if code % 1 == 0 and abs(code) < 1e10 else f"{code:.6g}"
        found[name] = found.get(name, False) | (values == code)
    return found


def _stands_apart(code: float, others: Array) -> bool:
    """`others` are the column's ordinary values, distinct and in order."""
    if code > -998:
        # Real values often reach these, so it takes a clear gap from several others, or a wide one.
        reach = others.max(initial=0) if code > 0 else -others.min(initial=0)
        return bool(len(others) >= 2 and abs(code) > (4 if len(others) >= 5 else 20) * reach)
    if len(others) == 0 or code < 3 * min(others[0], 0):
        return True
    return bool(others[0] - code > max(np.ptp(others) / 2, -code / 10))
