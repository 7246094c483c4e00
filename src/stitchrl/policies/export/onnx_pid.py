"""A PID as an ONNX graph, whose memory is an input and an output. It mirrors `PIDController`."""

import numpy as np

from stitchrl.policies.export.onnx_graph import Graph
from stitchrl.policies.pid import PIDPolicy

# Each part has a column for each loop, and all are 0 at the start. To give the action that the plant really got,
# write it to `applied` and 1 to `is_applied`.
STATE_PARTS = (
    "is_applied",
    "applied",
    "has_action",
    "action",
    "unlimited",
    "is_started",
    "integral",
    "derivative",
    "watched",
)


def pid_graph(node: Graph, policy: PIDPolicy, measured: str) -> tuple[str, str]:
    """The actions and the next state. `measured` holds each loop's measurement."""
    schema, gains = policy.schema, policy.gains()
    old = dict(zip(STATE_PARTS, node.split("state", len(STATE_PARTS)), strict=True))
    low, high = map(node.constant, policy.bounds or (-np.inf, np.inf))

    def is_set(part: str) -> str:
        return node("Greater", old[part], 0.5)

    def column(name: str) -> str:
        return node.columns("measurements", [schema.inputs.index(name)])

    def is_all_finite(table: str) -> str:
        is_finite = node("Cast", node("Less", node("Abs", table), np.inf), to=node.onnx.TensorProto.FLOAT)
        return node("Greater", node("ReduceMin", is_finite, axes=[1]), 0.5)

    action = node("Where", is_set("has_action"), old["action"], policy.resting_action)
    is_other = node("And", is_set("is_applied"), node("Not", node("Equal", old["applied"], action)))
    integral = node("Add", old["integral"], node("Where", is_other, node("Sub", old["applied"], old["unlimited"]), 0))
    unlimited = node("Where", is_other, old["applied"], old["unlimited"])
    action = node("Where", is_other, node.apply("clip", old["applied"], low, high), action)
    zeros = node("Mul", old["is_started"], 0)
    ones, nought = node("Add", zeros, 1), node.columns(zeros, [0])
    held = old | {
        "is_applied": zeros,
        "has_action": ones,
        "action": action,
        "unlimited": unlimited,
        "integral": integral,
    }

    targets = (column(target) if isinstance(target, str) else node("Add", nought, target) for target in schema.setpoint)
    setpoints = node("Concat", *targets, axis=1)
    watched = node("Sub", node("Mul", setpoints, gains.derivative_weight), measured)
    kick = node("Mul", node("Sub", watched, old["watched"]), gains.kd)
    filtered = node("Div", node("Add", node("Mul", old["derivative"], gains.filter_time), kick), gains.filter_time + 1)
    derivative = node("Where", is_set("is_started"), filtered, 0)
    others = node(
        "Add", node("Mul", node("Sub", node("Mul", setpoints, gains.setpoint_weight), measured), gains.kp), derivative
    )
    for name, forward in zip(schema.disturbance, gains.feedforward.T, strict=True):
        others = node("Add", others, node("Mul", column(name), forward))
    before = node("Add", others, integral)
    room = node("Min", node("Sub", low, before), 0), node("Max", node("Sub", high, before), 0)
    change = node.apply("clip", node("Mul", node("Sub", setpoints, measured), gains.ki), *room)
    integral = node("Where", is_set("is_started"), node("Add", integral, change), node("Sub", action, others))
    unlimited = node("Add", others, integral)
    new = held | {"action": node.apply("clip", unlimited, low, high), "unlimited": unlimited, "integral": integral}
    new |= {"is_started": ones, "derivative": derivative, "watched": watched}

    is_good = node("And", is_all_finite("measurements"), is_all_finite(measured))
    following = {part: node("Where", is_good, new[part], held[part]) for part in STATE_PARTS}
    return following["action"], node("Concat", *following.values(), axis=1)
