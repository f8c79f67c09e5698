"""The columns that a formula reads, each as numbers or as a factor."""

from collections.abc import Hashable, Iterable
from numbers import Number

import numpy as np
import pandas as pd
from pandas.api import types

from spatialdp.errors import InputError
from spatialdp.inputs import table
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
    read = table.as_outcome if binary else table.as_numbers
    columns |= {name: read(given[name]) for name in formula.response_columns}
    for name, column in columns.items():
        if types.is_complex_dtype(column):
            raise InputError(f"Column {name!r} holds complex numbers. Take their real part.")
    return columns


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
