"""How a state is made from a log's columns, and a cost from a state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, number, whole
from stitchrl.data.expression import Expression
from stitchrl.data.limits import MAX_LAGS
from stitchrl.data.names import match, unknown


@dataclass(frozen=True)
class Schema:
    """The full state is (x(t), x(t-1), u(t-1), …, x(t-lags), u(t-lags)).

    Each entry of `state` is one of the `measured` columns, or an expression over them.
    """

    measured: list[str]
    state: list[str]
    action: list[str]
    lags: int = 0
    setpoint: list[str | float] = field(default_factory=list)  # for each loop, a column or a number
    disturbance: list[str] = field(default_factory=list)  # columns that the action cannot affect

    def __post_init__(self) -> None:
        whole("lags", self.lags, 0, MAX_LAGS)
        for key in ("measured", "state", "action"):
            names = getattr(self, key)
            if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
                raise ArgumentError(key, "must be a list of names")
        if not isinstance(self.disturbance, list) or not all(isinstance(name, str) for name in self.disturbance):
            raise ArgumentError("disturbance", "must be a list of names")
        if not isinstance(self.setpoint, list) or len(self.setpoint) not in (0, len(self.state)):
            raise ArgumentError("setpoint", "must be a list with a column or a number for each state")
        for target in self.setpoint:
            if not isinstance(target, str):
                number("setpoint", target)
        _ = self.expressions

    @classmethod
    def numbered(cls, state_dim: int, action_dim: int) -> "Schema":
        states = [f"x{i}" for i in range(state_dim)]
        return cls(states, states, [f"u{i}" for i in range(action_dim)])

    @cached_property
    def expressions(self) -> list[Expression]:
        def resolve(name: str) -> str:
            if (found := match(name, self.measured)) is None:
                raise unknown(name, self.measured)
            return found

        return [Expression.column(s) if s in self.measured else Expression.parse(s, resolve) for s in self.state]

    @property
    def state_names(self) -> list[str]:
        return self.lagged(self.state)

    @property
    def inputs(self) -> list[str]:
        """What a controller reads each step: the raw states, the set points that are columns, the disturbances."""
        targets = [target for target in self.setpoint if isinstance(target, str)]
        return list(dict.fromkeys(self.measured + targets + self.disturbance))

    def lagged(self, names: list[str]) -> list[str]:
        return names + [f"{name}[t-{lag}]" for lag in range(1, self.lags + 1) for name in names + self.action]

    def present(self, columns: Mapping[str, Array]) -> Array:
        """x(t) for each row of the measured columns."""
        return np.column_stack([expression(columns.__getitem__) for expression in self.expressions])

    def full_states(self, present: Array, actions: Array, rows: Array) -> Array:
        """The full states at `rows` of a series, whose first row stands in for any before it."""
        earlier = [np.maximum(rows - lag, 0) for lag in range(1, self.lags + 1)]
        past = [part[before] for before in earlier for part in (present, actions)]
        now = present.take(rows, axis=0)
        return np.hstack([now, *past]) if past else now

    @property
    def carried(self) -> Array:
        """For each lagged coordinate of the next state, the coordinate of (x, u) that it copies."""
        width, state_dim = len(self.state), len(self.state_names)
        newest_first = np.r_[:width, state_dim : state_dim + len(self.action), width:state_dim]
        return newest_first[: state_dim - width]


class CostFormula(NamedTuple):
    """The cost as an expression. Its column j ≥ 0 is coordinate j of (x, u), and ~j is `extras[:, j]`."""

    expression: Expression
    extras: Array  # (n, k): the logged values of what is neither state nor action

    def __call__(self, points: Array, extras: Array) -> Any:
        return self.expression(lambda j: points[..., j] if j >= 0 else extras[..., ~j])
