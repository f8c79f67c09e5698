"""Stata, SPSS and SAS files, whose numbers may carry labels."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from spatialdp.errors import InputWarning, listing

READERS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat"}


def read_labelled(path: Path, encoding: str | None) -> pd.DataFrame:
    """The file's table. Values that it declares missing, and empty text, are NaN."""
    import pyreadstat  # Slow to import, and seldom needed.

    options = {"encoding": encoding} if encoding else {}
    with path.open("rb") as file:
        frame, about = getattr(pyreadstat, f"read_{READERS[path.suffix.lower()]}")(file, **options)
    for name, column in frame.items():
        column = column.infer_objects()
        if not pd.api.types.is_numeric_dtype(column):
            column = column.mask(column.isin([""]))
        frame[name] = apply_labels(column, about.variable_value_labels.get(name, {}))
    return frame


def apply_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A factor if every value has a label. Otherwise the values stay, and any labels are shown."""
    values = sorted(column.dropna().unique()) if labels else []
    used = {value: str(labels[value]) for value in values if value in labels}
    if not used:
        return column
    if len(used) < len(values):
        shown = listing((f"{value} = {label}" for value, label in used.items()), 4)
        warnings.warn(
            f"Column {column.name!r} keeps its values, as only some have labels: {shown}. "
            "If these mean that a value is missing, list them in missing_values=.",
            InputWarning,
            stacklevel=6,
        )
        return column
    names = list(used.values())
    # Codes that share a label are still different levels.
    levels = [
        f"{name} ({value})" if names.count(name) > 1 else name for value, name in used.items()
    ]
    return column.astype(pd.CategoricalDtype(values)).cat.rename_categories(levels)
