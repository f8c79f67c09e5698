"""One variable of a formula, such as `log(x + 1)`, as a tree of columns, constants and calls.

A saved fit carries its formula, so the tree can hold nothing but the known functions.
"""

import ast
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any

from spatialdp.errors import InputError
from spatialdp.inputs.formulas import vocabulary
from spatialdp.inputs.formulas.masking import Mask

_DEEPEST = 150


@dataclass(frozen=True)
class Column:
    name: str
    label: str = field(compare=False)


@dataclass(frozen=True)
class Constant:
    value: Any = field(compare=False)
    label: str


@dataclass(frozen=True)
class Call:
    """A function, an operator under the name of its class in `ast`, or `List`."""

    function: str
    arguments: tuple["Expression", ...]
    options: tuple[tuple[str, "Expression"], ...]
    label: str = field(compare=False)


Expression = Column | Constant | Call


def walk(*nodes: Expression) -> Iterator[Expression]:
    """Each node, and then all that lie under it, from left to right."""
    for node in nodes:
        yield node
        if isinstance(node, Call):
            yield from walk(*node.arguments, *(value for _, value in node.options))


def columns_in(*nodes: Expression) -> tuple[str, ...]:
    """The names of the columns that the nodes read."""
    return tuple(dict.fromkeys(part.name for part in walk(*nodes) if isinstance(part, Column)))


def calls_to(functions: Container[str], *nodes: Expression) -> list[Call]:
    """The calls to any of `functions`, at any depth in the nodes."""
    return [part for part in walk(*nodes) if isinstance(part, Call) and part.function in functions]


def read_expression(text: str, caret_is_power: bool = True) -> Expression:
    """Parse and vet an expression, without evaluating any of it."""
    mask = Mask()
    masked = mask.hide(text.strip())
    try:
        if "#" in masked:  # Python would take the rest for a comment.
            raise SyntaxError
        tree = ast.parse(masked, mode="eval").body
        carets = (node for node in ast.walk(tree) if _is(node, ast.BitXor))
        if caret_is_power and not all(map(_is_condition, carets)):
            # It is parsed again because ** binds more tightly than ^.
            tree = ast.parse(masked.replace("^", "**"), mode="eval").body
        if _depth(tree) > _DEEPEST:
            raise RecursionError
        return _Reader(text, mask).read(tree)
    except (RecursionError, MemoryError):
        raise InputError(
            f"The formula's {text:.40}... is too long. Compute it as a column first."
        ) from None
    except InputError:
        raise
    except (SyntaxError, ValueError):
        advice = (
            "Write a test of membership as I((g == 'a') | (g == 'b'))."
            if "%in%" in masked
            else "Join conditions with &, | and ~, as in I((a > 0) & (b > 0)), and put backticks "
            "round a column name with spaces or signs, as in log(`median income`)."
        )
        raise InputError(
            f"Cannot parse the formula's {text!r}: its syntax is not allowed. {advice}"
        ) from None


def _depth(tree: ast.AST) -> int:
    return 1 + max(map(_depth, ast.iter_child_nodes(tree)), default=0)


def _is(node: ast.AST, operators: Any) -> bool:
    return isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, operators)


def _is_condition(node: ast.AST) -> bool:
    """Whether a node is made of comparisons, and so is true or false whatever the data."""
    if _is(node, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert):
        return all(map(_is_condition, _operands(node)))
    return isinstance(node, ast.Compare)


def _operands(node: ast.AST) -> list[ast.expr]:
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


@dataclass
class _Reader:
    text: str
    mask: Mask

    def read(self, node: ast.expr, option: bool = False) -> Expression:
        """An `option`, such as a spline's `df`, may not depend on the data."""
        label = self.label(node)
        if isinstance(node, ast.Name):
            return self.name(self.mask.show(node.id), label, option)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return Constant(node.value, label)
        if isinstance(node, ast.Call):
            return self.call(node, option)
        if isinstance(node, ast.Compare):
            return self.comparison(node, option)
        if isinstance(node, ast.BinOp | ast.UnaryOp) and not _is(node, ast.MatMult):
            function = type(node.op).__name__
        elif isinstance(node, ast.List | ast.Tuple) and option:
            function = "List"
        else:
            raise self.refusal(label)
        return Call(function, tuple(self.read(part, option) for part in _operands(node)), (), label)

    def name(self, piece: str, label: str, option: bool) -> Expression:
        constants = vocabulary.CONSTANTS | (vocabulary.R_CONSTANTS if option else {})
        if piece[0] in "'\"":
            return Constant(ast.literal_eval(piece), label)
        if piece in constants:
            return Constant(constants[piece], label)
        if not option:
            return Column(piece.strip("`"), label)
        if piece in vocabulary.CONTRASTS:
            return Call(piece, (), (), label)
        raise InputError(
            f"In the formula's {self.text!r}, {piece!r} stands where a constant belongs. A "
            "transform takes one column and then its options, as in poly(x, 2) or "
            "C(g, Treatment('b')). Give each column a transform of its own, and put text in quotes."
        )

    def call(self, node: ast.Call, option: bool) -> Expression:
        written, label = self.mask.show(ast.unparse(node.func)), self.label(node)
        function = vocabulary.SYNONYMS.get(written, written)
        if function == "Q" and len(node.args) == 1 and not (node.keywords or option):
            name = self.read(node.args[0])
            if isinstance(name, Constant):
                return Call("I", (Column(str(name.value), name.label),), (), label)
        contrast = function in vocabulary.CONTRASTS
        if function not in vocabulary.FUNCTIONS or (contrast and not option):
            raise self.refusal(written)
        has_options = function == "C" or function in vocabulary.STATEFUL
        if has_options and (option or not node.args):
            raise InputError(f"In the formula, {label!r} must start with a column: {written}(x).")
        arguments = tuple(
            self.read(argument, option or (has_options and place > 0))
            for place, argument in enumerate(node.args)
        )
        options = []
        for entry in node.keywords:
            if (key := self.mask.show(entry.arg or "**")).startswith(("_", "*")) or key == "out":
                raise self.refusal(key)
            options.append((key, self.read(entry.value, option or has_options)))
        return Call(function, arguments, tuple(options), label)

    def comparison(self, node: ast.Compare, option: bool) -> Expression:
        """`a < b < c` is `(a < b) & (b < c)`."""
        label, sides = self.label(node), _operands(node)
        if any(_is(side, ast.BitAnd | ast.BitOr) and not _is_condition(side) for side in sides):
            raise InputError(
                f"In the formula's {self.text!r}, & and | would be worked out before the "
                "comparisons. Bracket each comparison, as in I((a > 0) & (b > 0))."
            )
        values = [self.read(side, option) for side in sides]
        whole, *rest = (
            Call(type(operator).__name__, (values[i], values[i + 1]), (), label)
            for i, operator in enumerate(node.ops)
        )
        for link in rest:
            whole = Call("BitAnd", (whole, link), (), label)
        return whole

    def label(self, node: ast.expr) -> str:
        """The node in Python's standard spacing. Functions and keywords stay as written."""
        return re.sub(r"_\d+_\w*(?P<as_written>[(=])?", self.spelling, ast.unparse(node))

    def spelling(self, match: re.Match[str]) -> str:
        """A name that has backticks anywhere in the expression has them throughout."""
        piece = self.mask.show(match[0])
        if match["as_written"]:
            return piece
        if piece[0] in "'\"":
            return repr(ast.literal_eval(piece))
        return f"`{piece}`" if f"`{piece}`" in self.mask.pieces.values() else piece

    def refusal(self, part: str) -> InputError:
        return InputError(
            f"The formula's {self.text!r} uses {part!r}, which is not allowed. "
            f"{vocabulary.remedy(part)}"
        )
