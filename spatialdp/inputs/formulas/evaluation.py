"""The value of each variable of a formula on a table, and what its transforms have learnt."""

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.cast import as_columns

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.errors import InputError
from spatialdp.inputs.formulas import arithmetic
from spatialdp.inputs.formulas.expressions import Call, Column, Constant, Expression
from spatialdp.inputs.formulas.vocabulary import CONTRASTS, STATEFUL

_HIGHEST_DEGREE = 50


@dataclass(frozen=True)
class Basis:
    """Several columns of numbers (rows × fields) that one variable makes."""

    matrix: Array
    fields: tuple[Any, ...]
    spline: bool = False
    spans_intercept: bool = False


@dataclass(frozen=True)
class Factor:
    """Values to be coded by their levels. The fields are the arguments of `C`."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass
class Evaluator:
    """The first table that a transform sees fixes its state, which later tables reuse."""

    whole: frozenset[str]
    """Integer columns that stay integers, so that a level is named 2011 and not 2011.0."""
    states: dict[Hashable, dict[str, Any]] = field(default_factory=dict)

    def value(self, variable: Expression, columns: Mapping[str, pd.Series]) -> Any:
        """A vector of numbers, a `Basis` or a `Factor`. Undefined rows hold NaN."""
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(variable, columns)
        except InputError:
            raise
        except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            cause += ". Beyond its knots bs() is undefined: use cr()" * ("bounds" in cause)
            raise InputError(
                f"Cannot evaluate {variable.label!r} on these data: {cause}."
            ) from None
        if isinstance(value, Basis | Factor):
            return value
        if isinstance(value, pd.Series) or value.dtype.kind not in "biuf":
            return Factor(value)
        return Basis(value, tuple(range(value.shape[1]))) if value.ndim == 2 else value

    def numbers(self, name: str, column: pd.Series) -> Array:
        """A numeric column as an array."""
        real = column.to_numpy(dtype=float)
        # Beyond 2^53, floats would merge the identifiers that are a factor's levels.
        if column.dtype.kind in "iu" and (name in self.whole or (np.abs(real) >= 2**53).any()):
            return column.to_numpy(dtype=np.uint64 if (real >= 2**63).any() else np.int64)
        return real

    def compute(self, function: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        return arithmetic.compute(function, arguments, options)

    def state_key(self, call: Call) -> Hashable:
        """Calls share a state only if they are the same call on the same columns."""
        return call

    def most_columns(self, values: Array) -> int:
        """How many functions of `values` can be independent."""
        return len(np.unique(values))

    def _evaluate(self, node: Expression, columns: Mapping[str, pd.Series]) -> Any:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Column):
            column = columns[node.name]
            factor = isinstance(column.dtype, pd.CategoricalDtype)
            return column if factor else self.numbers(node.name, column)
        arguments = [self._evaluate(argument, columns) for argument in node.arguments]
        options = {key: self._evaluate(value, columns) for key, value in node.options}
        if node.function == "List":
            return arguments
        if node.function == "I":
            if len(arguments) != 1 or options:
                raise TypeError("I takes one expression, as in I(a + b)")
            return arguments[0]
        if node.function in CONTRASTS:
            return CONTRASTS[node.function](*arguments, **options)
        if node.function == "C":
            if isinstance(arguments[0], Basis) or np.ndim(_bare(arguments[0])) != 1:
                raise TypeError("C takes one column")
            return Factor(_bare(arguments[0]), *arguments[1:], **options)
        if node.function in STATEFUL:
            return self._transform(node, arguments, options)
        options = {key: _bare(value) for key, value in options.items()}
        result = self.compute(node.function, list(map(_bare, arguments)), options)
        return np.asarray(result) if np.ndim(result) else np.asarray(result).item()

    def _transform(self, node: Call, arguments: list[Any], options: dict[str, Any]) -> Any:
        """Undefined rows teach a transform nothing, and stay undefined."""
        given, *settings = arguments
        values = arithmetic.numbers(_bare(given)).astype(float)
        rescales = node.function in ("center", "scale", "standardize")
        if values.ndim != 1 and not (rescales and values.ndim == 2):
            raise TypeError(f"{node.function} takes one column")
        defined = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not defined.any():
            return np.full(len(values), np.nan)
        state = self.states.setdefault(self.state_key(node), {})
        if not (state or rescales):
            self._check_basis(node, values[defined], settings, options)
        result = STATEFUL[node.function](values[defined], *settings, **options, _state=state)
        parts = {0: result} if rescales else dict(as_columns(result).items())
        found = result if rescales else np.column_stack(list(parts.values()))
        matrix = np.full((len(values), *found.shape[1:]), np.nan)
        matrix[defined] = found
        if rescales:
            if isinstance(given, Basis) and given.spline:
                return replace(given, matrix=matrix, spans_intercept=False)
            return matrix
        spline = node.function != "poly"
        # A full basis of splines sums to one, like the indicators of a factor.
        full = 0 in parts if node.function == "bs" else spline and np.allclose(found.sum(axis=1), 1)
        return Basis(matrix, tuple(parts), spline, full)

    def _check_basis(
        self, node: Call, values: Array, settings: list[Any], options: dict[str, Any]
    ) -> None:
        """Refuse a polynomial or spline that the rows cannot bear, before it is made."""
        signature = inspect.signature(STATEFUL[node.function])
        given = signature.bind(values, *settings, **options).arguments
        sizes = {key: given[key] for key in ("df", "degree") if given.get(key) is not None}
        for key, size in sizes.items():
            least = int(key == "df" or node.function == "poly")
            if not isinstance(size, int) or size < least:
                raise ValueError(f"Its {key} must be a whole number of at least {least}")
        width, distinct = max(sizes.values(), default=1), self.most_columns(values)
        if width + (node.function == "poly" and not given.get("raw")) > distinct:
            raise ValueError(
                f"{distinct:,} distinct values cannot determine {width:,} columns. Ask for fewer"
            )
        if sizes.get("degree", 0) > _HIGHEST_DEGREE:
            raise ValueError(f"The highest degree is {_HIGHEST_DEGREE}. Use bs(x, df=...)")
        check_memory(40.0 * len(values) * width, repr(node.label), "Ask for fewer columns.")


def _bare(value: Any) -> Any:
    if isinstance(value, list):
        raise TypeError("A list takes no part in arithmetic. Write its entries out")
    if isinstance(value, Factor):
        return value.data
    return value.matrix if isinstance(value, Basis) else value
