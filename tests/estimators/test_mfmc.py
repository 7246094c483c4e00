import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stitchrl import MFMC, Batch, InputError, LinearPolicy, MLPPolicy, RBFPolicy
from tests.oracle import scan


def tiny(**changes):
    arrays = {"states": [0, 1, 2, 0], "actions": [0, 0, 0, 0], "costs": [1, 2, 4, 8], "next_states": [1, 2, 0, 2]}
    return Batch(**arrays | changes)


def random_batch(rng, n, state_dim, action_dim, kind="spread"):
    def draw(width):
        values = rng.normal(size=(n, width))
        return np.round(values * 2) / 10 if kind == "tied" else values

    states, actions = draw(state_dim), draw(action_dim)
    if kind == "duplicated":
        picks = rng.integers(0, max(1, n // 20), n)
        states, actions = states[picks], actions[picks]
    return Batch(states, actions, rng.normal(size=n), draw(state_dim), rng.random(n) < 0.03)


def test_a_case_worked_by_hand():
    estimate = MFMC(tiny(), x0=[0.0], gamma=0.5, horizon=2, trajectories=2).evaluate(LinearPolicy([[0.0]]))
    assert estimate.indices.tolist() == [[0, 1], [3, 2]]
    assert estimate.returns.tolist() == [2.0, 10.0]
    assert (estimate.mean, estimate.variance, estimate.standard_error) == (6.0, 32.0, 4.0)


def test_a_terminal_ends_its_trajectory():
    mfmc = MFMC(tiny(terminals=[1, 0, 0, 0]), x0=[0.0], gamma=1, horizon=2, trajectories=2)
    estimate = mfmc.evaluate(LinearPolicy([[0.0]]))
    assert estimate.indices.tolist() == [[0, -1], [3, 2]]
    assert estimate.returns.tolist() == [1.0, 12.0]


@pytest.mark.parametrize("kind", ["spread", "tied", "duplicated"])
@pytest.mark.parametrize("norm", ["l1", "euclidean"])
def test_the_index_picks_the_rows_of_a_scan(kind, norm):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        n = int(rng.choice([1, 15, 16, 17, 120, 257, 900, 5000]))
        state_dim, action_dim = int(rng.choice([1, 2, 3, 9])), int(rng.integers(1, 3))
        batch = random_batch(rng, n, state_dim, action_dim, kind)
        horizon = min(n, int(rng.integers(1, 30)))
        starts = batch.states[rng.integers(0, n, min(n // horizon, 8))]  # small batches are used up whole
        scale = rng.uniform(0.2, 3, state_dim + action_dim) if seed % 2 else np.ones(state_dim + action_dim)
        mfmc = MFMC(batch, starts, 0.9, horizon, len(starts), scale=scale, norm=norm)
        for _ in range(2):  # the second shows that the first left no row marked
            policy = LinearPolicy(rng.integers(-2, 3, (action_dim, state_dim)) / 2)
            rows, returns = scan(batch, policy, starts, 0.9, horizon, scale, norm)
            estimate = mfmc.evaluate(policy)
            np.testing.assert_array_equal(estimate.indices, rows)
            np.testing.assert_allclose(estimate.returns, returns, atol=1e-12)


def test_std_scaling_and_weights():
    batch = random_batch(np.random.default_rng(0), 500, 2, 1)
    policy, weights = LinearPolicy([[0.3, -1]]), np.array([2.0, 0.5, 1.0])
    scale = np.hstack([batch.states, batch.actions]).std(axis=0) / weights
    mfmc = MFMC(batch, batch.states[:4], 0.9, 10, 4, scale="std", weights=weights)
    np.testing.assert_array_equal(mfmc.evaluate(policy).indices, scan(batch, policy, mfmc.x0, 0.9, 10, scale)[0])


@pytest.mark.parametrize("family", [LinearPolicy, MLPPolicy, RBFPolicy])
def test_a_python_callable_gives_what_the_compiled_family_gives(family):
    rng = np.random.default_rng(1)
    batch = random_batch(rng, 400, 3, 2)
    policy = family.for_batch(batch, rng, normalize=True, bounds=(-1, 1))
    policy = policy.with_theta(rng.normal(size=policy.theta.size))
    mfmc = MFMC(batch, horizon=10, trajectories=4)
    np.testing.assert_array_equal(mfmc.evaluate(policy).indices, mfmc.evaluate(lambda x: policy(x)).indices)


def test_a_callables_exception_arrives_and_leaves_the_estimator_usable():
    mfmc, calls = MFMC(tiny(), x0=[0.0], horizon=2, trajectories=2), iter([0.0, 0.0])
    with pytest.raises(StopIteration):
        mfmc.evaluate(lambda x: [[next(calls)]])
    assert mfmc.evaluate(lambda x: 0 * x).indices.tolist() == [[0, 1], [3, 2]]


def test_threads_may_share_an_estimator():
    rng = np.random.default_rng(2)
    mfmc = MFMC(random_batch(rng, 20_000, 2, 1), horizon=100, trajectories=30)
    policies = [LinearPolicy(rng.normal(size=(1, 2))) for _ in range(40)]
    alone = [mfmc.evaluate(policy).mean for policy in policies]
    with ThreadPoolExecutor(4) as pool:
        assert [estimate.mean for estimate in pool.map(mfmc.evaluate, policies)] == alone


@pytest.mark.parametrize(("gamma", "horizon"), [(0.95, 20), (0.9, 10)])
def test_the_default_horizon_is_rounded(gamma, horizon):
    mfmc = MFMC(random_batch(np.random.default_rng(0), 196, 1, 1), x0=[0], gamma=gamma)
    assert (mfmc.horizon, mfmc.trajectories) == (horizon, 3)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Batch([], [], [], []), "empty"),
        (lambda: tiny(costs=[1, np.nan, 1, 1]), "costs holds NaN or infinity in row 1"),
        (lambda: tiny(actions=[0, 0]), "actions has 2 rows"),
        (lambda: tiny(next_states=np.zeros((4, 2))), "next_states has 2 columns"),
        (lambda: tiny(terminals=[0, 2, 0, 0]), "terminals"),
        (lambda: MFMC(tiny(), horizon=3, trajectories=2), "need 6 transitions"),
        (lambda: MFMC(tiny(), gamma=0), "gamma"),
        (lambda: MFMC(tiny(), gamma=1.01), "gamma"),
        (lambda: MFMC(tiny(), gamma=1), "horizon is needed"),
        (lambda: MFMC(tiny(), x0=[[0, 0]]), "x0"),
        (lambda: MFMC(tiny(), scale=[1, 0]), "scale"),
        (lambda: MFMC(tiny()).evaluate(LinearPolicy([[1, 2]])), "maps 2 state"),
        (lambda: MFMC(tiny()).evaluate(lambda x: [[1, 2]]), "must return"),
        (lambda: MFMC(tiny()).evaluate(lambda x: x * np.nan), "non-finite"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()


def test_the_library_loads_no_pipeline():
    code = (
        "import sys, stitchrl.search; from stitchrl import *;"
        "MFMC(Batch([0, 1], [0, 0], [1, 1], [1, 0])).evaluate(LinearPolicy([[1]]));"
        "print(*{'hydra', 'mlflow', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize("norm", ["l1", "euclidean"])
@pytest.mark.parametrize(("offset", "size"), [(1e9, 1.0), (0.0, 1e-30), (0.0, 1e30), (1.0, 1e-9)])
def test_single_precision_boxes_lose_no_row_at_any_scale(offset, size, norm):
    points = offset + size * np.random.default_rng(0).normal(size=(3000, 3))
    batch = Batch(points[:2900, :2], points[:2900, 2], np.zeros(2900), points[:2900, :2])
    gaps = abs(points[2900:, None] - points[:2900])
    distances = np.linalg.norm(gaps[..., :2], 1 if norm == "l1" else 2, axis=-1) + gaps[..., 2]
    found = MFMC(batch, gamma=0.5, norm=norm).index.nearest(points[2900:], 1)[:, 0]
    assert distances[np.arange(100), found] == pytest.approx(distances.min(axis=1), rel=1e-12, abs=0)
