"""Policies that copy the logged behaviour. Searches start from them, and one is the answer when none is better."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array, some, spread
from stitchrl.data import Batch
from stitchrl.policies import Policy

Family = Callable[[Generator], Policy]  # makes a fresh policy

CLONE_ROWS = 4_000  # enough for a few hundred parameters, and quick to fit
FINAL_ROWS = 16_000  # which average the noise out of noisy actions, in a few seconds
START_ROWS = 800  # for a clone that only starts a search, and is never the answer
CLEAR_ERRORS = 3.0  # standard errors; two would be too few, since rows that follow one another are alike


def on_logged_levels(policy: Policy, batch: Batch) -> Policy:
    """A copy that gives a discrete action only its logged values, since the log knows nothing of the others."""
    policy = copy.copy(policy)
    policy.restrict(policy.levels or batch.levels, policy.ignored)
    return policy


def _blind_to_constants(policy: Policy, batch: Batch) -> Policy:
    """The user's policy, with each column that never varies fixed at its logged value."""
    constant = np.setdiff1d(np.flatnonzero(batch.constant_states), policy.ignored)
    if not len(constant):
        return policy
    blind, states = copy.copy(policy), some(batch.states, CLONE_ROWS)
    blind.restrict(policy.levels, [*policy.ignored, *constant])
    actions = policy(states)
    return blind if np.array_equal(blind(states), actions) else blind.cloned(states, actions)


def starting_policy(families: Policy | Sequence[Family], number: int, rows: Batch, rng: Generator) -> Policy:
    """The user's own start if they gave one, or else a clone. Only the first restarts try the simpler families."""
    if isinstance(families, Policy):
        return _blind_to_constants(on_logged_levels(families, rows), rows)
    policy = families[min(number, len(families) - 1)](rng)
    chosen = rng.choice(len(rows), min(len(rows), CLONE_ROWS if number < len(families) else START_ROWS), replace=False)
    return policy.cloned(rows.states[chosen], rows.actions[chosen])


def clone_behaviour(families: Policy | Sequence[Family], rows: Batch, rngs: list[Generator]) -> list[Policy]:
    """One of each family, as far as there are restarts."""
    count = 1 if isinstance(families, Policy) else len(families)
    return [starting_policy(families, number, rows, rng) for number, rng in enumerate(rngs[:count])]


def final_clone(clones: list[Policy], rows: Batch, held_out: Batch) -> Policy:
    """The clone to hand over when nothing better is supported. It is worth more rows than a search's start."""
    states, actions = (some(columns, FINAL_ROWS) for columns in (rows.states, rows.actions))
    return truest([clone.cloned(states, actions) for clone in clones] if len(rows) > CLONE_ROWS else clones, held_out)


def truest(clones: list[Policy], held_out: Batch) -> Policy:
    """A richer family wins if it misses less beyond chance. Row by row, since noise in the actions hides it in sums."""
    best, scale = clones[0], spread(held_out.actions)
    for richer in clones[1:]:
        before, after = (((misses(clone, held_out) / scale) ** 2).sum(axis=1) for clone in (best, richer))
        gains = before - after
        if gains.mean() > CLEAR_ERRORS * gains.std() / np.sqrt(len(gains)):
            best = richer
    return best


def misses(policy: Policy, rows: Batch) -> Array:
    stride = len(rows) // CLONE_ROWS + 1
    return np.abs(policy(rows.states[::stride]) - rows.actions[::stride])
