"""Rounds a discrete action to the nearest of its levels. Halfway between two, it takes the lower."""

from typing import Any

import numpy as np

from stitchrl.core.arrays import Array, finite, frozen
from stitchrl.core.errors import ArgumentError
from stitchrl.data.levels import Levels

BOUND_ROUNDING = 1e-7  # a level that was logged as a float32 still lies within a bound that was typed


def checked_levels(levels: Any, action_dim: int) -> Levels | None:
    """Sorted levels for each action, or None if no action has any."""
    if levels is None:
        return None
    wanted = f"must have a list of values, or None, for each of the {action_dim} action(s), as in [[0, 1]]"
    if not isinstance(levels, list | tuple | np.ndarray) or len(levels) != action_dim:
        raise ArgumentError("levels", wanted)
    arrays = [None if values is None else finite("levels", values) for values in levels]
    if any(values is not None and (values.ndim != 1 or not values.size) for values in arrays):
        raise ArgumentError("levels", wanted)
    if all(values is None for values in arrays):
        return None
    return [None if values is None else frozen(np.unique(values)) for values in arrays]


def within(levels: Levels, bounds: tuple[Array, Array] | None) -> Levels:
    if bounds is None:
        return levels
    return [
        None if values is None else _between(values, low, high)
        for values, low, high in zip(levels, *bounds, strict=True)
    ]


def _between(values: Array, low: float, high: float) -> Array:
    slack = BOUND_ROUNDING * np.abs(values)
    if not len(kept := values[(low - slack <= values) & (values <= high + slack)]):
        shown = ", ".join(f"{value:g}" for value in values)
        raise ArgumentError(
            "bounds",
            f"[{low:g}, {high:g}] hold none of a discrete action's values: {shown}. "
            "Widen them, or set dataset.discrete to false",
        )
    return kept


def steps_of(levels: Levels) -> Array:
    """(steps, 2, dim u): an action becomes the level [k, 1] of the first step whose edge [k, 0] it does not exceed.

    NaN, which compares with nothing, fills the place of the steps that an action lacks.
    """
    count = max((len(values) for values in levels if values is not None), default=0)
    steps = np.full((count, 2, len(levels)), np.nan)
    for i, values in enumerate(levels):
        if values is not None:
            steps[: len(values), 0, i] = np.append((values[:-1] + values[1:]) / 2, np.inf)
            steps[: len(values), 1, i] = values
    return steps


def snapped(actions: Array, levels: Levels) -> Array:
    result = actions
    for edge, level in steps_of(levels)[::-1]:
        result = np.where(actions <= edge, level, result)
    return result
