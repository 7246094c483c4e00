"""Runs any policy from compiled code, through the address of a C function.

A family's kernel is compiled to such a function, and a Python callable is wrapped as one, so compiled loops
know of no family and stay valid in numba's cache when one is added.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite import ir
from numba import cfunc, types
from numba.core.errors import NumbaError
from numba.extending import intrinsic

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.core.jit import compiled, inlined
from stitchrl.data.levels import Levels
from stitchrl.policies.snapping import steps_of

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.void(_DOUBLES, _DOUBLES, types.CPointer(types.int64), _DOUBLES, _DOUBLES, _DOUBLES)
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 6)
_FIRST_STEP = 4  # the row of `Program.action_frame` where the levels begin


class Compilable(Protocol):
    """What compiled code needs of a `Policy`."""

    state_dim: int
    action_dim: int
    units: int
    constants: dict[str, Array]
    scaling: Any
    bounds: Any
    ignored: tuple[int, ...]

    @property
    def allowed_levels(self) -> Levels: ...

    @property
    def kernel(self) -> Callable[..., None]: ...


class Program(NamedTuple):
    """A policy without its θ, as compiled code sees it. Its scratch space serves one thread at a time."""

    address: int
    sizes: Array
    constants: Array
    state_frame: Array  # rows: offset, scale, which is infinite for an ignored coordinate
    action_frame: Array  # rows: offset, scale, low, high, then an edge and a level for each of `steps_of`
    scaled_state: Array
    work: Array


@cache
def _compile_kernel(kernel: Callable[..., None]) -> Any:
    try:
        try:
            return cfunc(_SIGNATURE, cache=True, error_model="numpy")(kernel)
        except RuntimeError:  # defined at a prompt, or there is no folder to cache it in
            return cfunc(_SIGNATURE, error_model="numpy")(kernel)
    except (NumbaError, TypeError) as error:
        cause = " ".join(str(error).splitlines()[:3])[:300]
        raise InputError(
            f"{kernel.__qualname__} does not compile. It must be a staticmethod of six pointers, "
            f"in plain loops over numbers: {cause}"
        ) from None


def program_of(policy: Compilable) -> Program:
    unbounded = np.full(policy.action_dim, np.inf)
    state_frame = np.array(policy.scaling[:2])
    state_frame[1, list(policy.ignored)] = np.inf
    steps = steps_of(policy.allowed_levels).reshape(-1, policy.action_dim)
    return Program(
        _compile_kernel(policy.kernel).address,
        np.array([policy.state_dim, policy.action_dim, policy.units], np.int64),
        np.concatenate([np.empty(0), *(array.ravel() for array in policy.constants.values())]),
        state_frame,
        np.array([*policy.scaling[2:], *(policy.bounds or (-unbounded, unbounded)), *steps]),
        np.empty(policy.state_dim),
        np.empty(policy.units),
    )


class Callback:
    """A Python callable as a `Program`. Its exception cannot cross C, so `reraise` raises it afterwards."""

    def __init__(self, policy: Callable[[Array], Any], state_dim: int, action_dim: int) -> None:
        self._policy, self._state_dim, self._action_dim = policy, state_dim, action_dim
        self._error: BaseException | None = None
        self._function = _CALLBACK(self._act)
        self.program = Program(
            ctypes.cast(self._function, ctypes.c_void_p).value or 0,
            np.array([state_dim, action_dim, 0], np.int64),
            np.empty(0),
            np.repeat([[0.0], [1.0]], state_dim, axis=1),
            np.repeat([[0.0], [1.0], [-np.inf], [np.inf]], action_dim, axis=1),
            np.empty(state_dim),
            np.empty(0),
        )

    def _act(self, theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> None:
        u[0] = np.nan  # ends the evaluation unless it is replaced
        try:
            actions = call_plain(self._policy, np.array([x[: self._state_dim]]), self._action_dim)
            for i in range(self._action_dim):
                u[i] = actions[0, i]
        except BaseException as error:
            self._error = error

    def reraise(self) -> None:
        if self._error is not None:
            raise self._error


def call_plain(policy: Callable[[Array], Any], states: Array, action_dim: int) -> Array:
    """A callable's actions for `states`, checked for shape."""
    actions = np.asarray(policy(states), dtype=np.float64)
    if actions.size != len(states) * action_dim:
        raise InputError(
            f"the policy returned shape {actions.shape} for states of shape {states.shape}; "
            f"it must return ({len(states)}, {action_dim})"
        )
    return actions.reshape(len(states), action_dim)


@intrinsic
def _call(typing: Any, address: Any, theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        pointers = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(address, theta, constants, sizes, x, u, work), generate


@inlined
def act_once(program: Program, theta: Array, state: Array, action: Array) -> None:
    for j in range(len(state)):
        # Adding 0 turns -0 into 0, so that not even the sign of an ignored coordinate gets through.
        program.scaled_state[j] = (state[j] - program.state_frame[0, j]) / program.state_frame[1, j] + 0.0
    _call(program.address, theta, program.constants, program.sizes, program.scaled_state, action, program.work)
    for i in range(len(action)):
        value = program.action_frame[0, i] + program.action_frame[1, i] * action[i]
        # Comparisons, not min and max, so that NaN stays NaN.
        if value < program.action_frame[2, i]:
            value = program.action_frame[2, i]
        elif value > program.action_frame[3, i]:
            value = program.action_frame[3, i]
        for row in range(_FIRST_STEP, len(program.action_frame), 2):
            if value <= program.action_frame[row, i]:
                value = program.action_frame[row + 1, i]
                break
        action[i] = value


@compiled()
def act_on_rows(program: Program, thetas: Array, states: Array, actions: Array) -> None:
    for k in range(len(thetas)):
        for row in range(states.shape[1]):
            act_once(program, thetas[k], states[k, row], actions[k, row])


def act(policy: Compilable, thetas: Array, states: Array) -> Array:
    """Actions (k, m, dim u) of k parameter vectors, each on its own m states."""
    actions = np.empty((*states.shape[:2], policy.action_dim))
    act_on_rows(program_of(policy), np.array(thetas, order="C"), np.array(states, order="C"), actions)
    return actions
