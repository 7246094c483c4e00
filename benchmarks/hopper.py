"""`fit` on Gymnasium's Hopper-v5, from the log of a middling controller with noise, beside a plain two-layer clone.

It runs only when named, since it needs `pip install 'gymnasium[mujoco]'`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import Row
from benchmarks.outside import ROWS, gymnasium_batch, gymnasium_return
from stitchrl import Batch, fit
from stitchrl.core.arrays import Array

Controller = Callable[[Array], Array]
NOISE = 0.2  # of an action's half range
MIDDLING = 1_200  # a third of an expert's return, as in D4RL's medium logs. Standing still earns 1,000
LOG_SEEDS = range(18, 30)  # the logs of lower seeds were in view while the recipe was built
FEATURES, DIRECTIONS, ELITE, PROBE, STEP, MOST_ROUNDS = 24, 8, 4, 0.03, 0.02, 150


def _hopper() -> Any:
    return gymnasium.make("Hopper-v5")


def middling_controller(seed: int) -> Controller:
    """Random search on a random tanh layer, stopped early. It is paid only for moving, or it would stand still."""
    env, rng, seen = _hopper(), np.random.default_rng([seed, 2]), []
    layer, bias = rng.normal(0, 0.4, (11, FEATURES)), rng.normal(0, 0.5, FEATURES)
    weights, centre, scale = np.zeros((11 + FEATURES, 3)), np.zeros(11), np.ones(11)

    def act(state: Array, weights: Array) -> Array:
        scaled = (state - centre) / scale
        return np.tanh(np.concatenate([scaled, np.tanh(scaled @ layer + bias)]) @ weights)

    def distance(weights: Array) -> float:
        state, total, is_over = env.reset(seed=int(rng.integers(2**31)))[0], 0.0, False
        while not is_over:
            seen.append(state)
            state, reward, *ends, _ = env.step(act(state, weights) + rng.normal(0, NOISE / 2, 3))
            total, is_over = total + reward - 0.9, any(ends)
        return total

    for _ in range(MOST_ROUNDS):
        directions = rng.normal(size=(DIRECTIONS, *weights.shape))
        scores = np.array([[distance(weights + sign * PROBE * one) for sign in (1, -1)] for one in directions])
        best = np.argsort(-scores.max(axis=1))[:ELITE]
        weights = weights + STEP / ELITE / scores[best].std() * np.tensordot(
            scores[best] @ [1, -1], directions[best], 1
        )
        centre, scale = np.mean(seen, axis=0), np.std(seen, axis=0)
        if gymnasium_return(env, lambda state, weights=weights: act(state, weights), 3) > MIDDLING:
            break
    return lambda state: act(state, weights)


def noisy(controller: Controller, seed: int) -> Controller:
    rng = np.random.default_rng([seed, 1])  # not the environment's own stream
    return lambda state: (controller(state) + rng.normal(0, NOISE, 3)).clip(-1, 1)


def plain_clone(batch: Batch) -> Controller:
    network = make_pipeline(StandardScaler(), MLPRegressor(hidden_layer_sizes=(64, 64), random_state=0))
    network.fit(batch.states, batch.actions)
    return lambda state: network.predict(state[None])[0].clip(-1, 1)


def run() -> Iterator[Row]:
    """A clone's return swings by a tenth or more with its log and its random start, so several logs are averaged."""
    controller, returns = middling_controller(0), []
    for seed in LOG_SEEDS:
        behaviour = noisy(controller, seed)
        batch = gymnasium_batch(_hopper(), behaviour, ROWS, seed)
        result = fit(batch)
        returns.append([gymnasium_return(_hopper(), act) for act in (behaviour, plain_clone(batch), result.policy)])
        _, cloned, ours = returns[-1]
        yield Row(f"log {seed}: return of ours ({result.policy.family}, {result.verdict}), beside {cloned:.0f}", ours)
    logged, cloned, ours = np.mean(returns, axis=0)
    yield Row("Hopper-v5: mean return as logged", logged)
    yield Row("  of scikit-learn's clone with two layers of 64 units", cloned)
    yield Row("  of our policy", ours, at_least=cloned)
