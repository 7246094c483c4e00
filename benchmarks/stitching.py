"""One stitching step on about 100,000 rows, with θ changing at each evaluation."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from benchmarks import peers
from benchmarks.common import PENDULUM_RANDOM, Row, fastest, public_log
from stitchrl import MFMC, LinearPolicy, read_batch
from stitchrl.data.systems import Pendulum

HORIZON, TRAJECTORIES = 100, 10


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    path = public_log(PENDULUM_RANDOM)
    batch = read_batch(path) if path else Pendulum().sample(100_000, "random", rng)
    starts, gains = batch.starts[:TRAJECTORIES], rng.normal(0, 0.3, (200, 1, 3))
    mfmc = MFMC(batch, starts, 0.99, HORIZON, TRAJECTORIES, scale="std")
    points = np.hstack([batch.states, batch.actions]) / mfmc.scale
    steps = HORIZON * TRAJECTORIES

    objective = mfmc.objective(LinearPolicy(gains[0]))
    ours = fastest(lambda: [objective(gain, 0) for gain in gains], 7) / (len(gains) * steps)
    yield Row(f"stitchrl, a step on {len(batch):,} rows", ours * 1e6, "µs")

    def ratio(find: peers.Finder, count: int) -> float:
        rows, _ = peers.stitch(batch, find, gains[0], starts, HORIZON, mfmc.scale)
        assert np.array_equal(rows, mfmc.evaluate(LinearPolicy(gains[0])).indices), "the peer does other work"
        time = fastest(lambda: [peers.stitch(batch, find, g, starts, HORIZON, mfmc.scale) for g in gains[:count]])
        return time / (count * steps) / ours

    yield Row("NumPy scan / stitchrl", ratio(peers.scan(points), 2), "x")
    yield Row("scikit-learn BallTree with growing k / stitchrl", ratio(peers.ball_tree(points), 5), "x")
    find = peers.kd_tree(points)
    yield Row("SciPy cKDTree with growing k / stitchrl", ratio(find, 40), "x", at_least=50)
    queries = np.vstack([peers.stitch(batch, find, g, starts, HORIZON, mfmc.scale)[1] for g in gains[:40]])
    tree = cKDTree(points)
    batched = fastest(lambda: tree.query(queries, p=1)) / len(queries)
    yield Row("SciPy cKDTree, batched plain 1-NN / stitchrl", batched / ours, "x", at_least=1)
