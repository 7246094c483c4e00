"""Policies that copy the logged behaviour. Searches start from them, and one is the answer when none is better."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.policies import Policy

Family = Callable[[Generator], Policy]  # makes a fresh policy

CLONE_ROWS = 4_000  # enough for a few hundred parameters, and quick to fit
RICHER_HANDICAP = 1.1  # a richer family must miss by a tenth less to count as the truer clone


def starting_policy(families: Policy | Sequence[Family], number: int, rows: Batch, rng: Generator) -> Policy:
    """The user's own start if they gave one, or else a clone. Only the first restarts try the simpler families."""
    if isinstance(families, Policy):
        return families
    policy = families[min(number, len(families) - 1)](rng)
    chosen = rng.choice(len(rows), min(len(rows), CLONE_ROWS), replace=False)
    return policy.cloned(rows.states[chosen], rows.actions[chosen])


def clone_behaviour(families: Policy | Sequence[Family], rows: Batch, rngs: list[Generator]) -> list[Policy]:
    """One of each family, as far as there are restarts."""
    count = 1 if isinstance(families, Policy) else len(families)
    return [starting_policy(families, number, rows, rng) for number, rng in enumerate(rngs[:count])]


def truest(clones: list[Policy], held_out: Batch) -> Policy:
    errors = [misses(clone, held_out).mean() * RICHER_HANDICAP**number for number, clone in enumerate(clones)]
    return clones[int(np.argmin(errors))]


def misses(policy: Policy, rows: Batch) -> Array:
    stride = len(rows) // CLONE_ROWS + 1
    return np.abs(policy(rows.states[::stride]) - rows.actions[::stride])
