"""Builds an ONNX graph node by node."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_DIRECT = {"+": "Add", "-": "Sub", "*": "Mul", "/": "Div"}
_TESTS = {"<": "Less", "<=": "LessOrEqual", ">": "Greater", ">=": "GreaterOrEqual", "==": "Equal"}


class Graph:
    def __init__(self, onnx: Any) -> None:
        self.onnx = onnx
        self.nodes: list[Any] = []

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node and name its output. An input that is not a name becomes a constant."""
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        output = f"v{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, names, [output], **attributes))
        return output

    def constant(self, value: Any, dtype: Any = np.float32) -> str:
        return self("Constant", value=self.onnx.numpy_helper.from_array(np.array(value, dtype)))

    def columns(self, table: str, places: Any) -> str:
        return self("Gather", table, self.constant(list(places), np.int64), axis=1)

    def split(self, table: str, parts: int) -> list[str]:
        outputs = [f"v{len(self.nodes)}_{part}" for part in range(parts)]
        self.nodes.append(self.onnx.helper.make_node("Split", [table], outputs, axis=1))
        return outputs

    def apply(self, name: str, *arguments: str) -> str:
        """One operation of an expression."""
        node, apply = self, self.apply
        if name in _TESTS:
            return node("Cast", node(_TESTS[name], *arguments), to=self.onnx.TensorProto.FLOAT)
        composed: dict[str, Callable[..., str]] = {
            "!=": lambda a, b: node("Sub", 1, apply("==", a, b)),
            "square": lambda a: node("Mul", a, a),
            "log2": lambda a: node("Div", node("Log", a), math.log(2)),
            "log10": lambda a: node("Div", node("Log", a), math.log(10)),
            "log1p": lambda a: node("Log", node("Add", a, 1)),
            "radians": lambda a: node("Mul", a, math.pi / 180),
            "degrees": lambda a: node("Mul", a, 180 / math.pi),
            "mod": lambda a, b: node("Sub", a, node("Mul", b, node("Floor", node("Div", a, b)))),
            "wrap": lambda a: node("Sub", apply("mod", node("Add", a, math.pi), self.constant(math.tau)), math.pi),
            "hypot": lambda a, b: node("Sqrt", node("Add", apply("square", a), apply("square", b))),
            "clip": lambda a, low, high: node("Min", node("Max", a, low), high),
            "where": lambda test, yes, no: node("Where", node("Equal", test, 0), no, yes),
            "atan2": self._atan2,
        }
        return composed[name](*arguments) if name in composed else node(_DIRECT.get(name, name.title()), *arguments)

    def _atan2(self, y: str, x: str) -> str:
        angle = self("Where", self("Equal", y, 0), 0, self("Atan", self("Div", y, x)))
        turn = self("Where", self("Less", y, 0), -math.pi, math.pi)
        return self("Where", self("Less", x, 0), self("Add", angle, turn), angle)
