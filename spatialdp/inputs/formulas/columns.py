"""The columns that a formula reads, each as numbers or as a factor."""

from collections.abc import Hashable, Iterable
from numbers import Number

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp._types import Array
from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs import table
from spatialdp.inputs.formulas.expressions import Call, Column, Constant, calls_to
from spatialdp.inputs.formulas.formula import ParsedFormula


def column_labels(data: pd.DataFrame, names: Iterable[str]) -> dict[str, Hashable]:
    """The label of each named column. One that is not text, such as 2010, is named as it prints."""
    if isinstance(data.columns, pd.MultiIndex):
        raise InputError("The data have several rows of column names. Give each column one name.")
    printed = {str(label): label for label in data.columns}
    labels = {name: printed.get(name, name) for name in names}
    table.require_columns(data, labels.values())
    return labels


def formula_columns(
    formula: ParsedFormula, data: pd.DataFrame, binary: bool = False
) -> dict[str, pd.Series]:
    """The columns of a user's table, checked. Only a `binary` response may read text."""
    given = {name: data[label] for name, label in column_labels(data, formula.columns).items()}
    columns = {
        name: table.as_covariate(given[name], name in formula.factor_columns)
        for name in formula.term_columns
    }
    response = formula.response
    if binary and isinstance(response, Column) and response.name in columns:
        raise InputError(f"{response.name!r} is the response, and so cannot be a term. Remove it.")
    read = table.as_outcome if binary else table.as_numbers
    columns |= {name: read(given[name]) for name in formula.response_columns}
    for name, column in columns.items():
        if types.is_complex_dtype(column):
            raise InputError(f"Column {name!r} holds complex numbers. Take their real part.")
    for call in calls_to({"Eq", "NotEq"}, response, *formula.variables, *formula.offsets):
        _check_comparison(call, columns)
    return columns


def _check_comparison(call: Call, columns: dict[str, pd.Series]) -> None:
    """Name a value that a factor never has. A number cannot equal text, so that is an error."""
    match sorted(call.arguments, key=lambda side: isinstance(side, Constant)):
        case Column(name), Constant(value, written) if is_factor(columns[name]):
            if value in (levels := columns[name].cat.categories.tolist()):
                return
            message = f"In {call.label!r}, {name!r} is never {written}. "
            message += f"Compare it with one of its levels: {listing(levels, 20)}."
            if not isinstance(value, str) and all(isinstance(level, str) for level in levels):
                raise InputError(message)
            warn(message)


def stored_columns(formula: ParsedFormula, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns of a saved fit that its terms read. Their values are not checked again."""
    labels = column_labels(frame, formula.term_columns)
    return {
        name: as_fitted(stored_column(formula, name, frame[label]))
        for name, label in labels.items()
    }


def stored_column(formula: ParsedFormula, name: str, column: pd.Series) -> pd.Series:
    """Categories and text are factors, and all else is numbers."""
    if name not in formula.response_columns and is_factor(column):
        return column
    if types.is_numeric_dtype(inferred := column.infer_objects()):
        return inferred
    objects = column.astype(object)
    numeric = name not in formula.factor_columns and all(
        isinstance(value, Number | np.bool_) for value in objects
    )
    if numeric or name in formula.response_columns:
        return objects.astype(float)
    return objects.map(str).astype("category")


def as_fitted(column: pd.Series) -> pd.Series:
    """A column without its index, or any level that no row has."""
    column = column.reset_index(drop=True)
    return column.cat.remove_unused_categories() if is_factor(column) else column


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def level_codes(values: pd.Series, levels: pd.Index, subject: str) -> Array:
    """Each value's place among the levels, or -1 if it is missing. A new level is refused."""
    objects, missing = values.astype(object), values.isna().to_numpy()
    codes = np.full(len(values), -1)
    if levels.inferred_type != "string":
        places = {level: place for place, level in enumerate(levels)}
        codes[:] = [places.get(v, -1) if pd.api.types.is_hashable(v) else -1 for v in objects]
    # A column of text or of odd objects is a factor of its values as they print.
    printed = {str(level): place for place, level in enumerate(levels)}
    left = (codes < 0) & ~missing
    codes[left] = [printed.get(str(value), -1) for value in objects[left]]
    if (unseen := (codes < 0) & ~missing).any():
        shown = {str(value): value for value in objects[unseen]}.values()
        raise InputError(
            f"{subject} has {listing(shown)} in rows {listing(values.index[unseen])}, which the "
            f"fit never saw. Its levels are {listing(levels, 20)}: recode those rows or leave "
            "them out."
        )
    return np.where(missing, -1, codes)
