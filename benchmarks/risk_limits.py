"""Whether a risk limit that `experiment=from_log` calls feasible holds on the true system."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config

from benchmarks.common import Row
from benchmarks.recipe import solve
from stitchrl import Batch
from stitchrl.core.arrays import Array

SEEDS, ROWS = 20, 40_000
TOLERANCE = 0.05  # of the limit
MOST_BREACHES = 2  # in SEEDS
FEWEST_FEASIBLE = 15  # every limit here can be met, so a recipe that seldom says so has failed too
MOST_SLACK = 0.3  # of the limit, on average: an idle policy has no risk, and is no answer
TRUE_RUNS = 100_000  # which put a variance within 1%, a fifth of the tolerance

Control = Callable[[Array], Array]


class Problem(NamedTuple):
    """The least mean cost takes more risk than `limit`, and holding back takes less."""

    name: str
    begin: Callable[[int, np.random.Generator], Array]
    step: Callable[[Array, Array, np.random.Generator], tuple[Array, Array]]  # gives the next states and the costs
    explored: tuple[float, float]  # the range of the logged actions
    steps: int  # of an episode
    limit: float  # on the variance of an episode's cost


def _throttle_begin(count: int, rng: np.random.Generator) -> Array:
    return rng.uniform(0.95, 1.05, (count, 1))


def _throttle_step(states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A constant u costs N((1 - u)², u²) in five steps. Under a variance limit α < 1 the best is u = √α."""
    throttle = actions[:, 0]
    return (1 + states) / 2, (1 - throttle) ** 2 / 5 + throttle * rng.normal(0, 5**-0.5, len(states))


def _cart_begin(count: int, rng: np.random.Generator) -> Array:
    return rng.uniform(-0.2, 0.2, (count, 2))


def _cart_step(states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A cart on a spring earns more the further out it is held, and is shaken more there too."""
    (position, speed), force = states.T, actions[:, 0]
    shake = 0.15 * position * rng.normal(size=len(states))
    after = np.column_stack([position + 0.4 * speed, 0.6 * speed + 0.4 * (force - position) + shake])
    return after, 1 - after[:, 0] + 0.5 * force**2


PROBLEMS = (
    Problem("throttle", _throttle_begin, _throttle_step, (-0.5, 1.5), 5, 0.25),  # unlimited, the best policy has 1
    Problem("cart", _cart_begin, _cart_step, (-0.5, 2.0), 20, 1.0),  # unlimited, the best affine policy has 2.5
)


def logged(problem: Problem, seed: int) -> Batch:
    """Whole episodes under random actions."""
    rng, records = np.random.default_rng(seed), []
    states = starts = problem.begin(ROWS // problem.steps, rng)
    for _ in range(problem.steps):
        actions = rng.uniform(*problem.explored, (len(states), 1))
        after, costs = problem.step(states, actions, rng)
        records.append((states, actions, costs[:, None], after))
        states = after
    return Batch(*(np.stack(column, axis=1).reshape(ROWS, -1) for column in zip(*records, strict=True)), starts=starts)


def true_returns(problem: Problem, policy: Control, runs: int = TRUE_RUNS) -> Array:
    """The undiscounted costs of episodes, with the same luck for every policy."""
    rng = np.random.default_rng([0, 1])  # no log's stream
    states, total = problem.begin(runs, rng), np.zeros(runs)
    for _ in range(problem.steps):
        states, costs = problem.step(states, policy(states), rng)
        total += costs
    return total


class Scored(NamedTuple):
    is_feasible: bool
    claimed: float  # each risk is a share of the limit
    true: float
    true_cost: float


def scored(problem: Problem, seed: int, *overrides: str) -> Scored:
    # The limit is on the cost of one episode, so the recipe must not pick another horizon or discount.
    frame = f"estimator.horizon={problem.steps}", "estimator.gamma=1"
    limit = "risk=variance", f"risk.alpha={problem.limit}"
    quick = "policy=affine", "recipe.restarts=1"
    policy, result, _ = solve(logged(problem, seed), f"seed={seed}", *frame, *limit, *quick, *overrides)
    returns = true_returns(problem, policy)
    claimed, true = result["risk"]["value"] / problem.limit, float(returns.var()) / problem.limit
    return Scored(bool(result["feasible"]), claimed, true, float(returns.mean()))


def rows_of(name: str, runs: list[Scored]) -> Iterator[Row]:
    feasible = [run for run in runs if run.is_feasible]
    yield Row(f"{name}: feasible, of {len(runs)} seeds", len(feasible), at_least=FEWEST_FEASIBLE)
    breaches = sum(not run.true <= 1 + TOLERANCE for run in feasible)
    yield Row(f"  of those, truly over the limit by more than {TOLERANCE:.0%}", breaches, at_most=MOST_BREACHES)
    if feasible:
        slack = 1 - np.mean([run.true for run in feasible])
        yield Row("  true risk below the limit, on average", 100 * slack, "%", at_most=100 * MOST_SLACK)
        yield Row("  the highest true risk / the limit", max(run.true for run in feasible), "x")
        yield Row("  true mean cost", np.mean([run.true_cost for run in feasible]))


def run() -> Iterator[Row]:
    for problem in PROBLEMS:
        with parallel_config("loky", inner_max_num_threads=1):
            runs = Parallel(-1)(delayed(scored)(problem, seed) for seed in range(SEEDS))
        yield from rows_of(problem.name, runs)
