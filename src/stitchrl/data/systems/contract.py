"""Checks that a system has what its base class asks for, and says what is wrong."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stitchrl.core.errors import InputError

if TYPE_CHECKING:
    from stitchrl.data.systems.base import System

ROWS = 7  # unlike most dimensions, so that a transposed array shows
_NEEDED = {
    "low": "the lower corner of the box that batches cover: each state, then each action",
    "high": "the upper corner of that box",
    "x0": "the start states, of shape (starts, dim x)",
}


def check_system(system: "System") -> None:
    """It also turns `low`, `high` and `x0` into arrays."""
    name = type(system).__name__
    for attribute, meaning in _NEEDED.items():
        if getattr(system, attribute, None) is None:
            raise InputError(f"{name} needs the attribute {attribute}: {meaning}")
        if not isinstance(getattr(system, attribute), np.ndarray):
            setattr(system, attribute, np.array(getattr(system, attribute), float))

    def expect(what: str, value: Any, shape: tuple[int, ...], meaning: str) -> None:
        if np.shape(value) != shape:
            raise InputError(f"{name}: {what} must have shape {shape}, {meaning}, not {np.shape(value)}")

    actions = system.action_dim
    if system.low.ndim != 1 or len(system.low) <= actions:
        raise InputError(f"{name}: low must list each state and then the {actions} action(s), as action_dim says")
    expect("high", system.high, system.low.shape, "like low")
    points = np.linspace(system.low, system.high, ROWS + 2)[1:-1]
    states = system.observe(points[:, :-actions].copy())
    if system.x0.ndim != 2 or system.x0.shape[1] != states.shape[1]:
        raise InputError(f"{name}: x0 must have shape (starts, {states.shape[1]}), not {system.x0.shape}")
    if system.names:
        expect("names", system.names, (states.shape[1] + actions,), "with each state and then each action")
    noise = system.disturbances(ROWS, np.random.default_rng(0))
    expect("the first axis of the disturbances", np.empty(np.shape(noise)[:1]), (ROWS,), f"for {ROWS} draws")
    stepped = system.step(states, points[:, -actions:].copy(), noise)
    if not isinstance(stepped, tuple | list) or len(stepped) != 2:
        raise InputError(f"{name}: step must return two arrays, the next states and the costs")
    for_rows = f"for {ROWS} states and disturbances of shape {np.shape(noise)}"
    expect("the next states of step", stepped[0], states.shape, for_rows)
    expect("the costs of step", stepped[1], (ROWS,), for_rows)
    expect("the result of is_terminal", system.is_terminal(stepped[0]), (ROWS,), f"for {ROWS} states")
