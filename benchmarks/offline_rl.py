"""Deep and tree-based offline RL on pendulum-random. Opt-in: pip install d3rlpy, then make bench ARGS=offline_rl."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import d3rlpy
import numpy as np
import torch
from scipy.stats import spearmanr
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.common import PENDULUM_RANDOM, Row, public_log
from benchmarks.estimates import GAMMA, varied_policies
from benchmarks.recipe import pendulum_scorer, solve
from stitchrl import Batch, read_batch

GOAL, ROUND, MOST_ROUNDS = 150, 1_000, 20
FQE_STEPS = 10_000


def scalers() -> dict[str, Any]:
    scaling = d3rlpy.preprocessing
    return {"observation_scaler": scaling.StandardObservationScaler(), "action_scaler": scaling.MinMaxActionScaler()}


def train(learner: Any, dataset: Any, steps: int) -> float:
    """CPU seconds."""
    start, silent = time.process_time(), d3rlpy.logging.NoopAdapterFactory()
    with redirect_stdout(StringIO()):
        learner.fit(dataset, steps, steps, logger_adapter=silent, show_progress=False)
    return time.process_time() - start


def race(config: Any, dataset: Any) -> tuple[float, float]:
    """The best return and the CPU seconds up to it, stopping at the goal. The simulator picks, to its favour."""
    learner, seconds, best = config(**scalers()).create(), 0.0, (np.inf, 0.0)
    for _ in range(MOST_ROUNDS):
        seconds += train(learner, dataset, ROUND)
        best = min(best, (pendulum_scorer().evaluate(learner.predict).mean, seconds))
        if best[0] <= GOAL:
            break
    return -best[0], best[1]


def fitted_q(batch: Batch) -> Callable[[np.ndarray], np.ndarray]:
    torques, targets = np.linspace(-2, 2, 5), batch.costs

    def values(states: np.ndarray) -> np.ndarray:
        return np.array([trees.predict(np.column_stack([states, np.full(len(states), u)])) for u in torques])

    for _ in range(50):
        trees = ExtraTreesRegressor(10, min_samples_leaf=2, random_state=0).fit(batch.points(), targets)
        targets = batch.costs + 0.98 * values(batch.next_states).min(axis=0)
    return lambda states: torques[values(states).argmin(axis=0)]


def fqe(dataset: Any, policy: Any, starts: np.ndarray) -> float:
    """FQE asks its algorithm only for actions, so the policy stands in for a behaviour-cloning one."""
    host = d3rlpy.algos.BCConfig().create()
    host.build_with_dataset(dataset)
    host.impl.predict_best_action = lambda states: torch.tensor(policy(states.numpy()), dtype=torch.float32)
    config = d3rlpy.ope.FQEConfig(gamma=GAMMA, learning_rate=1e-3, target_update_interval=50)
    critic = d3rlpy.ope.FQE(host, config)
    train(critic, dataset, FQE_STEPS)
    return -float(critic.predict_value(starts, policy(starts)).mean())


def run() -> Iterator[Row]:
    if not (path := public_log(PENDULUM_RANDOM)):
        return
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    d3rlpy.seed(0)
    with path.open("rb") as file, redirect_stdout(StringIO()):
        dataset = d3rlpy.dataset.ReplayBuffer(d3rlpy.dataset.InfiniteBuffer(), episodes=d3rlpy.dataset.load_v1(file))
    batch, times = read_batch(path), {}
    for name, config in (("TD3", d3rlpy.algos.TD3Config), ("IQL", d3rlpy.algos.IQLConfig)):
        earned, times[name] = race(config, dataset)
        yield Row(f"d3rlpy {name}, in {times[name]:.0f} CPU seconds: return", earned)
    start = time.process_time()
    greedy = fitted_q(batch)
    seconds = time.process_time() - start
    yield Row(f"fitted Q iteration, in {seconds:.0f} CPU seconds: return", -pendulum_scorer().evaluate(greedy).mean)
    runs = [solve(batch, f"seed={seed}") for seed in range(5)]
    seconds = float(np.median([found.cpu_seconds for found in runs]))
    earned = -float(np.median([pendulum_scorer().evaluate(found.policy).mean for found in runs]))
    yield Row(f"stitchrl, in {seconds:.0f} CPU seconds: return (medians of 5 seeds)", earned, at_least=-GOAL)
    yield Row("CPU time, TD3 / stitchrl", times["TD3"] / seconds, "x", at_least=3)
    policies, starts, truth = varied_policies(batch)
    estimates = np.array([fqe(dataset, policy, starts) for policy in policies])
    yield Row("d3rlpy FQE on 20 policies: mean error", 100 * np.abs(estimates / truth - 1).mean(), "%")
    yield Row("d3rlpy FQE on 20 policies: rank correlation", spearmanr(estimates, truth)[0])
