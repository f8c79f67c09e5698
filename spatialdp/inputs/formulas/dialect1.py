"""Formulas as the first release read them, faults included. Only its saved fits come here.

These rules are frozen: they must not follow changes to those for new fits.
"""

import contextlib
import itertools
import math
import operator
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.formulas.columns import stored_columns
from spatialdp.inputs.formulas.encoder import Encoder, learn_encoder, reproduces
from spatialdp.inputs.formulas.evaluation import Evaluator
from spatialdp.inputs.formulas.expressions import Call, Column, Expression, read_expression, walk
from spatialdp.inputs.formulas.formula import ParsedFormula
from spatialdp.inputs.formulas.terms import Term, term_label
from spatialdp.inputs.formulas.vocabulary import ELEMENTWISE, STATEFUL

_NATIVE: dict[str, Any] = {
    name: f for name, f in ELEMENTWISE.items() if isinstance(f, np.ufunc)
} | {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Pow": operator.pow,
    "USub": operator.neg,
    "Invert": operator.invert,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "BitXor": operator.xor,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
    "exp10": lambda x: np.power(x, 10),
}
_MOST_TRIES = 4096


@dataclass
class _Evaluator(Evaluator):
    """Arithmetic was pandas' own, and transforms shared a state if their columns looked alike."""

    alike: frozenset[str] = frozenset()

    def numbers(self, name: str, column: pd.Series) -> Array:
        whole = name in self.whole and column.dtype.kind in "iu"
        return column.to_numpy(dtype=np.int64 if whole else float)

    def compute(self, function: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        arrays = [np.asarray(value) for value in arguments]
        numeric = all(array.dtype.kind in "biuf" for array in arrays) and not options
        if function in _NATIVE and numeric and max((a.ndim for a in arrays), default=0) == 1:
            return _NATIVE[function](*(pd.Series(a) if a.ndim else a.item() for a in arrays))
        return super().compute(function, arguments, options)

    def state_key(self, call: Call) -> Hashable:
        return tuple(
            _plain(part.name) if isinstance(part, Column) and part.name in self.alike else part
            for node in walk(call)
            for part in ([node.function] if isinstance(node, Call) else [node])
        )

    def most_columns(self, values: Array) -> int:
        return len(values)


@dataclass(frozen=True)
class _Encoder(Encoder):
    """`2:x` was twice `x`, and of two columns with one name the last took the place of both."""

    scales: tuple[float, ...] = ()
    kept: tuple[str, ...] = ()

    def encode(
        self, columns: Mapping[str, pd.Series], index: pd.Index
    ) -> tuple[Array, list[list[str]]]:
        x, by_term = super().encode(columns, index)
        x = x * np.repeat(self.scales, list(map(len, by_term)))
        places = {name: place for place, name in enumerate(itertools.chain(*by_term))}
        if x.shape[1] == len(self.kept) or not set(self.kept) <= places.keys():
            return x, by_term
        by_term = [[name for name in dict.fromkeys(own) if name in self.kept] for own in by_term]
        return x[:, [places[name] for name in self.kept]], by_term


def parse_formula(text: str) -> ParsedFormula:
    formula = _parse(text, intercept=True)
    sides = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not all(isinstance(side, SimpleFormula) and len(side) for side in sides):
        raise InputError(f"The formula {text!r} must have the form 'response ~ term + term'.")
    response, terms = map(_terms, sides)
    return ParsedFormula(text, Call("I", response[0], (), term_label(response[0])), terms)


def shared_terms(text: str) -> tuple[Term, ...]:
    return _terms(_parse(text, intercept=False))


def recover(
    formula: ParsedFormula, frame: pd.DataFrame, x: Array, kept: tuple[str, ...]
) -> tuple[Encoder | None, list[int]]:
    """The encoder that gives `x`, if any does, and the number of columns of each term, if known."""
    widths = [1] * len(kept) if len(kept) == len(formula.terms) else []
    with contextlib.suppress(InputError):
        columns = stored_columns(formula, frame)
        for encoder in _encoders(formula, columns, len(frame), kept):
            found, by_term = encoder.encode(columns, frame.index)
            widths = list(map(len, by_term)) if found.shape == x.shape else widths
            if reproduces(found, x):
                return encoder, widths
    return None, widths


def _encoders(
    formula: ParsedFormula, columns: Mapping[str, pd.Series], rows: int, kept: tuple[str, ...]
) -> Iterator[Encoder]:
    """Each encoder that the fit may have had: the order of evaluation went by the hash seed."""
    right = _parse(formula.text, intercept=True).rhs
    scales = tuple(
        math.prod(float(f.expr) for f in term.factors if f.eval_method.value == "literal")
        for term in right
    )
    whole = frozenset(name for name in columns if f"C({name}" in str(right))
    alike = frozenset(name for name in columns if _plain(name) not in columns)
    groups: dict[Hashable, dict[Call, Expression]] = {}
    for variable in formula.variables:
        for part in walk(variable):
            if isinstance(part, Call) and part.function in STATEFUL:
                key = _Evaluator(whole, alike=alike).state_key(part)
                groups.setdefault(key, {}).setdefault(part, variable)
    rivals = [list(group.values()) for group in groups.values() if len(group) > 1]
    orders = itertools.islice(itertools.product(*rivals), _MOST_TRIES) if rivals else ()
    for shared, first in itertools.chain([(frozenset[str](), ())], ((alike, o) for o in orders)):
        evaluator = _Evaluator(whole, alike=shared)
        try:
            values = {v: evaluator.value(v, columns) for v in (*first, *formula.variables)}
        except InputError:
            continue  # One column's knots need not cover another.
        # Columns that were merged or lost count here, so the rows alone may seem too few.
        found = learn_encoder(formula.terms, evaluator, values, rows + len(formula.terms))
        yield _Encoder(formula.terms, evaluator, found.fitted, scales, kept)


def _plain(name: str) -> str:
    return re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", name))


def _parse(text: str, intercept: bool) -> Any:
    try:
        return Formula.from_spec(text, parser=DefaultFormulaParser(include_intercept=intercept))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"Cannot parse the formula {text!r}: {error}") from None


def _terms(side: Any) -> tuple[Term, ...]:
    """Variables were told apart by their text alone."""
    found: dict[str, Expression] = {}
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.setdefault(factor.expr, Column(factor.expr, factor.expr))
        elif factor.eval_method.value == "python":
            variable = read_expression(factor.expr, caret_is_power=False)
            found.setdefault(factor.expr, replace(variable, label=factor.expr))
    return tuple(tuple(found[f.expr] for f in term.factors if f.expr in found) for term in side)
