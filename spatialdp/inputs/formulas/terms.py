"""The terms that a formula's operators make of its variables.

Between terms, `-`, `*`, `/` and `^` work on sets and are not arithmetic. Wherever one would lose a
term, or seems to be meant as arithmetic, the formula is refused with the right spelling.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from spatialdp.errors import InputError
from spatialdp.inputs.formulas import vocabulary
from spatialdp.inputs.formulas.expressions import Column, Expression, columns_in, read_expression
from spatialdp.inputs.formulas.masking import Mask

Term = tuple[Expression, ...]
"""A product of variables. The intercept is the empty product."""

_MOST_TERMS = 5000


def term_label(term: Term) -> str:
    return ":".join(variable.label for variable in term) or "1"


def column_text(name: str) -> str:
    """A column's name as a formula would have it."""
    return name if name.isidentifier() and name not in vocabulary.CONSTANTS else f"`{name}`"


def term_text(term: Term) -> str:
    """A term as a formula would have it. Its label leaves the backticks off a bare column."""
    return ":".join(column_text(v.name) if isinstance(v, Column) else v.label for v in term) or "1"


@dataclass
class TermReader:
    """Reads one text: a whole formula, or one side of one."""

    text: str
    mask: Mask = field(default_factory=Mask)
    variables: dict[str, Expression] = field(default_factory=dict)
    nestings: list[tuple[Term, str]] = field(default_factory=list)
    """The variables round each `/`, and its text. Only the data can show if it is a ratio."""

    def tree(self, implied_intercept: bool) -> Any:
        """formulaic's tree of operators, over a stand-in for each variable."""
        if not isinstance(self.text, str):
            raise InputError(
                f"A formula must be text, such as 'y ~ x1 + x2', not {self.text!r:.40}."
            )
        try:
            words = map(self._word, tokenize(self.mask.hide(self.text)))
            parser = DefaultFormulaParser(include_intercept=implied_intercept)
            return parser.get_ast(" ".join(words))
        except (FormulaicError, SyntaxError, AttributeError, IndexError) as error:
            # formulaic marks a misplaced bracket with the last two.
            cause = (
                str(error).splitlines()[0] if isinstance(error, FormulaicError) else "Bad syntax"
            )
            cause = self.mask.show(cause).rstrip(".")
            raise InputError(
                f"Cannot parse the formula {self.text!r}: {cause}. Put arithmetic and comparisons "
                "in I(...), and backticks round a column name with spaces, as in `median income`."
            ) from None

    def terms(self, tree: Any) -> tuple[Term, ...]:
        """The terms of one side, with those of fewer variables first."""
        try:
            return () if tree is None else tuple(sorted(self._sum(tree, outermost=True), key=len))
        except RecursionError:
            raise self._too_many() from None

    def spell(self, node: Any) -> str:
        """A part of the tree, as text for a message."""
        if isinstance(node, Token):
            return self.mask.pieces.get(node.token, node.token)
        binds = node.operator.precedence
        parts = [
            f"({self.spell(part)})"
            if isinstance(part, ASTNode) and part.operator.precedence < binds + place
            else self.spell(part)
            for place, part in enumerate(node.args)
        ]
        symbol = {"^": "**", ":": "*"}.get(node.operator.symbol, node.operator.symbol)
        return f" {symbol} ".join(parts) if len(parts) == 2 else symbol + "".join(parts)

    def _word(self, token: Token) -> str:
        piece = self.mask.show(token.token)
        if token.kind is Token.Kind.OPERATOR:
            if "|" in piece:
                response = "|" in self.mask.hide(self.text).rpartition("~")[0]
                raise InputError(
                    f"The formula {self.text!r} has a '|'. {vocabulary.BARS[response]}"
                )
            return "%in%" if piece == "in" else piece
        if token.token == ".":
            raise InputError(
                f"The formula {self.text!r} has a '.', which would take in identifiers and "
                "coordinates too. List the covariates, as in 'y ~ ' + ' + '.join(names)."
            )
        if token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            return piece
        variable: Expression = Column(piece.strip("`"), piece.strip("`"))
        if token.kind is Token.Kind.PYTHON or piece[0] in "'\"":
            variable = read_expression(piece)
        elif piece[0] != "`" and "`" in piece:
            raise InputError(f"Cannot parse {piece!r}. Put backticks round the whole of a name.")
        if not columns_in(variable):
            raise InputError(
                f"In the formula, {piece} reads no column. Put a column's name in backticks, not "
                "quotes, as in `median income`."
            )
        stand_in = self.mask.stand_in(piece)
        self.variables[stand_in] = variable
        return stand_in

    def _sum(self, node: Any, outermost: bool = False) -> list[Term]:
        steps = []
        while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            *before, last = node.args
            steps.append((node.operator.symbol, last))
            node = before[0] if before else None
        found = {} if node is None else {frozenset(term): term for term in self._product(node)}
        for symbol, operand in reversed(steps):
            terms = self._sum(operand)
            if symbol == "+":
                found |= {frozenset(term): term for term in terms if frozenset(term) not in found}
                continue
            absent = [term for term in terms if found.pop(frozenset(term), None) is None]
            if absent and not (outermost and absent == [()]):
                raise InputError(
                    f"In the formula {self.text!r}, '- {term_label(absent[0])}' removes no term. "
                    "For a difference write I(a - b). To remove the intercept, put '- 1' outside "
                    "any brackets. A name with a hyphen needs backticks."
                )
        return list(found.values())

    def _product(self, node: Any) -> list[Term]:
        if isinstance(node, Token):
            if node.token in self.variables:
                return [(self.variables[node.token],)]
            if node.token == "1":
                return [()]
            raise InputError(
                f"The formula {self.text!r} has the number {node.token} among its terms. Put "
                f"arithmetic in I(...), as in I(x + {node.token}), or write `{node.token}` in "
                "backticks if it names a column."
            )
        symbol, operands = node.operator.symbol, list(node.args)
        if symbol in ("^", "**"):
            return self._power(node)
        if symbol not in ("*", ":", "/", "in"):
            raise InputError(f"The formula {self.text!r} has a misplaced {symbol!r}. Remove it.")
        if any(self._is_number(part) and (part.token != "1" or symbol == "/") for part in operands):
            raise self._arithmetic(node)
        left, right = map(self._sum, reversed(operands) if symbol == "in" else operands)
        outer, inner = _variables(left), _variables(right)
        if set(outer) & set(inner):
            raise self._arithmetic(node, " For all pairs of several terms write (a + b + c)^2.")
        if symbol == "/":
            self.nestings.append((outer + inner, self.spell(node)))
        if symbol in ("/", "in"):
            return _distinct(left + self._cross([outer], right))
        return _distinct((left + right if symbol == "*" else []) + self._cross(left, right))

    def _power(self, node: Any) -> list[Term]:
        base, exponent = node.args
        if self._is_number(base) or not (self._is_number(exponent) and exponent.token.isdecimal()):
            raise self._arithmetic(node)
        terms = found = self._sum(base)
        order = float(exponent.token)
        if order < 1 or (order > 1 and sum(map(bool, terms)) < 2):
            raise self._arithmetic(node)
        for _ in range(int(min(order, len(terms))) - 1):
            found = self._cross(found, terms)
        return found

    def _is_number(self, node: Any) -> bool:
        return isinstance(node, Token) and node.token not in self.variables

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > 10 * _MOST_TERMS:
            raise self._too_many()
        found = _distinct(_variables([a, b]) for a in left for b in right)
        if len(found) > _MOST_TERMS:
            raise self._too_many()
        return found

    def _arithmetic(self, node: Any, more: str = "") -> InputError:
        return InputError(
            f"In the formula {self.text!r}, {node.operator.symbol!r} combines terms and does no "
            f"arithmetic. Write I({self.spell(node)}).{more}"
        )

    def _too_many(self) -> InputError:
        return InputError(
            f"The formula {self.text!r:.80} has too many terms: the limit is {_MOST_TERMS:,}. "
            "Use fewer interactions."
        )


def _variables(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """`b:a` is `a:b`, and the first spelling is kept."""
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())
