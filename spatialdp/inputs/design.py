"""The response and design matrix that a formula makes of a table."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import table
from spatialdp.inputs.formulas import dialect1
from spatialdp.inputs.formulas.columns import (
    as_fitted,
    column_labels,
    is_factor,
    level_codes,
    stored_columns,
)
from spatialdp.inputs.formulas.encoder import Encoder, check_width, learn_encoder, reproduces
from spatialdp.inputs.formulas.evaluation import Basis, Evaluator, Factor
from spatialdp.inputs.formulas.expressions import Call, Column, Expression, calls_to
from spatialdp.inputs.formulas.formula import ParsedFormula, parse_formula, parse_terms
from spatialdp.inputs.formulas.terms import term_label

DIALECT = 2
_EXTREME = 1e100
"""A coefficient's square must be a number too."""


@dataclass(frozen=True)
class Design:
    """A response `y` (rows) and covariates `x` (rows × terms), in the user's units."""

    formula: ParsedFormula
    response: str
    terms: tuple[str, ...]
    y: Array
    x: Array
    offset: Array
    """Rows: the sum of the formula's offsets."""
    spans: tuple[slice, ...]
    """The columns of `x` that each of `formula.terms` makes."""
    encoder: Encoder | None
    """None if no reading of an old fit's formula gives its `x`."""
    columns: dict[str, pd.Series]
    """The fitted rows of the columns that the encoder reads."""
    dialect: int = DIALECT
    """The version of the rules by which the formula is read. A saved fit keeps its own."""

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each column that is a factor."""
        return {name: c.cat.categories for name, c in self.columns.items() if is_factor(c)}

    @property
    def intercept(self) -> int | None:
        """The intercept's column, if there is one."""
        return None if self.formula.terms[0] else 0

    def gaps(self) -> dict[str, Array]:
        """Masks of the rows that a transform made infinite or undefined."""
        return _not_finite([(self.response, self.y[:, None])]) | self._gaps_in(self.x, self.offset)

    def columns_of(self, text: str, argument: str = "shared") -> Array:
        """A mask of the columns that belong to the terms that an argument names."""
        old = self.dialect == 1
        wanted = dialect1.shared_terms(text) if old else parse_terms(text, argument)[0]
        if wanted and not self.spans:
            raise InputError("Its formula does not give its stored terms. Fit the model again.")
        spans = dict(zip(map(frozenset, self.formula.terms), self.spans, strict=False))
        if unknown := [term_label(term) for term in wanted if frozenset(term) not in spans]:
            raise InputError(
                f"{argument}= names {listing(unknown)}, which the formula lacks. "
                f"Its terms are {listing(map(term_label, self.formula.terms), 20)}."
            )
        mask = np.zeros(len(self.terms), dtype=bool)
        for term in wanted:
            mask[spans[frozenset(term)]] = True
        return mask

    def values_of(self, variable: Expression) -> Array | None:
        """One of the terms' variables on the fitted rows, if it is one column of numbers."""
        if self.encoder is None or self.encoder.fitted[variable] is not None:
            return None
        return self.encoder.evaluator.value(variable, self.columns) * 1.0

    def encode(self, new: pd.DataFrame) -> Array:
        """The design matrix of new rows, under the fitted levels, knots and centring."""
        return self.encode_with_offset(new)[0]

    def encode_with_offset(self, new: pd.DataFrame) -> tuple[Array, Array]:
        if self.encoder is None:
            raise InputError(
                "Cannot predict: this fit's formula does not give its stored terms. "
                "Fit the model again."
            )
        columns, found = {}, dict[str, Array]()
        for name, label in column_labels(new, self.formula.term_columns).items():
            columns[name], gaps = self._new_column(name, new[label])
            found |= {cause: mask for cause, mask in gaps.items() if mask.any()}
        if not found:
            x = self.encoder.encode(columns, new.index)[0]
            offset = _offset(self.formula, self.encoder, columns, len(x))
            found = self._gaps_in(x, offset)
        if found:
            raise InputError(
                f"Cannot predict: {table.describe_gaps(found, new.index)}. "
                "Fill in those values or leave those rows out."
            )
        return x, offset

    def _new_column(self, name: str, column: pd.Series) -> tuple[pd.Series, dict[str, Array]]:
        """A fitted level is never a gap, however like a mark of one it looks."""
        if is_factor(fitted := self.columns[name]):
            codes = level_codes(column, fitted.cat.categories, f"Column {name!r}")
            values = pd.Categorical.from_codes(codes, dtype=fitted.dtype)
            return pd.Series(values, name=name), {f"{name!r} is missing": codes < 0}
        column = table.as_numbers(column)
        levels = fitted.to_numpy(dtype=float) if name in self.formula.factor_columns else ()
        seen = np.isin(column.to_numpy(dtype=float, na_value=np.nan), levels)
        return column, {cause: mask & ~seen for cause, mask in table.gaps(column).items()}

    def _gaps_in(self, x: Array, offset: Array) -> dict[str, Array]:
        pairs = zip(self.formula.terms, self.spans, strict=True)
        blocks = [(term_label(term), x[:, span]) for term, span in pairs]
        name = " + ".join(f"offset({part.label})" for part in self.formula.offsets)
        return _not_finite([*blocks, (name, offset[:, None])])


def build_design(
    formula: ParsedFormula, columns: dict[str, pd.Series], rows: Array, y: Array | None = None
) -> Design:
    """Evaluate a formula on the rows of `columns` that the mask `rows` selects.

    `y` is the response on those rows, if it is known already.
    """
    columns = {name: column for name, column in columns.items() if name in formula.columns}
    index = next(iter(columns.values())).index[rows]
    columns = {name: as_fitted(column[rows]) for name, column in columns.items()}
    for name, column in columns.items():
        if is_factor(column) and len(column.cat.categories) < 2:
            raise InputError(
                f"Column {name!r} is {column.iloc[0]!r} in every row. Remove it from the formula."
            )
    design = _evaluate(formula, columns, index, _response(formula, columns) if y is None else y)
    check_width(formula.terms, [span.stop - span.start for span in design.spans], len(index))
    response, names = design.response, design.terms
    if unfit := [name for name in (response, *names) if re.search("[\0\ud800-\udfff]", name)]:
        raise InputError(f"No file can hold the name {listing(unfit)}. Rename its column or level.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Two coefficients of {formula.text!r} would be named {listing(twice)}. Rename the "
            "column or the level that has that name."
        )
    return design


def restore_design(
    formula: str, dialect: int, frame: pd.DataFrame, y: Array, x: Array, terms: tuple[str, ...]
) -> Design:
    """The design of a saved fit, from its formula, its columns, and what was fitted."""
    if dialect == 1:
        parsed = dialect1.parse_formula(formula)
        encoder, widths = dialect1.recover(parsed, frame, x, terms)
        columns = {} if encoder is None else stored_columns(parsed, frame)
        response, offset = parsed.response.label, np.zeros(len(x))
        return Design(parsed, response, terms, y, x, offset, _spans(widths), encoder, columns, 1)
    if dialect != DIALECT:
        raise InputError("Its formula follows rules that are newer than these. Upgrade spatialdp.")
    parsed = parse_formula(formula)
    design = _evaluate(parsed, stored_columns(parsed, frame), frame.index, y)
    if not reproduces(design.x, x):
        raise InputError("Its formula does not give its stored terms. Fit the model again.")
    return replace(design, terms=terms, x=x)


def check_sizes(design: Design) -> None:
    """Refuse columns in units that the arithmetic cannot hold."""
    sizes = np.abs(np.column_stack([design.y, design.x])).max(axis=0)
    for name, size in zip((design.response, *design.terms), sizes, strict=True):
        extreme = size and not 1 / _EXTREME < size < _EXTREME
        if extreme or (size and sizes[0] and not 1 / _EXTREME < sizes[0] / size < _EXTREME):
            raise InputError(
                f"The values of {name!r} reach {size:.0e}, and the response's {sizes[0]:.0e}. "
                "Their squares would be lost to rounding. Change the unit."
            )


def check_rank(design: Design) -> None:
    """Refuse terms that repeat one another, and name them."""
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


def _response(formula: ParsedFormula, columns: dict[str, pd.Series]) -> Array:
    y = Evaluator(frozenset()).value(formula.response, columns)
    if isinstance(y, Basis) and len(y.fields) == 1:
        y = y.matrix[:, 0]
    if isinstance(y, Basis | Factor):
        raise InputError(f"The response of {formula.text!r} must be one column of numbers.")
    return y.astype(float)


def _offset(
    formula: ParsedFormula, encoder: Encoder, columns: dict[str, pd.Series], rows: int
) -> Array:
    total = np.zeros(rows)
    for part in formula.offsets:
        if isinstance(values := encoder.evaluator.value(part, columns), Basis | Factor):
            raise InputError(f"offset({part.label}) must be one column of numbers. Convert it.")
        with np.errstate(invalid="ignore"):
            total += values
    return total


def _evaluate(
    formula: ParsedFormula, columns: dict[str, pd.Series], index: pd.Index, y: Array
) -> Design:
    """Learn the levels, knots and centring from these rows, and encode them."""
    leads = (_lead(call.arguments[0]) for call in calls_to({"C"}, *formula.variables))
    evaluator = Evaluator(frozenset(name for name in leads if name is not None))
    values = {variable: evaluator.value(variable, columns) for variable in formula.variables}
    for variables, text in formula.nestings:
        if not any(_groups(values[variable]) for variable in variables if variable in values):
            raise InputError(
                f"In the formula {formula.text!r}, '/' nests terms within a factor and does not "
                f"divide. Write I({text}) for the ratio, or a + a:b for the interaction."
            )
    encoder = learn_encoder(formula.terms, evaluator, values, len(index))
    for variable, fitted in encoder.fitted.items():
        if isinstance(fitted, Factor) and len(fitted.levels) == 1:
            raise InputError(
                f"{variable.label!r} is {listing(fitted.levels)} in every row. "
                "Remove it from the formula."
            )
    x, by_term = encoder.encode(columns, index)
    names, spans = tuple(itertools.chain(*by_term)), _spans(map(len, by_term))
    offset = _offset(formula, encoder, columns, len(x))
    return Design(formula, formula.response.label, names, y, x, offset, spans, encoder, columns)


def _lead(node: Expression) -> str | None:
    """The plainly named column that an expression starts with, as `year` in `year // 10`."""
    while isinstance(node, Call) and node.arguments:
        if not node.label.startswith(node.arguments[0].label):
            return None
        node = node.arguments[0]
    return node.name if isinstance(node, Column) and node.label == node.name else None


def _groups(value: Any) -> bool:
    """Whether a variable sorts the rows into groups."""
    if isinstance(value, Factor | Basis):
        return isinstance(value, Factor)
    return bool(np.isin(value, (0, 1)).all())


def _spans(widths: Iterable[int]) -> tuple[slice, ...]:
    ends = itertools.accumulate(widths, initial=0)
    return tuple(itertools.starmap(slice, itertools.pairwise(ends)))


def _not_finite(blocks: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    masks = ((name, np.asarray(~np.isfinite(block).all(axis=1))) for name, block in blocks)
    return {f"{name!r} is infinite or undefined": mask for name, mask in masks if mask.any()}
