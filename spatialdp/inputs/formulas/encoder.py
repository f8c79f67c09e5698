"""The matrix that some terms make of a table. formulaic codes the values of their variables."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser import types
from formulaic.transforms import C, encode_contrasts

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs.formulas.columns import level_codes
from spatialdp.inputs.formulas.evaluation import Basis, Evaluator, Factor
from spatialdp.inputs.formulas.expressions import Expression
from spatialdp.inputs.formulas.terms import Term, term_label

_MOST_FACTORS = 8
# The matrix, its scaled copy, and the decomposition that checks its rank.
_COPIES = 5


@dataclass(frozen=True)
class Encoder:
    """Terms, with the levels, knots and centring that the fitted rows gave them."""

    terms: tuple[Term, ...]
    evaluator: Evaluator
    fitted: dict[Expression, Factor | Basis | None]
    """Each variable's levels or fields, if it has any, without its values."""

    def encode(
        self, columns: Mapping[str, pd.Series], index: pd.Index
    ) -> tuple[Array, list[list[str]]]:
        """Rows × columns, not finite where a transform is undefined; and their names, by term."""
        # formulaic tells variables apart by name, and a column may be named like a call.
        keys = {variable: f"\1{place}\1" for place, variable in enumerate(self.fitted)}
        labels, context, undefined = {}, {}, {}
        for variable, key in keys.items():
            value, labels[key] = self.evaluator.value(variable, columns), variable.label
            context[key], undefined[variable] = self._for_formulaic(variable, value, index)
        one = [types.Factor("1", eval_method="literal")]
        formula = [types.Term([types.Factor(keys[v]) for v in term] or one) for term in self.terms]
        spec = ModelSpec(
            SimpleFormula(formula, _ordering="none"), output="numpy", na_action="ignore"
        )
        with np.errstate(all="ignore"):
            coded = spec.get_model_matrix(pd.DataFrame(index=index), context=context)
        x, names = np.array(coded, dtype=float, order="C"), list[list[str]]()
        for term, entry in zip(self.terms, coded.model_spec.structure, strict=True):
            first = sum(map(len, names))
            names.append(
                [re.sub(r"\01(\d+\01)?", lambda m: labels.get(m[0], ""), c) for c in entry.columns]
            )
            for variable in term:
                x[undefined[variable], first : first + len(entry.columns)] = np.nan
        return x, names

    def _for_formulaic(
        self, variable: Expression, value: Any, index: pd.Index
    ) -> tuple[Any, Array]:
        """A variable's value, and a mask of the rows in which a factor has none."""
        fitted, nowhere = self.fitted[variable], np.zeros(len(index), dtype=bool)
        if isinstance(fitted, Basis):
            # A basis that is undefined in every row comes as one column.
            matrix = value.matrix.T if isinstance(value, Basis) else [value] * len(fitted.fields)
            about = {"spans_intercept": fitted.spans_intercept, "drop_field": fitted.fields[0]}
            return FactorValues(
                dict(zip(fitted.fields, matrix, strict=True)), kind="numerical", **about
            ), nowhere
        if fitted is None:
            return np.asarray(value, dtype=float), nowhere
        codes = level_codes(_defined(value).set_axis(index), fitted.levels, repr(variable.label))
        # formulaic would leave out a level that starts with two underscores.
        levels = [f"\1{level}" if str(level).startswith("__") else level for level in fitted.levels]
        values = pd.Categorical.from_codes(codes, pd.Index(levels, object, tupleize_cols=False))
        return C(values, fitted.contrasts, spans_intercept=bool(fitted.spans_intercept)), codes < 0


def learn_encoder(
    terms: tuple[Term, ...], evaluator: Evaluator, values: Mapping[Expression, Any], rows: int
) -> Encoder:
    """From the variables' `values` on the fitted rows. Refuses a matrix that is too large."""
    fitted = {variable: _learn(variable.label, value) for variable, value in values.items()}
    widths = []
    for term in terms:
        parts = [part for variable in term if (part := fitted[variable])]
        if sum(part.spans_intercept for part in parts) > _MOST_FACTORS:
            raise InputError(
                f"{term_label(term)!r} crosses more than {_MOST_FACTORS} factors. Combine them "
                "into one column, or use fewer."
            )
        sizes = (
            len(p.levels if isinstance(p, Factor) else p.fields) - p.spans_intercept for p in parts
        )
        widths.append(math.prod(sizes))
    check_width(terms, widths, rows)
    return Encoder(terms, evaluator, fitted)


def check_width(terms: tuple[Term, ...], widths: list[int], rows: int) -> None:
    """Refuse more columns than the rows can determine, or than memory can hold."""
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


def reproduces(found: Array, x: Array) -> bool:
    """Whether a matrix is the stored `x`, to rounding on the scale of each term."""
    size = np.abs(x).max(axis=0)
    return found.shape == x.shape and bool((np.abs(found - x) <= 1e-8 * size).all())


def _learn(label: str, value: Any) -> Factor | Basis | None:
    if not isinstance(value, Factor):
        return replace(value, matrix=value.matrix[:0]) if isinstance(value, Basis) else None
    levels = _defined(value).astype("category").cat.categories
    if value.levels is not None:
        if not isinstance(value.levels, list):
            raise InputError(f"In {label!r}, give the levels as a list: levels=['b', 'a'].")
        if extra := [level for level in levels if level not in value.levels]:
            raise InputError(f"{label!r} leaves out the levels {listing(extra)}. List them all.")
        levels = pd.Index(value.levels, dtype=object, tupleize_cols=False)
    if levels.empty:  # Any two will do, for its undefined rows to be named.
        return Factor(None, levels=pd.Index([0, 1]))
    try:
        if len(set(map(str, levels))) < len(levels):
            raise ValueError("Two levels are written alike")
        if value.contrasts is not None:
            encode_contrasts(
                levels[:1], value.contrasts, levels=list(levels), reduced_rank=True, output="numpy"
            )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot code {label!r}: {str(error).rstrip('.'):.200}. Its levels are "
            f"{listing(levels, 20)}. Write contrasts as in C(g, Treatment('b')) or C(g, contr.sum)."
        ) from None
    return replace(value, data=None, levels=levels)


def _defined(value: Any) -> pd.Series:
    values = pd.Series(value.data if isinstance(value, Factor) else value)
    return values.where(np.isfinite(values)) if values.dtype.kind == "f" else values
