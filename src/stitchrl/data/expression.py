"""Arithmetic over columns. The text is parsed into a list of steps, and is never run as Python."""

import ast
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.errors import InputError, nearest_hint

MOST_CHARACTERS, MOST_TOKENS = 10_000, 600
CONSTANTS = {"pi": math.pi, "e": math.e}


def _truth(compare: Any) -> Callable[[Any, Any], Any]:
    return lambda left, right: compare(left, right) * 1.0


_UNARY = ["abs", "sign", "floor", "ceil", "round", "square", "sqrt", "exp", "log", "log2", "log10", "log1p"]
_UNARY += ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "radians", "degrees"]
# name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {name: (getattr(np, name), 1) for name in _UNARY} | {
    "wrap": (lambda angle: (angle + math.pi) % math.tau - math.pi, 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "pow": (np.power, 2),
    "mod": (np.mod, 2),
    "clip": (np.clip, 3),
    "where": (lambda test, yes, no: np.where(test != 0, yes, no), 3),
}
OPERATIONS: dict[str, tuple[Any, int]] = FUNCTIONS | {
    "neg": (np.negative, 1),
    "+": (np.add, 2),
    "-": (np.subtract, 2),
    "*": (np.multiply, 2),
    "/": (np.divide, 2),
    "<": (_truth(np.less), 2),
    "<=": (_truth(np.less_equal), 2),
    ">": (_truth(np.greater), 2),
    ">=": (_truth(np.greater_equal), 2),
    "==": (_truth(np.equal), 2),
    "!=": (_truth(np.not_equal), 2),
}
_ALIASES = {"minimum": "min", "maximum": "max", "ln": "log", "power": "pow", "deg2rad": "radians"}
_ALIASES |= {"rad2deg": "degrees"} | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")}
_SYMBOLS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Mod: "mod"}
_SYMBOLS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<logic>(?:and|or|not)\b(?![.]) | && | \|\| | [&|])
    | (?P<name>(?:`[^`]+` | "[^"]+" | '[^']+' | [^\W\d][\w.]*)(?:\[[0-9]+\])?)
    | (?P<symbol>\*\* | [<>=!]= | [-+*/%^(),<>])
    | (?P<other>\S)""",
    re.VERBOSE,
)


class Step(NamedTuple):
    kind: str  # "number", "column" or "apply"
    value: Any


@dataclass(frozen=True)
class Expression:
    """Steps in postfix order, so that every subexpression is a run of them."""

    steps: tuple[Step, ...]

    @classmethod
    def column(cls, name: Any) -> "Expression":
        return cls((Step("column", name),))

    @classmethod
    def parse(cls, text: str, resolve: Callable[[str], str]) -> "Expression":
        """`resolve` gives the real name of a column, or raises `InputError`."""
        try:
            return cls(tuple(_Parser(text, resolve).steps()))
        except (SyntaxError, RecursionError, MemoryError) as error:
            cause = error.msg.split(".")[0] if isinstance(error, SyntaxError) else "it is nested too deeply"
            raise InputError(
                f"cannot read the expression {text[:80]!r}: {cause}. Use arithmetic on columns, "
                "and put an awkward name in backticks, as in `Level (cm)`"
            ) from None

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys(step.value for step in self.steps if step.kind == "column"))

    def negated(self) -> "Expression":
        return Expression((*self.steps, Step("apply", "neg")))

    def replace(self, part: "Expression", column: Any) -> "Expression":
        """With `column` wherever the subexpression `part` stands."""
        steps, size = list(self.steps), len(part.steps)
        for start in range(len(steps)):
            if tuple(steps[start : start + size]) == part.steps:
                steps[start : start + size] = [Step("column", column)]
        return Expression(tuple(steps))

    def fold(self, column: Callable[[Any], Any], number: Callable[[float], Any], apply: Callable[..., Any]) -> Any:
        stack: list[Any] = []
        for kind, value in self.steps:
            if kind == "apply":
                count = OPERATIONS[value][1]
                stack[-count:] = [apply(value, *stack[-count:])]
            else:
                stack.append(column(value) if kind == "column" else number(value))
        return stack[0]

    @np.errstate(all="ignore")
    def __call__(self, column: Callable[[Any], Any]) -> Any:
        """Its value in floating point, where no power is slow."""
        return self.fold(column, np.float64, lambda name, *arguments: OPERATIONS[name][0](*arguments))


class _Parser:
    """Python's grammar orders the operations, but sees only numbered placeholders and symbols."""

    def __init__(self, text: str, resolve: Callable[[str], str]) -> None:
        self.tokens, self.resolve = list(_TOKEN.finditer(text[:MOST_CHARACTERS])), resolve
        if len(text) > MOST_CHARACTERS or len(self.tokens) > MOST_TOKENS:
            raise SyntaxError(f"it is longer than {MOST_TOKENS} symbols")

    def steps(self) -> Iterator[Step]:
        words = []
        for place, token in enumerate(self.tokens):
            if token.lastgroup == "other":
                raise SyntaxError(f"{token[0]!r} is not allowed")
            if token.lastgroup == "logic":
                words.append({"&": "and", "|": "or"}.get(token[0][0], token[0]))
            else:
                words.append(token[0].replace("^", "**") if token.lastgroup == "symbol" else f"_{place}")
        return self._visit(ast.parse(" ".join(words), mode="eval").body)

    def _visit(self, node: ast.expr) -> Iterator[Step]:
        match node:
            case ast.Name(id=placeholder):
                yield self._leaf(self.tokens[int(placeholder[1:])])
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                yield from (*self._visit(operand), Step("number", 0.0), Step("apply", "=="))
            case ast.BoolOp(op=junction, values=operands):
                for place, operand in enumerate(operands):
                    yield from (*self._visit(operand), Step("number", 0.0), Step("apply", "!="))
                    if place:
                        yield Step("apply", "min" if isinstance(junction, ast.And) else "max")
            case ast.UnaryOp(op=sign, operand=operand):
                yield from self._visit(operand)
                if isinstance(sign, ast.USub):
                    yield Step("apply", "neg")
            case ast.BinOp(left, symbol, right) | ast.Compare(left, [symbol], [right]) if type(symbol) in _SYMBOLS:
                yield from self._visit(left)
                yield from self._visit(right)
                yield Step("apply", _SYMBOLS[type(symbol)])
            case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
                yield from self._call(self.tokens[int(placeholder[1:])][0], arguments)
            case _:
                raise SyntaxError("it is not plain arithmetic")

    def _leaf(self, token: re.Match[str]) -> Step:
        if token.lastgroup == "number":
            return Step("number", float(token[0]))
        name = re.sub(r"(?s)^([`'\"])(.*)\1", r"\2", token[0])
        try:
            return Step("column", self.resolve(name))
        except InputError:
            if name in CONSTANTS:
                return Step("number", CONSTANTS[name])
            raise

    def _call(self, word: str, arguments: list[ast.expr]) -> list[Step]:
        name = _ALIASES.get(word.lower(), word.lower())
        if name not in FUNCTIONS:
            raise InputError(
                f"there is no function {word[:40]!r}.{nearest_hint(name, FUNCTIONS)} There are {', '.join(FUNCTIONS)}"
            )
        parts, count, apply = [list(self._visit(a)) for a in arguments], FUNCTIONS[name][1], Step("apply", name)
        if name in ("min", "max") and len(parts) > count:
            return reduce(lambda left, right: [*left, *right, apply], parts)
        if len(parts) != count:
            raise SyntaxError(f"{word} takes {count} argument{'s' * (count > 1)}, not {len(parts)}")
        return [*(step for part in parts for step in part), apply]
