"""How well stitching scores policies that the log never ran, and predicts a real rig."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import spearmanr

from benchmarks.common import PENDULUM_RANDOM, Row, public_log
from stitchrl import MFMC, Batch, MLPPolicy, MonteCarlo, Policy, read_batch
from stitchrl.data.systems import Pendulum
from stitchrl.estimators import backtest
from stitchrl.search import Adaptive, Search

GAMMA, HORIZON, STARTS = 0.97, 200, 32  # what the horizon cuts off is negligible, so FQE has the same task


def varied_policies(batch: Batch) -> tuple[list[Policy], np.ndarray, np.ndarray]:
    """Ten random networks and ten from along a search on the simulator, the starts, and the true costs."""
    rng, starts = np.random.default_rng(0), batch.starts[:STARTS]
    truth = MonteCarlo(Pendulum(), starts, GAMMA, HORIZON, STARTS)
    network = MLPPolicy.for_batch(batch, rng, bounds=(-2, 2), normalize=True)
    path = Search(truth.objective(network), network.theta, Adaptive(iterations=200, delta=0.2), rng).run().thetas
    thetas = [*rng.normal(0, 0.5, (10, network.theta.size)), *path[np.geomspace(5, len(path) - 1, 10).astype(int)]]
    policies = [network.with_theta(theta) for theta in thetas]
    return policies, starts, np.array([truth.evaluate(policy).mean for policy in policies])


def run() -> Iterator[Row]:
    if path := public_log(PENDULUM_RANDOM):
        batch = read_batch(path)
        policies, starts, truth = varied_policies(batch)
        for mode in ("replay", "delta", "auto"):
            estimator = MFMC(batch, starts, GAMMA, HORIZON, STARTS, mode, scale="std")
            estimates = np.array([estimator.evaluate(policy).mean for policy in policies])
            most, least = (5, 0.95) if mode == "auto" else (np.inf, -np.inf)
            yield Row(f"20 policies, {mode}: mean error", 100 * np.abs(estimates / truth - 1).mean(), "%", at_most=most)
            yield Row(f"20 policies, {mode}: rank correlation", spearmanr(estimates, truth)[0], at_least=least)
    if path := public_log("cascaded-tanks/dataBenchmark.csv"):
        first, second = (read_batch(path, state=f"y{r}", action=f"u{r}", cost=f"y{r}", lags=4) for r in ("Est", "Val"))
        found = backtest(MFMC(first, stitching="auto", scale="std"), second, steps=50)
        yield Row("cascaded tanks, 50 steps: level RMSE", found.rmse[0], at_most=0.6)
        yield Row("cascaded tanks, 50 steps: the same if nothing changes", found.baseline_rmse[0])
