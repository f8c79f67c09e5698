"""The response and design matrix that a formula makes of a table."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import table
from spatialdp.inputs.formula import ParsedFormula, parse_formula, shared_terms


@dataclass(frozen=True)
class Design:
    """A response `y` (rows) and covariates `x` (rows × terms), in the user's units."""

    formula: ParsedFormula
    response: str
    terms: tuple[str, ...]
    y: Array
    x: Array
    spec: Any
    levels: dict[str, pd.Index]
    dialect: int = 1
    """The version of the rules by which the formula is read. A saved fit keeps its own."""

    @property
    def intercept(self) -> int | None:
        """The intercept's column, if there is one."""
        columns = self.spec.term_indices.get("1")
        return columns[0] if columns else None

    def gaps(self) -> dict[str, Array]:
        """Masks of the rows that a transform made infinite or undefined."""
        return _not_finite(np.column_stack([self.y, self.x]), (self.response, *self.terms))

    def columns_of(self, shared: str) -> Array:
        """A mask of the columns that belong to the terms named in `shared`."""
        mask = np.zeros(len(self.terms), dtype=bool)
        for term in shared_terms(shared, self.formula):
            mask[self.spec.term_indices[term]] = True
        return mask

    def encode(self, new: pd.DataFrame) -> Array:
        """The design matrix of new rows, under the fitted levels, knots and centring."""
        table.require_columns(new, self.formula.term_columns)
        frame = pd.DataFrame(index=pd.RangeIndex(len(new)))
        found: dict[str, Array] = {}
        for name in self.formula.term_columns:
            column = new[name] if name in self.levels else table.as_numbers(new[name])
            found |= table.gaps(column)
            if name in self.levels:
                column = _with_levels(column, self.levels[name])
            frame[name] = column.array
        if not found:
            x = _materialise(self.spec, frame).to_numpy(dtype=float)
            found = _not_finite(x, self.terms)
        if found:
            raise InputError(
                f"Cannot predict: {table.describe_gaps(found, new.index)}. "
                "Fill in those values or leave those rows out."
            )
        return x


def formula_columns(formula: ParsedFormula, data: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that a formula reads, each as numbers or as a factor."""
    table.require_columns(data, formula.columns)
    columns = {
        name: table.as_covariate(data[name], name in formula.factor_columns)
        for name in formula.term_columns
    }
    return columns | {name: table.as_numbers(data[name]) for name in formula.response_columns}


def build_design(formula: ParsedFormula, columns: dict[str, pd.Series], rows: Array) -> Design:
    """Evaluate a formula on the rows of `columns` that the mask `rows` selects."""
    frame, levels = pd.DataFrame(index=pd.RangeIndex(int(rows.sum()))), {}
    for name, whole in columns.items():
        column = whole[rows]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
            levels[name] = column.cat.categories
            if len(levels[name]) < 2:
                raise InputError(
                    f"Column {name!r} is {levels[name][0]!r} in every row. "
                    "Remove it from the formula."
                )
        frame[name] = column.array
    y = _materialise(ModelSpec(formula=formula.response, na_action="ignore"), frame)
    x = _materialise(ModelSpec(formula=formula.terms, na_action="ignore"), frame)
    if y.shape[1] != 1:
        raise InputError(f"The response of {formula.text!r} must be one column of numbers.")
    return Design(
        formula,
        response=str(y.columns[0]),
        terms=tuple(map(str, x.columns)),
        y=y.to_numpy(dtype=float)[:, 0],
        x=np.ascontiguousarray(x.to_numpy(dtype=float)),
        spec=x.model_spec,
        levels=levels,
    )


def restore_design(
    formula: str, dialect: int, frame: pd.DataFrame, y: Array, x: Array, terms: tuple[str, ...]
) -> Design:
    """The design of a saved fit, from its formula, its columns, and what was fitted."""
    parsed = parse_formula(formula)
    design = build_design(parsed, formula_columns(parsed, frame), np.ones(len(frame), dtype=bool))
    if design.x.shape != x.shape or not np.allclose(design.x, x, rtol=1e-9):
        raise InputError("Its formula does not give its stored terms. Fit the model again.")
    return design


def check_rank(design: Design) -> None:
    """Refuse terms that repeat one another, and name them."""
    rows, terms = design.x.shape
    if rows <= terms:
        raise InputError(
            f"{rows} rows cannot determine {terms} coefficients. Use more rows or fewer terms."
        )
    size = np.linalg.norm(design.x, axis=0)
    if zero := [term for term, value in zip(design.terms, size, strict=True) if value == 0]:
        raise InputError(f"{listing(zero)} is 0 in every row. Remove it from the formula.")
    _, singular, vectors = np.linalg.svd(design.x / size, full_matrices=False)
    involved = (np.abs(vectors[singular < 1e-9 * singular[0]]) > 1e-6).any(axis=0)
    if involved.any():
        raise InputError(
            f"The terms {listing(np.array(design.terms)[involved], 20)} are collinear: one is a "
            "constant multiple or a combination of the others. Remove one from the formula."
        )


def _materialise(spec: Any, frame: pd.DataFrame) -> Any:
    plain = frame.copy()
    for name, column in frame.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            # Whole numbers name the levels of C(year) well, but overflow in a product.
            levels = f"C({name}" in str(spec.formula) and column.dtype.kind in "iu"
            plain[name] = column.to_numpy(dtype=np.int64 if levels else float)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return spec.get_model_matrix(plain, context={})
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot evaluate '{spec.formula}' on these data: {str(error).splitlines()[0]}"
            ) from None


def _with_levels(column: pd.Series, levels: pd.Index) -> pd.Series:
    values = column.astype(object)
    if levels.inferred_type == "string":
        values = values.map(str, na_action="ignore")
    unseen = (values.notna() & ~values.isin(levels)).to_numpy()
    if unseen.any():
        raise InputError(
            f"Column {column.name!r} has {listing(values[unseen].unique())} in rows "
            f"{listing(column.index[unseen])}, which the fit never saw. Its levels are "
            f"{listing(levels, 20)}: recode those rows or leave them out."
        )
    return values.astype(pd.CategoricalDtype(levels))


def _not_finite(matrix: Array, names: tuple[str, ...]) -> dict[str, Array]:
    bad = ~np.isfinite(matrix)
    return {
        f"{name!r} is infinite or undefined": bad[:, j]
        for j, name in enumerate(names)
        if bad[:, j].any()
    }
