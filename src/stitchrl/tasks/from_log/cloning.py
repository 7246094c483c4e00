"""Policies that copy the logged behaviour. Searches start from them, and one is the answer when none is better."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array, some, spread
from stitchrl.data import Batch
from stitchrl.policies import Policy

Family = Callable[[Generator], Policy]  # makes a fresh policy

COMPARED_ROWS = 8_000  # on which clones are told apart
FINAL_GROWTH = 4  # times a family's usual rows for the clone that is handed over, to average noisy actions out
ROUGH_ROWS = 800  # for a clone that only starts a search, and is never the answer
FEEDBACK_SHARE = 0.03  # of an action's variance. Where no clone explains so much, the actions were random
EXACT_SCATTER = 0.005  # of an action's spread: a clone that is this close needs no larger one
FARTHEST = 10.0  # scatters. An action that never varied has none, and any change to it counts as this many
NEAR_TIE = 1.03  # times the misses: about what a large network's random start and batches add to them
CLEAR_ERRORS = 3.0  # standard errors; two would be too few, since rows that follow one another are alike


class Habit(NamedTuple):
    """What the logged controller usually did at a state, and how far it strayed from that."""

    clone: Policy
    scatter: Array  # of each action around the clone's, as a root mean square on held-out rows
    relative_scatter: Array  # the same as a share of its whole spread, for the actions that vary
    spare: Policy  # the clone to hand over, if nothing better is supported

    @property
    def is_feedback(self) -> bool:
        return bool((self.relative_scatter**2 < 1 - FEEDBACK_SHARE).any())

    @property
    def leaves_a_pattern(self) -> bool:
        """Whether a larger clone might do better."""
        return self.is_feedback and self.relative_scatter.max() > EXACT_SCATTER

    def departures(self, points: Array) -> Array:
        """How far each (x, u) of (…, dim) lies beyond one scatter from the habit, as a sum of squares. NaN gives 0."""
        is_step, squares = np.isfinite(points).all(axis=-1), np.zeros(points.shape[:-1])
        states, actions = np.hsplit(points[is_step], [self.clone.state_dim])
        gaps = np.abs(actions - self.clone(states)) / (self.scatter + 1e-300)
        squares[is_step] = (np.clip(gaps - 1, 0, FARTHEST) ** 2).sum(axis=1)
        return squares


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
    blind, states = copy.copy(policy), some(batch.states, policy.clone_rows)
    blind.restrict(policy.levels, [*policy.ignored, *constant])
    actions = policy(states)
    return blind if np.array_equal(blind(states), actions) else blind.cloned(states, actions)


def clone_behaviour(families: Policy | Sequence[Family], rows: Batch, held_out: Batch, rng: Generator) -> list[Policy]:
    """The user's own start if they gave one. Or else a clone of each family, as long as a larger one may help."""
    if isinstance(families, Policy):
        return [_blind_to_constants(on_logged_levels(families, rows), rows)]
    clones: list[Policy] = []
    for family in families:
        # A line alone cannot tell random actions from a curve that is symmetric.
        if len(clones) > 1 and not habit_of(clones, held_out).leaves_a_pattern:
            break
        fresh = family(rng)
        clones.append(_fitted(fresh, rows, fresh.clone_rows, rng))
    return clones


def rough_clone(fresh: Policy, rows: Batch, rng: Generator) -> Policy:
    return _fitted(fresh, rows, ROUGH_ROWS, rng)


def final_clone(clone: Policy, log: Batch, rng: Generator) -> Policy:
    """The clone to hand over when nothing better is supported. Its size is settled, so it may learn from all rows."""
    return _fitted(clone, log, FINAL_GROWTH * clone.clone_rows, rng)


def _fitted(policy: Policy, rows: Batch, most: int, rng: Generator) -> Policy:
    chosen = rng.choice(len(rows), min(len(rows), most), replace=False)
    return policy.cloned(rows.states[chosen], rows.actions[chosen])


def habit_of(clones: list[Policy], held_out: Batch) -> Habit:
    clone = _truest(clones, held_out)
    scatter = np.sqrt((misses(clone, held_out) ** 2).mean(axis=0))
    varies = np.ptp(held_out.actions, axis=0) > 0
    return Habit(clone, scatter, (scatter / spread(held_out.actions))[varies], _spare(clone, clones, held_out))


def _spare(truest: Policy, clones: list[Policy], held_out: Batch) -> Policy:
    """The largest network takes a smaller one's place in a near tie.

    Without the logged noise a clone meets states beyond the log, where a small network's tanh units flatten out.
    """
    own, largest = ((misses(clone, held_out) / spread(held_out.actions)).mean() for clone in (truest, clones[-1]))
    return clones[-1] if truest is not clones[0] and largest < NEAR_TIE * own else truest


def _truest(clones: list[Policy], held_out: Batch) -> Policy:
    """A richer family wins if it misses less beyond chance. Row by row, since noise in the actions hides it in sums.

    Absolute misses favour the median, which is what the controller meant even where a bound clipped its noise.
    """
    best, scale = clones[0], spread(held_out.actions)
    for richer in clones[1:]:
        before, after = ((misses(clone, held_out) / scale).sum(axis=1) for clone in (best, richer))
        gains = before - after
        if gains.mean() > CLEAR_ERRORS * gains.std() / np.sqrt(len(gains)):
            best = richer
    return best


def misses(policy: Policy, rows: Batch) -> Array:
    stride = len(rows) // COMPARED_ROWS + 1
    return np.abs(policy(rows.states[::stride]) - rows.actions[::stride])
