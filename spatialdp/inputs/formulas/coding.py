"""The columns that one variable contributes, and their names."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs.formulas.evaluation import Basis, Factor


@dataclass(frozen=True)
class Coding:
    """How a variable was coded in the fit. It is `reduced` where other terms span a constant."""

    label: str
    spans_intercept: bool = False
    fields: tuple[Any, ...] | None = None
    """The columns of a basis."""
    levels: pd.Index | None = None
    contrasts: Any = None

    def names(self, reduced: bool) -> list[str]:
        if self.levels is not None:
            levels = list(self.levels)
            form = self.contrasts.get_factor_format(levels, reduced_rank=reduced)
            fields = self.contrasts.get_coding_column_names(levels, reduced_rank=reduced)
            return [form.format(name=self.label, field=field) for field in fields]
        if self.fields is None:
            return [self.label]
        return [f"{self.label}[{field}]" for field in self.fields[reduced:]]

    def block(self, value: Any, reduced: bool, index: pd.Index) -> Array:
        """The variable's columns (rows × names). `index` names the rows in a message."""
        if self.levels is None:
            matrix = value.matrix[:, reduced:] if isinstance(value, Basis) else value[:, None]
            # A basis that is undefined in every row comes as one column.
            return np.broadcast_to(matrix.astype(float), (len(index), len(self.names(reduced))))
        values = _defined(value.data if isinstance(value, Factor) else value).set_axis(index)
        codes = level_codes(values, self.levels, repr(self.label))
        if (codes < 0).all():
            return np.full((len(index), len(self.names(reduced))), np.nan)
        try:
            table = self.contrasts.get_coding_matrix(list(self.levels), reduced_rank=reduced)
            return np.where(codes[:, None] < 0, np.nan, np.asarray(table, dtype=float)[codes])
        except (TypeError, ValueError) as error:
            raise _bad_contrasts(self.label, self.levels, error) from None


def learn_coding(label: str, value: Any) -> Coding:
    """The coding of a variable, from its value on the fitted rows."""
    if isinstance(value, Basis):
        return Coding(label, value.spans_intercept, fields=value.fields)
    if not isinstance(value, Factor):
        return Coding(label)
    levels = _defined(value.data).astype("category").cat.categories
    if value.levels is None and levels.empty:  # One undefined column, for its rows to be named.
        return Coding(label, levels=pd.Index([np.nan]), contrasts=TreatmentContrasts())
    if value.levels is not None:
        if not isinstance(value.levels, list):
            raise InputError(f"In {label!r}, give the levels as a list: levels=['b', 'a'].")
        if extra := [level for level in levels if level not in value.levels]:
            raise InputError(f"{label!r} leaves out the levels {listing(extra)}. List them all.")
        levels = pd.Index(value.levels, dtype=object, tupleize_cols=False)
    contrasts = TreatmentContrasts() if value.contrasts is None else value.contrasts
    try:
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        coding = Coding(label, bool(value.spans_intercept), None, levels, contrasts)
        if len(levels) and not levels.is_unique:
            raise ValueError("A level is listed twice")
        coding.names(reduced=True)
    except (LookupError, TypeError, ValueError) as error:
        raise _bad_contrasts(label, levels, error) from None
    return coding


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


def _defined(data: Any) -> pd.Series:
    values = pd.Series(data)
    return values.where(np.isfinite(values)) if values.dtype.kind == "f" else values


def _bad_contrasts(label: str, levels: pd.Index, error: Exception) -> InputError:
    return InputError(
        f"Cannot code {label!r}: {str(error).rstrip('.'):.200}. Its levels are "
        f"{listing(levels, 20)}. Write contrasts as in C(g, Treatment('b')) or C(g, contr.sum)."
    )
