"""Adapts a controller that reads measurements by name to what each estimator calls."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from stitchrl.api.arguments import adopted, is_auto
from stitchrl.core.arrays import Array, vector
from stitchrl.core.errors import ArgumentError
from stitchrl.data.schema import Schema
from stitchrl.estimators import MFMC, Counterfactual
from stitchrl.estimators.response.replay import Starter
from stitchrl.policies import PIDPolicy, Policy
from stitchrl.policies.base import checked_bounds
from stitchrl.policies.snapping import snapped


def _fresh_controllers(controller: Any) -> Callable[[], Callable[..., Any]]:
    if not callable(getattr(controller, "controller", None)):
        raise ArgumentError(
            "controller", "must be a Policy, or an object whose controller() returns a function of the measurements"
        )
    return controller.controller


def stitchable(controller: Any, estimator: MFMC, bounds: Any) -> Policy | Callable[[], Callable[[Array], Any]]:
    """The controller as stitching calls it: with a state, and not with measurements by name."""
    if isinstance(controller, Policy):
        return adopted(controller, estimator, controller.bounds if is_auto(bounds) else bounds)
    batch, fresh = estimator.batch, _fresh_controllers(controller)
    names = (batch.schema or Schema.numbered(batch.state_dim, batch.action_dim)).state
    low, high = (-np.inf, np.inf) if bounds is None or is_auto(bounds) else checked_bounds(bounds, batch.action_dim)

    def fresh_on_states() -> Callable[[Array], Any]:
        act = fresh()

        def on_state(state: Array) -> Array:
            action = act(dict(zip(names, state.tolist(), strict=False)))  # it keeps any lags itself
            action = np.clip(vector("the controller's action", action, batch.action_dim), low, high)
            return snapped(action, batch.levels)

        return on_state

    return fresh_on_states


def replayable(controller: Any, estimator: Counterfactual, bounds: Any) -> tuple[PIDPolicy | Starter, Any]:
    """The controller as a replay calls it, and the bounds on its actions."""
    batch, fresh, schema = estimator.batch, _fresh_controllers(controller), estimator.batch.schema
    assert schema is not None
    if is_auto(bounds):
        bounds = controller.bounds if isinstance(controller, Policy) else None
    bounds = None if bounds is None else checked_bounds(bounds, batch.action_dim)
    if isinstance(controller, Policy):
        controller.check_columns(batch)
    if isinstance(controller, PIDPolicy):
        estimator.check_fit(controller)
        return controller, bounds
    names = [*schema.state, *schema.setpoint, *schema.disturbance]

    def start(first_actions: Array) -> Callable[[Array, Array, Array], Any]:
        act = fresh()
        options = {"applied": first_actions.copy()} if "applied" in inspect.signature(act).parameters else {}

        def step(measured: Array, setpoints: Array, disturbances: Array) -> Any:
            values = zip(names, measured.tolist() + setpoints.tolist() + disturbances.tolist(), strict=True)
            action = act({name: value for name, value in values if isinstance(name, str)}, **options)
            options.clear()
            return action

        return step

    return start, bounds
