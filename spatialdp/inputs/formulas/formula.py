"""A formula, parsed into a response and terms that hold only arithmetic and known transforms."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

from formulaic.parser.types import ASTNode

from spatialdp.errors import InputError, listing
from spatialdp.inputs.formulas.expressions import Call, Expression, columns_in, walk
from spatialdp.inputs.formulas.terms import Term, TermReader, term_label


@dataclass(frozen=True)
class ParsedFormula:
    """A vetted formula and the columns that it reads."""

    text: str
    response: Expression
    terms: tuple[Term, ...]
    nestings: tuple[tuple[Term, str], ...] = ()
    """The variables round each `/` between terms, and its text."""
    offsets: tuple[Expression, ...] = ()
    """What each `offset(...)` holds. They are no terms, and have no coefficient."""

    @cached_property
    def variables(self) -> tuple[Expression, ...]:
        """What the terms are products of."""
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    @cached_property
    def response_columns(self) -> tuple[str, ...]:
        return columns_in(self.response)

    @cached_property
    def term_columns(self) -> tuple[str, ...]:
        return columns_in(*self.variables, *self.offsets)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return columns_in(self.response, *self.variables, *self.offsets)

    @cached_property
    def factor_calls(self) -> tuple[Call, ...]:
        """Each `C(...)` among the terms."""
        parts = (part for variable in self.variables for part in walk(variable))
        return tuple(part for part in parts if isinstance(part, Call) and part.function == "C")

    @cached_property
    def factor_columns(self) -> frozenset[str]:
        """Columns that the formula declares categorical, with `C(...)`."""
        return frozenset(columns_in(*self.factor_calls))

    def places_of(self, wanted: Iterable[Term], argument: str) -> list[int]:
        """Where among the formula's terms are those that an argument names."""
        places = {frozenset(term): place for place, term in enumerate(self.terms)}
        if unknown := [term_label(term) for term in wanted if frozenset(term) not in places]:
            raise InputError(
                f"{argument}= names {listing(unknown)}, which the formula lacks. "
                f"Its terms are {listing(map(term_label, self.terms), 20)}."
            )
        return [places[frozenset(term)] for term in wanted]


def parse_formula(text: str) -> ParsedFormula:
    """Parse `"y ~ x1 + x2"` without evaluating any of it."""
    reader = TermReader(text)
    tree = reader.tree(implied_intercept=True)
    if not _has_tilde(tree) or len(tree.args) != 2:
        raise InputError(f"The formula {text!r} must have the form 'response ~ term + term'.")
    left, right = tree.args
    if isinstance(left, ASTNode) or left.token not in reader.variables:
        raise InputError(
            f"The formula {text!r} needs exactly one response before the '~'. Wrap arithmetic in "
            f"I(...), as in 'I({reader.spell(left)}) ~ ...', or put an odd name in backticks."
        )
    response, (terms, offsets) = reader.variables[left.token], _without_offsets(reader.terms(right))
    _refuse_offsets(text, [(response, *offsets), *terms])
    if not terms:
        raise InputError(f"The formula {text!r} has no terms. Add a covariate or an intercept.")
    return ParsedFormula(text, response, terms, tuple(reader.nestings), offsets)


def parse_terms(text: str, argument: str) -> tuple[tuple[Term, ...], tuple[tuple[Term, str], ...]]:
    """The terms and nestings of an argument that is the right side of a formula.

    The intercept is among them only if written.
    """
    reader = TermReader(text)
    tree = reader.tree(implied_intercept=False)
    if _has_tilde(tree) and len(tree.args) == 1:
        (tree,) = tree.args
    if _has_tilde(tree):
        raise InputError(f"{argument}={text!r} must be a sum of terms, such as 'x1 + log(x2)'.")
    _refuse_offsets(text, terms := reader.terms(tree))
    return terms, tuple(reader.nestings)


def _is_offset(node: Expression) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function == "offset"


def _without_offsets(written: tuple[Term, ...]) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    """The terms proper, and what the offsets hold."""
    terms, offsets = [], []
    for term in written:
        if (
            len(term) == 1
            and _is_offset(call := term[0])
            and len(call.arguments) == 1
            and not call.options
        ):
            offsets.append(call.arguments[0])
        else:
            terms.append(term)
    return tuple(terms), tuple(offsets)


def _refuse_offsets(text: str, terms: Iterable[Term]) -> None:
    if any(_is_offset(part) for term in terms for variable in term for part in walk(variable)):
        raise InputError(
            f"{text!r} has a misplaced offset. It takes one expression, and stands by itself in "
            "the formula, as in 'y ~ x + offset(log(n))'."
        )


def _has_tilde(tree: object) -> bool:
    return isinstance(tree, ASTNode) and tree.operator.symbol == "~"
