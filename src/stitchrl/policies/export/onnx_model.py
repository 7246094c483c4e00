"""A policy as an ONNX model."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stitchrl.core.errors import InputError
from stitchrl.core.extras import require
from stitchrl.core.files import write_whole
from stitchrl.policies.base import Policy
from stitchrl.policies.snapping import steps_of

OPSET, IR_VERSION = 17, 8
_DIRECT = {"+": "Add", "-": "Sub", "*": "Mul", "/": "Div"}
_TESTS = {"<": "Less", "<=": "LessOrEqual", ">": "Greater", ">=": "GreaterOrEqual", "==": "Equal"}


class _Graph:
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


def export_onnx(policy: Policy, path: str | Path) -> None:
    """Write a float32 model from `measurements` (m, inputs) to `actions` (m, dim u), in the log's units.

    Its metadata names both sets of columns. Derived columns, scaling, bounds and levels are inside the graph.
    """
    onnx = require("onnx", "onnx", "Export")
    node, schema, scaling = _Graph(onnx), policy.schema, policy.scaling
    inputs = schema.lagged(schema.measured)

    def column(name: str, lag: int) -> str:
        place = inputs.index(f"{name}[t-{lag}]" if lag else name)
        return node("Gather", "measurements", node.constant([place], np.int64), axis=1)

    parts = []
    for lag in range(schema.lags + 1):
        for expression in schema.expressions:
            parts.append(expression.fold(lambda name, lag=lag: column(name, lag), node.constant, node.apply))  # type: ignore[misc]
        parts += [column(name, lag) for name in schema.action if lag]
    states = node("Div", node("Sub", node("Concat", *parts, axis=1), scaling.state_offset), scaling.state_scale)
    if policy.ignored:
        states = node("Where", node.constant(np.isin(range(policy.state_dim), policy.ignored), bool), 0, states)
    actions = node("Add", node("Mul", _family(node, policy, states), scaling.action_scale), scaling.action_offset)
    if policy.bounds is not None:
        actions = node.apply("clip", actions, *map(node.constant, policy.bounds))
    unsnapped = actions
    for edge, level in steps_of(policy.allowed_levels)[::-1]:
        actions = node("Where", node("LessOrEqual", unsnapped, edge), level, actions)
    helper, floats = onnx.helper, onnx.TensorProto.FLOAT
    graph = helper.make_graph(
        [*node.nodes, helper.make_node("Identity", [actions], ["actions"])],
        f"stitchrl_{policy.family}",
        [helper.make_tensor_value_info("measurements", floats, ["m", len(inputs)])],
        [helper.make_tensor_value_info("actions", floats, ["m", policy.action_dim])],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(graph, producer_name="stitchrl", opset_imports=opsets, ir_version=IR_VERSION)
    helper.set_model_props(model, {"measurements": json.dumps(inputs), "actions": json.dumps(schema.action)})
    write_whole(Path(path), model.SerializeToString())


def _family(node: _Graph, policy: Policy, states: str) -> str:
    own = policy.parameters | policy.constants
    if policy.family in ("linear", "affine"):
        return node("Add", node("MatMul", states, own["gain"].T), own.get("bias", 0))
    if policy.family == "mlp":
        hidden = node("Tanh", node("Add", node("MatMul", states, own["hidden_weights"]), own["hidden_bias"]))
        return node("Add", node("MatMul", hidden, own["output_weights"]), own["output_bias"])
    if policy.family == "rbf":
        # -‖x - c‖² without its ‖x‖², which the softmax cancels.
        centers, variance = own["centers"], own["width"] ** 2
        logits = node("Sub", node("MatMul", states, centers.T / variance), (centers**2).sum(axis=1) / (2 * variance))
        return node("MatMul", node("Softmax", logits, axis=1), own["weights"])
    raise InputError(f"only linear, affine, rbf and mlp policies can be exported, not {policy.family}")
