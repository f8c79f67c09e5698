"""The matrix that a list of terms makes of a table: laid out first, and only then filled."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser import types

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.formulas.coding import Coding, learn_coding
from spatialdp.inputs.formulas.evaluation import Evaluator
from spatialdp.inputs.formulas.expressions import Expression
from spatialdp.inputs.formulas.terms import Term, term_label

_MOST_FACTORS = 8
# The matrix, its scaled copy, and the decomposition that checks its rank.
_COPIES = 5

Product = tuple[tuple[Expression, bool], ...]
"""Variables whose columns are multiplied together, and whether each is reduced."""


@dataclass(frozen=True)
class Encoder:
    """Terms, with the levels, knots and centring that the fitted rows gave them."""

    evaluator: Evaluator
    codings: dict[Expression, Coding]
    layout: tuple[tuple[Product, ...], ...]
    """For each term, the products that make its columns."""

    @cached_property
    def names(self) -> tuple[tuple[str, ...], ...]:
        """For each term, the names of its columns."""
        return tuple(
            tuple(name for product in products for name in self._names(product))
            for products in self.layout
        )

    def matrix(self, columns: Mapping[str, pd.Series], index: pd.Index) -> Array:
        """Rows × columns, with NaN or infinity where a transform is undefined."""
        values = {variable: self.evaluator.value(variable, columns) for variable in self.codings}
        blocks = []
        for product in itertools.chain.from_iterable(self.layout):
            block = np.ones((len(index), 1))
            for variable, reduced in product:
                part = self.codings[variable].block(values[variable], reduced, index)
                with np.errstate(all="ignore"):
                    block = (part[:, :, None] * block[:, None, :]).reshape(len(index), -1)
            blocks.append(block)
        return np.ascontiguousarray(np.hstack(blocks))

    def reproduces(self, columns: Mapping[str, pd.Series], x: Array) -> bool:
        """Whether the columns give `x`, to rounding on the scale of each term."""
        found, size = self.matrix(columns, pd.RangeIndex(len(x))), np.abs(x).max(axis=0)
        return found.shape == x.shape and bool((np.abs(found - x) <= 1e-8 * size).all())

    def _names(self, product: Product) -> list[str]:
        """The first variable's columns change fastest."""
        parts = [self.codings[variable].names(reduced) for variable, reduced in product]
        if not parts:
            return ["Intercept"]
        return [":".join(reversed(names)) for names in itertools.product(*reversed(parts))]


def learn_encoder(
    terms: tuple[Term, ...], evaluator: Evaluator, values: Mapping[Expression, Any], rows: int
) -> Encoder:
    """Lay out the terms from their variables' `values`. Refuses a matrix that is too large."""
    codings = {variable: learn_coding(variable.label, value) for variable, value in values.items()}
    widths = {
        (variable, reduced): len(coding.names(reduced))
        for variable, coding in codings.items()
        for reduced in {False, coding.spans_intercept}
    }
    for term in terms:
        if sum(codings[variable].spans_intercept for variable in term) > _MOST_FACTORS:
            raise InputError(
                f"{term_label(term)!r} crosses more than {_MOST_FACTORS} factors. Combine them "
                "into one column, or use fewer."
            )
    least = [math.prod(widths[v, codings[v].spans_intercept] for v in term) for term in terms]
    _check_size(terms, least, rows)
    layout = _lay_out(terms, codings)
    exact = [sum(math.prod(widths[part] for part in p) for p in products) for products in layout]
    _check_size(terms, exact, rows)
    return Encoder(evaluator, codings, layout)


def _check_size(terms: tuple[Term, ...], widths: list[int], rows: int) -> None:
    total, widest = sum(widths), max(widths)
    remedy = "Use more rows or fewer terms." if total >= rows else "Use fewer terms."
    if widest > max(total // 2, 1):
        remedy = (
            f"{term_label(terms[widths.index(widest)])!r} alone makes {widest:,} columns. Remove "
            "it or merge its levels; if it identifies places, pass it as site=."
        )
    if total >= rows:
        raise InputError(f"{rows:,} rows cannot determine {total:,} coefficients. {remedy}")
    check_memory(8.0 * _COPIES * rows * total, f"A design of {rows:,} × {total:,}", remedy)


def _lay_out(
    terms: tuple[Term, ...], codings: dict[Expression, Coding]
) -> tuple[tuple[Product, ...], ...]:
    """formulaic decides which factors lose a level. Two rows of stand-ins are enough for that."""
    names = {variable: f"v{place}" for place, variable in enumerate(codings)}
    variables = {name: variable for variable, name in names.items()}
    two = {True: pd.Categorical(["a", "b"]), False: np.ones(2)}
    table = pd.DataFrame({names[v]: two[c.spans_intercept] for v, c in codings.items()}, range(2))
    one = [types.Factor("1", eval_method="literal")]
    formula = SimpleFormula(
        [types.Term([types.Factor(names[variable]) for variable in term] or one) for term in terms]
    )
    spec = ModelSpec(formula=formula, output="numpy").get_model_matrix(table, context={}).model_spec
    return tuple(
        tuple(
            tuple((variables[part.factor.expr], part.reduced) for part in product.factors)
            for product in entry.scoped_terms
        )
        for entry in spec.structure
    )
