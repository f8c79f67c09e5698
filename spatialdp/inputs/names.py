"""What to call each place. A column that is not headed as a place's may be private."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.placement import first_rows
from spatialdp.inputs.table import require_columns

KINDS_OF_PLACE = frozenset(
    """area borough canton city commune constituency country county department district hospital
    island municipality neighborhood neighbourhood prefecture province region school site state
    station town tract village ward zone""".split()  # noqa: SIM905
)
_LONGEST = 80
_WORDS = KINDS_OF_PLACE | frozenset(
    """abbr abbrev adm cbsa cnty code comuna departement fid fips fp gemeinde geo gid gmina id iso
    key kreis lau lsad msa municipio name nom nombre nuts objectid parish place postal postcode
    powiat provincia puma zcta zip""".split()  # noqa: SIM905
)
_HEADING = re.compile(rf"(?:{'|'.join(sorted(_WORDS))}|[\W\d_])+|[a-z]{{2,6}}\d\d(?:cd|nm)")
"""Such as `county`, `NAME_1`, `STATEFP` or `LAD21CD`; but not `owner_name` or `patient_id`."""


def identifying_columns(data: pd.DataFrame, site_of_row: Array) -> list[Any]:
    """Those that are headed as a place's name or code, and have one value at each site."""
    return list(_labels_of_sites(data, site_of_row).columns)


def is_headed_as_a_place(name: Any) -> bool:
    heading = str(name).lower()
    return bool(re.search("[a-z]", heading) and _HEADING.fullmatch(heading))


def place_names(
    table: pd.DataFrame, site: Any, place_of_row: Array, names: Any = None
) -> list[str]:
    """A distinct name for each place, from `names` or else from a column that is headed so.

    A name that repeats gains the value of another column, or else its row's label in the index.
    """
    first, others = first_rows(place_of_row), _labels_of_sites(table, place_of_row)
    if names is None:
        names = _name_column(others) if site is None or not _has_words(table[site]) else None
        names = site if names is None else names
    if names is None and types.infer_dtype(table.index) != "string":  # A code beats a row's number.
        codes = (name for name, own in others.items() if _is_short_text(own) and own.is_unique)
        names = next(codes, None)
    rows = [label if isinstance(label, str) else f"Row {label}" for label in table.index[first]]
    given = pd.Series(rows) if names is None else _given(table, names).iloc[first]
    found = pd.Series(np.where(given.isna(), rows, given.astype(object).map(str)), dtype=object)
    if (other := _qualifier(found, others)) is not None:
        qualified = found + ", " + others[other].astype(object).map(str).to_numpy()
        found = found.mask(found.duplicated(keep=False), qualified)
    return found.mask(
        found.duplicated(keep=False), found + " (" + np.array(rows, object) + ")"
    ).tolist()


def has_names(table: pd.DataFrame, site: Any, site_of_row: Array) -> bool:
    """Whether `place_names` finds any by itself."""
    if site is not None or types.infer_dtype(table.index) == "string":
        return True
    return _name_column(_labels_of_sites(table, site_of_row)) is not None


def _given(table: pd.DataFrame, names: Any) -> pd.Series:
    if isinstance(names, pd.Series):
        if names.index.equals(table.index):
            return names
        if not (names.index.is_unique and table.index.isin(names.index).all()):
            raise InputError("names= lacks some fitted rows. Give it the data's index.")
        return names.loc[table.index]
    if not types.is_hashable(names):
        raise InputError("names must be the name of a column, or a Series on the data's index.")
    try:
        require_columns(table, [names])
    except InputError as error:
        hint = "A loaded fit has only some of them, so there pass names=data[column]."
        raise InputError(f"{error} {hint}") from None
    return table[names]


def _labels_of_sites(data: pd.DataFrame, site_of_row: Array) -> pd.DataFrame:
    """The identifying columns of short text or whole numbers, with a line for each site."""
    first, found = first_rows(site_of_row), {}
    for name, column in data.loc[:, ~data.columns.duplicated(keep=False)].items():
        labels = types.is_integer_dtype(column) or _is_short_text(column)
        if labels and is_headed_as_a_place(name):
            codes = pd.factorize(column)[0]
            if (codes == codes[first][site_of_row]).all():
                found[name] = column.array[first]
    return pd.DataFrame(dict(enumerate(found.values()))).set_axis(
        pd.Index(list(found), tupleize_cols=False), axis=1
    )


def _is_short_text(column: pd.Series) -> bool:
    with suppress(TypeError):
        values = column.dropna().astype(object)
        return types.infer_dtype(values) == "string" and values.str.len().max() <= _LONGEST
    return False


def _has_words(column: pd.Series) -> bool:
    return _is_short_text(column) and bool(
        column.dropna().astype(str).str.contains(r"[^\W\d_]").all()
    )


def _name_column(table: pd.DataFrame) -> Any:
    """Of the identifying columns that are headed as names, the one with the most values."""
    found = {
        name: column.nunique()
        for name, column in table.items()
        if (re.search(r"name|nom|\dnm$", heading := str(name).lower()) or heading in KINDS_OF_PLACE)
        and _has_words(column)
        and column.nunique() >= len(table) / 2
    }
    return max(found, key=found.__getitem__, default=None)


def _qualifier(names: pd.Series, table: pd.DataFrame) -> Any:
    """The column that leaves the fewest names repeated. One of words may leave a few more."""
    codes, costs = pd.factorize(names)[0], {}
    repeated = len(codes) - len(set(codes))
    for name, column in table.items() if repeated else ():
        left = len(codes) - len(set(zip(codes, pd.factorize(column)[0], strict=True)))
        if left < repeated:
            costs[name] = left + repeated / 10 * (not _has_words(column)), column.nunique()
    return min(costs, key=costs.__getitem__, default=None)
