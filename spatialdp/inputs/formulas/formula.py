"""A formula, parsed into a response and terms that hold only arithmetic and known transforms."""

from dataclasses import dataclass
from functools import cached_property

from formulaic.parser.types import ASTNode

from spatialdp.errors import InputError
from spatialdp.inputs.formulas.expressions import Call, Expression, calls_to, columns_in
from spatialdp.inputs.formulas.terms import Term, TermReader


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
    def factor_columns(self) -> frozenset[str]:
        """Columns that the formula declares categorical, with `C(...)`."""
        return frozenset(columns_in(*calls_to({"C"}, *self.variables)))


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
    response, terms, offsets = reader.variables[left.token], [], []
    for term in reader.terms(right):
        match term:
            case [Call("offset", arguments=[inner], options=[])]:
                offsets.append(inner)
            case _:
                terms.append(term)
    _refuse_offsets(text, (response, *offsets), *terms)
    if not terms:
        raise InputError(f"The formula {text!r} has no terms. Add a covariate or an intercept.")
    return ParsedFormula(text, response, tuple(terms), tuple(reader.nestings), tuple(offsets))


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
    terms = reader.terms(tree)
    _refuse_offsets(text, *terms)
    return terms, tuple(reader.nestings)


def _refuse_offsets(text: str, *terms: Term) -> None:
    if any(calls_to({"offset"}, *term) for term in terms):
        raise InputError(
            f"{text!r} has a misplaced offset. It takes one expression, and stands by itself in "
            "the formula, as in 'y ~ x + offset(log(n))'."
        )


def _has_tilde(tree: object) -> bool:
    return isinstance(tree, ASTNode) and tree.operator.symbol == "~"
