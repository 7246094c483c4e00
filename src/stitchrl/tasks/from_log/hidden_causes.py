"""Signs that the logged actions answered something that the log lacks.

Such a cause also moves the state, and its effect then passes as the action's, often with the wrong sign.
No backtest can show this, since held-out rows share the fault.
"""

import numpy as np

from stitchrl.core.arrays import Array, some, spread
from stitchrl.data import Batch
from stitchrl.policies import Policy
from stitchrl.tasks.from_log.cloning import Habit
from stitchrl.tasks.verdict import Check, Grade, doubt, fault

MOST_ROWS = 20_000  # which put a correlation within 0.01
FEWEST_MOVES = 30  # of an action, for a correlation at all
DRIFT = 0.4  # the correlation from move to move of what the state leaves unexplained; a test signal gives 0
FAINT_DRIFT = 0.12  # the same beside a clone, which leaves no curve to pass for one. Dither gave under 0.04
SLOW = 0.05  # the same correlation, from which an action goes with the state that it has caused
PAST_STEPS = 3  # enough to foretell a smooth test signal
BEYOND_CHANCE = 4  # by chance, rows × the share explained is about the number of states
ROUNDING = 1e-6  # of a column's spread, below which a direction is only rounding
IDLE = 0.03  # of what pulls the state back; on the tuning families, 54 of 55 unconfounded controllers supply more
ROOM_FOR_A_CAUSE = 0.55  # a backtest's error, from which much of what moves the state is not in the log
SMALL_SAVING = 0.3  # the false gains that a hidden cause gave under feedback, with no other sign, were all smaller
UNEXPLAINED = 0.05  # of an action's spread. Clones of fixed laws missed under 0.03, and a cause left over 0.5
OPPOSITE = -0.5  # the correlation between the new and the logged feedback

_DRIFTING = "The logged action drifts in a way that the state does not explain."
_IDLE = "The logged controller reacts to the state, yet seems to do nothing to steady it."
_SMALL = "The saving is small, and much of what moves the state is not in this log of a running controller."
_SMALL_BESIDE = "The saving is small enough to have no other ground."
_REVERSED = "The new controller pushes in the opposite direction to the logged one."
_MEND = (
    "If the action answered something that is not in the log, such as a load, its effect has been misjudged. "
    "Add that column, or log with random steps in the action."
)


def check_hidden_causes(
    batch: Batch, policy: Policy | None, backtest_error: float = 0.0, saving: float = 1.0
) -> list[Check]:
    """One sign is a doubt, and more are a fault. `policy` is None for a controller with a memory of its own.

    `saving` is the share of the logged cost, above that of the cheapest steps, which the policy seems to save.
    """
    has_room = backtest_error > ROOM_FOR_A_CAUSE
    of_moves, of_rows = _persistence(batch)
    signs = [_DRIFTING] * (of_moves > DRIFT)  # a random step that is held is a good test signal
    if (feedback := _logged_feedback(batch, is_slow=of_rows > SLOW)) is not None:
        signs += [_IDLE] * (_steadying_share(batch, feedback) < IDLE)
        signs += [_REVERSED] * (policy is not None and _is_reversed(batch, feedback, policy))
        if saving < SMALL_SAVING and (signs or has_room):
            signs.append(_SMALL_BESIDE if signs else _SMALL)
    grade = fault if len(signs) > 1 or (has_room and _DRIFTING in signs) else doubt
    return [grade(" ".join([*signs, _MEND]))] if signs else []


def check_faint_drift(batch: Batch, clone: Policy) -> list[Check]:
    """A cause with a short memory drifts too little for `check_hidden_causes`, and can mislead as much."""
    least = max(FAINT_DRIFT, BEYOND_CHANCE / np.sqrt(max(np.diff(batch.actions, axis=0).any(axis=1).sum(), 1)))
    is_faint = least < _persistence(batch)[0] <= DRIFT and _persistence(batch, clone)[0] > least
    return [doubt(f"{_DRIFTING} {_MEND}")] * bool(is_faint)


def refuse_hidden_causes(batch: Batch, habit: Habit, backtest_error: float = 0.0) -> list[Check]:
    """The fault, if any, that rules out a search.

    There is none where the state alone gives the actions, without lags, which would carry a cause in. What a search
    finds on such a log is still checked, since it rests wholly on the little that the habit misses.
    """
    if batch.measured_dim == batch.state_dim and (habit.relative_scatter < UNEXPLAINED).all():
        return []
    return [check for check in check_hidden_causes(batch, None, backtest_error) if check.grade == Grade.FAULT]


def clone_warning(habit: Habit) -> str:
    """To follow a sentence that hands a clone over. No check can tell noise from the answer to a brief cause."""
    if (share := min(habit.relative_scatter.max(initial=0.0), 1.0)) < UNEXPLAINED:
        return ""
    return (
        f" It leaves out what it cannot foretell of an action, which is about {share:.0%} of that action's spread. If "
        "that was not noise, but the answer to something that the log lacks, the clone can be far worse than the log."
    )


def has_memory(batch: Batch, clone: Policy) -> bool:
    """Whether what the clone misses of the actions lasts from row to row, as noise would not."""
    return _persistence(batch, clone)[1] > DRIFT


def _persistence(batch: Batch, clone: Policy | None = None) -> tuple[float, float]:
    """The highest correlation, from one row to the next, of the part of an action that the state does not explain.

    The first figure counts only the rows where the action moves, and the second counts all. Without a `clone`, a line
    does the explaining.
    """
    if not len(rows := some(np.flatnonzero(batch.continues), MOST_ROWS)):
        return 0.0, 0.0
    states = (batch.states[rows] - batch.states[rows].mean(axis=0)) / spread(batch.states)
    gains = np.linalg.lstsq(states, batch.actions[rows], ROUNDING)[0] / spread(batch.states)[:, None]
    explained = clone or (lambda states: states @ gains)
    now, then = (batch.actions[at] - explained(batch.states[at]) for at in (rows, rows + 1))

    def highest(counted: Array) -> float:
        correlations = [0.0]
        for action in np.flatnonzero(counted.sum(axis=0) >= FEWEST_MOVES):
            first, second = (misses[counted[:, action], action] - misses[:, action].mean() for misses in (now, then))
            correlations.append(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))
        return float(max(correlations))

    return highest(batch.actions[rows] != batch.actions[rows + 1]), highest(np.ones(now.shape, bool))


def _steadying_share(batch: Batch, feedback: Array) -> float:
    """The logged feedback's part in pulling the state back, by the traces of a linear fit.

    An action that cancels a hidden load looks powerless, and then so does the feedback.
    """
    rows, measured = some(np.arange(len(batch)), MOST_ROWS), batch.measured_dim
    points, changes = batch.points(rows), (batch.next_states[rows] - batch.states[rows])[:, :measured]
    scale = spread(points)
    effects = np.linalg.lstsq((points - points.mean(axis=0)) / scale, changes, ROUNDING)[0] / scale[:, None]
    by_feedback, by_itself = -np.trace(feedback @ effects[batch.state_dim :]), -np.trace(effects[:measured])
    return float(by_feedback / (abs(by_feedback + by_itself) + 1e-300))


def _is_reversed(batch: Batch, feedback: Array, policy: Policy) -> bool:
    """Whoever ran the plant probably knew which way the action works."""
    states = some(batch.states, MOST_ROWS)
    both = states[:, : batch.measured_dim] @ feedback, policy(states)
    logged, new = ((actions - actions.mean(axis=0)) / spread(batch.actions) for actions in both)
    return bool((logged * new).sum() < OPPOSITE * np.linalg.norm(logged) * np.linalg.norm(new))


def _logged_feedback(batch: Batch, is_slow: bool) -> Array | None:
    """How the actions answered news of the state: (measured, dim u), or None if they did not.

    What the past foretells of a slow action is taken out, since a test signal goes with the state only by causing it.
    """
    past = PAST_STEPS if is_slow and (batch.steps_left > PAST_STEPS).mean() > 0.5 else 0
    rows, measured = some(np.flatnonzero(batch.steps_left > past), MOST_ROWS) + past, batch.measured_dim
    points = [np.hstack([batch.states[rows - lag, :measured], batch.actions[rows - lag]]) for lag in range(past + 1)]
    scale = spread(points[0])
    now, *earlier = ((point - point.mean(axis=0)) / scale for point in points)
    if earlier:
        known = np.hstack(earlier)
        now = now - known @ np.linalg.lstsq(known, now, ROUNDING)[0]
    news, actions = np.hsplit(now, [measured])
    gains = np.linalg.lstsq(news, actions, ROUNDING)[0]
    explained = ((news @ gains) ** 2).sum() / ((actions**2).sum() + 1e-300)
    if len(rows) * explained < BEYOND_CHANCE * (measured + 2):
        return None
    return gains * scale[measured:] / scale[:measured, None]
