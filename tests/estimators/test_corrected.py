import pickle

import numpy as np
import pytest

from stitchrl import MFMC, Batch, LinearPolicy, MonteCarlo, read_batch
from stitchrl.data.systems import CartPole, LinearQuadratic, Pendulum, Tanks, Throttle
from stitchrl.estimators import backtest
from stitchrl.estimators.index.index import Index
from stitchrl.policies.runtime import program_of


def test_delta_by_hand():
    batch = Batch([0.0, 1.0, 5.0], [0.0] * 3, [1.0, 2.0, 4.0], [0.7, 4.5, 0.0])
    estimate = MFMC(batch, [0.2], 1, 3, 1, "delta").evaluate(LinearPolicy([[0]]))
    assert estimate.distances[0] == pytest.approx([0.2, 0.1, 0.6])  # at 0.2, 0.9 and 4.4
    assert estimate.mean == 7


def test_linear_is_exact_without_noise_where_replay_is_not():
    system, policy = LinearQuadratic(3, 2, noise=0), LinearPolicy(np.full((2, 3), -0.1))
    batch = system.sample(2000, "random", np.random.default_rng(0))
    truth = MonteCarlo(system, trajectories=6).evaluate(policy).returns
    assert MFMC(batch, trajectories=6, stitching="linear").evaluate(policy).returns == pytest.approx(truth)
    assert MFMC(batch, trajectories=6).evaluate(policy).returns != pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("neighbours", [None, 8])
def test_slopes_do_not_inflate_the_variance(neighbours):
    batches = (Throttle().sample(4000, "random", np.random.default_rng(seed)) for seed in range(15))
    estimators = (MFMC(batch, None, 1, 5, 60, "linear", "std", neighbours=neighbours) for batch in batches)
    assert np.mean([e.evaluate(LinearPolicy([[0.7]])).variance for e in estimators]) == pytest.approx(0.49, rel=0.15)


def test_local_slopes_follow_what_no_quadratic_can():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 3000))
    batch, starts = Batch(x, u, np.sin(6 * x + 3 * u), x), np.linspace(-0.8, 0.8, 30)
    errors = {}
    for mode in ("replay", "linear"):
        returns = MFMC(batch, starts, 1, 1, 30, mode).evaluate(LinearPolicy([[0.5]])).returns
        errors[mode] = np.abs(returns - np.sin(7.5 * starts)).mean()
    assert errors["linear"] < errors["replay"] / 5


@pytest.mark.parametrize("mode", ["delta", "linear"])
def test_a_cost_expression_is_evaluated_at_the_stitched_state_and_borrows_the_rest(mode):
    log = {"x": [0.0, 1, 2, 3], "u": [0.0] * 4, "price": [5.0] * 4}
    batch = read_batch(log, state="x", action="u", reward="-price * x**2 - u")
    assert MFMC(batch, [0.25], 1, 2, 1, mode).evaluate(lambda x: x * 0 + 0.5).mean == pytest.approx(
        5 * (0.25**2 + 1.25**2) + 1
    )


def test_lags_shift_exactly_and_a_circle_stays_a_circle():
    run = Pendulum().sample(3000, "run", np.random.default_rng(0))
    batch = read_batch({"obs": run.states, "action": run.actions, "cost": run.costs, "timeout": ~run.continues}, lags=1)
    policy, mfmc = (
        LinearPolicy([[0, -1, -0.2, 0, 0, 0, 0]], bounds=(-2, 2)),
        MFMC(batch, horizon=100, stitching="linear", scale="std"),
    )
    points = mfmc.stitcher().follow(program_of(policy), policy.theta[None], batch.starts[None, :3]).points[0]
    assert np.array_equal(points[:, 1:, 3:7], points[:, :-1, [0, 1, 2, 7]])
    assert np.hypot(points[..., 0], points[..., 1]) == pytest.approx(1, abs=1e-3)


def test_neighbourhoods_are_a_scans():
    points = np.random.default_rng(0).integers(0, 9, (700, 3)) / 4
    index = Index(Batch(points[:, :2], points[:, 2], np.zeros(700), points[:, :2]), np.ones(3), euclidean=False)
    rows = np.arange(0, 700, 23)
    for row, found in zip(rows, index.nearest(points[rows], 40, apart_from=rows), strict=True):
        distances = np.abs(points - points[row]).sum(axis=1)
        distances[max(0, row - index.apart) : row + index.apart + 1] = np.inf
        assert len(set(found)) == 40 and np.array_equal(distances[found], np.sort(distances)[:40])


def test_the_backtest_beats_the_baseline_and_auto_picks_its_winner():
    first, second = (Tanks().sample(3000, "run", np.random.default_rng(seed)) for seed in (0, 1))
    tests = {mode: backtest(MFMC(first, stitching=mode, scale="std"), second, 30) for mode in ("replay", "linear")}
    assert tests["linear"].error < min(0.2, tests["replay"].error)
    assert np.array_equal(tests["linear"].observed[0, :, :2], second.next_states[:30])
    assert np.array_equal(tests["linear"].unchanged[0, -1, :2], second.states[0])
    assert MFMC(first, stitching="auto", scale="std").stitching == "linear"


def test_a_terminals_penalty_is_no_backtest_error():
    run = CartPole().sample(4000, "run", np.random.default_rng(0))
    batch = Batch(run.states, run.actions, 1 + 100.0 * run.terminals, run.next_states, run.terminals)
    held_out = batch.held_out()
    found = backtest(MFMC(batch.subset(~held_out), stitching="delta", scale="std"), batch.subset(held_out), 10)
    assert found.rmse[-1] == 0 and found.error < 0.6


def test_auto_keeps_replay_where_slopes_mislead():
    rng = np.random.default_rng(0)
    x, u = rng.integers(0, 2, (2, 600)) + rng.uniform(-0.3, 0.3, (2, 600))
    parity = (np.round(x) + np.round(u)) % 2
    assert MFMC(Batch(x, u, parity, parity), stitching="auto").stitching == "replay"


def test_a_copy_in_another_process_gives_the_same_bits():
    mfmc = MFMC(Pendulum().sample(3000, "random", np.random.default_rng(0)), stitching="linear", scale="std")
    policy = LinearPolicy([[0, -1, -0.2]])
    returns = mfmc.evaluate(policy).returns
    assert np.array_equal(pickle.loads(pickle.dumps(mfmc)).evaluate(policy).returns, returns)


def test_the_second_run_of_the_real_tanks(logs):
    path = logs / "cascaded-tanks/dataBenchmark.csv"
    first, second = (read_batch(path, state=f"y{r}", action=f"u{r}", cost=f"y{r}", lags=4) for r in ("Est", "Val"))
    found = backtest(MFMC(first, stitching="auto", scale="std"), second)
    assert found.rmse[0] < 0.6 and found.baseline_rmse[0] == pytest.approx(1.93, abs=0.02)
