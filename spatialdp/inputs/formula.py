"""Parse a formula, and confine it to arithmetic and a list of known transforms.

formulaic hands the Python in a formula to `eval`. A saved fit carries its formula, so each
expression is vetted before it can run. New formulas obey the same rule, so that every fit can be
saved and then predict in another process.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from spatialdp.errors import InputError, listing

_TRANSFORMS = (
    "C I log log2 log10 exp exp2 exp10 center scale standardize poly bs cr cs cc abs "
    "Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly"
)
_NUMPY = (
    "log log2 log10 log1p exp expm1 sqrt cbrt square power abs absolute sign sin cos tan tanh "
    "arcsin arccos arctan arcsinh minimum maximum clip where floor ceil round radians"
)
_FUNCTIONS = {*_TRANSFORMS.split(), *(f"np.{name}" for name in _NUMPY.split())}
_CONSTANTS = {"np.pi", "np.e"}
_STRUCTURE = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


@dataclass(frozen=True)
class ParsedFormula:
    """A vetted formula and the columns that it reads."""

    text: str
    response: Any
    terms: Any
    response_columns: tuple[str, ...]
    term_columns: tuple[str, ...]
    factor_columns: frozenset[str]
    """Columns that the formula declares categorical, with `C(...)`."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.response_columns + self.term_columns))


def parse_formula(text: str) -> ParsedFormula:
    """Parse `"y ~ x1 + x2"` without evaluating any of it."""
    formula = _parse(text)
    response, terms = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not isinstance(response, SimpleFormula) or not isinstance(terms, SimpleFormula):
        raise InputError(f"The formula {text!r} must have the form 'response ~ term + term'.")
    if len(response) != 1:
        raise InputError(
            f"The formula {text!r} needs exactly one response before the '~'. "
            "Wrap arithmetic in I(...), as in 'I(a + b) ~ x'."
        )
    if len(terms) == 0:
        raise InputError(f"The formula {text!r} has no terms. Add a covariate or an intercept.")
    factors: set[str] = set()
    columns = _columns(response, factors), _columns(terms, factors)
    return ParsedFormula(text, response, terms, *columns, frozenset(factors))


def shared_terms(text: str, formula: ParsedFormula) -> list[Any]:
    """The formula's terms that `shared=` names. The intercept is among them only if written."""
    wanted = _parse(text, _parser=DefaultFormulaParser(include_intercept=False))
    if not isinstance(wanted, SimpleFormula):
        raise InputError(f"shared={text!r} must be a sum of terms, such as '1 + x3'.")
    if unknown := [str(term) for term in wanted if term not in formula.terms]:
        raise InputError(
            f"shared= names {listing(unknown)}, which the formula lacks. "
            f"Its terms are {listing(map(str, formula.terms), 20)}."
        )
    return [term for term in formula.terms if term in wanted]


def _parse(text: str, **options: Any) -> Any:
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, such as 'y ~ x1 + x2', not {text!r:.40}.")
    try:
        return Formula(text, **options)
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"Cannot parse the formula {text!r}: {cause}. "
            "Put backticks round a column name with spaces, as in `median income`."
        ) from None


def _columns(terms: Any, factors: set[str]) -> tuple[str, ...]:
    found: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(factor.expr)
        elif factor.eval_method.value == "python":
            found += _vet(factor.expr, factors)
    return tuple(dict.fromkeys(found))


def _could_explode(node: ast.AST) -> bool:
    """Arithmetic that needs no data to exhaust time or memory: `9**9**9`, or `[0] * 10**10`."""
    if not isinstance(node, ast.BinOp):
        return False
    parts = list(ast.walk(node))
    constants = [part.value for part in parts if isinstance(part, ast.Constant)]
    if any(isinstance(part, ast.Name) for part in parts):
        sides = node.left, node.right
        texts = (
            isinstance(side, ast.Constant) and isinstance(side.value, str | bytes) for side in sides
        )
        return any(texts) or any(isinstance(side, ast.List | ast.Tuple) for side in sides)
    powers = sum(isinstance(part, ast.Pow | ast.LShift) for part in parts)
    numbers = all(isinstance(value, int | float) for value in constants)
    plain = numbers and not any(isinstance(part, ast.List | ast.Tuple) for part in parts)
    return not plain or powers > 1 or (powers == 1 and len(ast.unparse(node.right)) > 4)


def _vet(expression: str, factors: set[str]) -> list[str]:
    """The columns that an expression reads. Refuses all but arithmetic and known transforms."""
    aliases: dict[str, str] = {}

    def refuse(part: str) -> InputError:
        return InputError(
            f"The formula's {expression!r} uses {part!r}, which is not allowed. A formula may "
            "hold columns, arithmetic and transforms such as log, np.sqrt, C, I, center, scale, "
            "poly and bs. Compute anything else as a column first."
        )

    def alias(match: re.Match[str]) -> str:
        # With these inside backticks, formulaic could split the text differently from us.
        if quote := re.search(r"['\"\\]", match[1]):
            raise refuse(quote[0])
        name = f"_quoted_{len(aliases)}"
        aliases[name] = match[1]
        return name

    def visit(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CONSTANTS:
            return []
        if isinstance(node, ast.Name):
            return [aliases.get(node.id, node.id)]
        if isinstance(node, ast.Constant) and "_quoted_" in str(node.value):
            # A backtick inside quotes could make formulaic split the text differently from us.
            raise refuse("`")
        if isinstance(node, ast.Call):
            return visit_call(node)
        if not isinstance(node, _STRUCTURE) or _could_explode(node):
            raise refuse(ast.unparse(node))
        return [name for child in ast.iter_child_nodes(node) for name in visit(child)]

    def visit_call(node: ast.Call) -> list[str]:
        function = ast.unparse(node.func)
        if function == "Q" and len(node.args) == 1 and not node.keywords:
            if isinstance(node.args[0], ast.Constant):
                return [*visit(node.args[0]), str(node.args[0].value)]
            raise refuse(ast.unparse(node))
        if function not in _FUNCTIONS:
            raise refuse(function)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if function == "C":  # A contrast may be named without being called: C(g, contr.sum).
            arguments[1:] = [a for a in arguments[1:] if ast.unparse(a) not in _FUNCTIONS]
        names = [name for argument in arguments for name in visit(argument)]
        if function == "C":
            factors.update(names)
        return names

    source = re.sub(r"`([^`]*)`", alias, expression)
    if "`" in source or "#" in re.sub(r"'[^']*'|\"[^\"]*\"", "", source):
        raise refuse("`" if "`" in source else "#")
    try:
        return visit(ast.parse(source.strip(), mode="eval").body)
    except SyntaxError:
        raise refuse(expression) from None
