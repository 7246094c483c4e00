"""What a log's discrete actions mean for how it is read, and what the account says of them."""

from functools import reduce
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array, same_rows
from stitchrl.core.errors import ArgumentError
from stitchrl.data.batch import Batch
from stitchrl.data.cleaning.log import Log
from stitchrl.data.cleaning.roles import Term
from stitchrl.data.expression import Expression, Step
from stitchrl.data.levels import FEW_VALUES, discrete_flags, distinct
from stitchrl.data.names import listed
from stitchrl.data.transitions.pairing import episode_ends


def settled_flags(log: Log, discrete: Any) -> list[bool | None]:
    """For each action, whether it is discrete, where the user or the log's words say so.

    In a loop only they can, since a valve that was stepped between two positions still takes a PID.
    """
    actions, otherwise = log.terms["action"], False if log.terms["setpoint"] else None
    return [
        flag if flag is not None else (term.name in log.named_states or otherwise)
        for term, flag in zip(actions, discrete_flags(discrete, len(actions)), strict=True)
    ]


def open_loops(log: Log) -> None:
    """Recast a log with set points as one of plain transitions, since a PID cannot drive a discrete action."""
    terms = log.terms
    states, targets = terms["state"], terms["setpoint"]
    if len(states) != len(targets):
        raise ArgumentError(
            "setpoint",
            f"needs a column or a number for each state, but there are {len(states)} state(s) and {len(targets)} "
            "set point(s). Name other measured columns as the disturbance",
        )
    if not terms["cost"] + terms["reward"]:
        terms["cost"] = [_squared_error(targets, states)]
    outside = [term for term in targets if term.is_column] + terms["disturbance"]
    terms["disturbance"], terms["setpoint"] = list(dict.fromkeys(outside)), []
    added = [term for term in terms["disturbance"] if term not in states]
    if len(terms["next_state"]) == len(states):
        follows = same_rows(log.values("next_state")[:-1], log.values("state")[1:])
        follows &= ~episode_ends(log.marks)[:-1] & log.marks.complete[1:]
        for term in added:
            values = log.value(term)
            log.add(
                "next_state", f"next {term.name}", np.append(np.where(follows, values[1:], values[:-1]), values[-1])
            )
    log.notes.append(
        "A discrete action cannot take a PID, so the log is read as plain transitions"
        + (f", with {listed([term.name for term in added])} in the state" if added else "")
        + ". dataset.discrete=false asks for a PID."
    )


def _squared_error(targets: list[Term], states: list[Term]) -> Term:
    pairs = list(zip(targets, states, strict=True))
    squares = [
        (*target.expression.steps, *state.expression.steps, Step("apply", "-"), Step("apply", "square"))
        for target, state in pairs
    ]
    name = " + ".join(f"({target.name} - {own.name if own.is_column else f'({own.name})'})**2" for target, own in pairs)
    return Term(name, Expression(reduce(lambda total, square: (*total, *square, Step("apply", "+")), squares)))


def level_notes(batch: Batch, names: list[str]) -> list[str]:
    """What was assumed of each action with few values."""
    notes = []
    for name, column, levels in zip(names, batch.actions.T, batch.levels, strict=True):
        if levels is not None:
            notes.append(
                f"{name!r} is taken as discrete: a policy gives only {_shown(levels)}. "
                "dataset.discrete=false allows values in between."
            )
        elif (values := distinct(column, FEW_VALUES)) is not None and 1 < len(values) < len(column):
            notes.append(
                f"{name!r} was only logged at {_shown(values)}, and is taken as continuous. "
                "If it can take no other value, set dataset.discrete=true."
            )
    return notes


def _shown(values: Array) -> str:
    return ", ".join(f"{value:.6g}" for value in values)
