"""Signs that the logged actions answered something that the log lacks.

Such a cause also moves the state, and its effect then passes as the action's, often with the wrong sign.
No backtest can show this, since held-out rows share the fault.
"""

import numpy as np

from stitchrl.core.arrays import some, spread
from stitchrl.data import Batch
from stitchrl.policies import AffinePolicy, Policy
from stitchrl.tasks.verdict import Check, doubt, fault

MOST_ROWS = 20_000  # which put a correlation within 0.01
FEWEST_MOVES = 30  # of an action, for a correlation at all
DRIFT = 0.4  # the correlation from move to move of what the state leaves unexplained; a test signal gives 0
LEAST_FEEDBACK = 0.025  # of the actions' variance, which the state must explain; under random actions it is less
OPPOSITE = -0.5  # the correlation between the new and the logged feedback

_DRIFTING = "The logged action drifts in a way that the state does not explain."
_REVERSED = "The new controller pushes in the opposite direction to the logged one."
_MEND = (
    "If the action answered something that is not in the log, such as a load, its effect has been misjudged. "
    "Add that column, or log with random steps in the action."
)


def check_hidden_causes(batch: Batch, policy: Policy | None) -> list[Check]:
    """Either sign is a doubt, and both are a fault. `policy` is None for a controller with a memory of its own."""
    rows = some(np.arange(len(batch)), MOST_ROWS)
    clone = AffinePolicy.for_batch(batch, np.random.default_rng(0), normalize=True)
    clone.restrict(None, clone.ignored)  # the trend of a relay's switching, and not its steps
    clone = clone.cloned(batch.states[rows], batch.actions[rows])
    signs = [_DRIFTING] * _is_drifting(batch, clone)
    signs += [_REVERSED] * (policy is not None and _is_reversed(batch, clone, policy))
    grade = fault if len(signs) > 1 else doubt
    return [grade(" ".join([*signs, _MEND]))] if signs else []


def _is_drifting(batch: Batch, clone: Policy) -> bool:
    """Only rows at which the action moves count, since a random step that is held is a good test signal."""
    if not len(rows := some(np.flatnonzero(batch.continues), MOST_ROWS)):
        return False
    now, then = (batch.actions[at] - clone(batch.states[at]) for at in (rows, rows + 1))
    for action, moves in enumerate((batch.actions[rows] != batch.actions[rows + 1]).T):
        if np.count_nonzero(moves) >= FEWEST_MOVES:
            first, second = (misses[moves, action] - misses[:, action].mean() for misses in (now, then))
            if first @ second > DRIFT * np.linalg.norm(first) * np.linalg.norm(second):
                return True
    return False


def _is_reversed(batch: Batch, clone: Policy, policy: Policy) -> bool:
    """Whoever ran the plant probably knew which way the action works."""
    states, scale = some(batch.states, MOST_ROWS), spread(batch.actions)
    logged, new = ((actions - actions.mean(axis=0)) / scale for actions in (clone(states), policy(states)))
    has_feedback = (logged**2).mean() >= LEAST_FEEDBACK
    return bool(has_feedback and (logged * new).sum() < OPPOSITE * np.linalg.norm(logged) * np.linalg.norm(new))
