"""One stitching step on about 100,000 rows, with θ changing at each evaluation."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from benchmarks import peers
from benchmarks.common import PENDULUM_RANDOM, Row, public_log, side_by_side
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
    finders = {"scan": (peers.scan(points), 1), "ball": (peers.ball_tree(points), 2), "kd": (peers.kd_tree(points), 20)}

    def peer(find: peers.Finder, count: int) -> list:
        return [peers.stitch(batch, find, gain, starts, HORIZON, mfmc.scale) for gain in gains[:count]]

    for find, _ in finders.values():
        assert np.array_equal(peer(find, 1)[0][0], mfmc.evaluate(LinearPolicy(gains[0])).indices), "it does other work"
    tree, queries = cKDTree(points), np.vstack([asked for _, asked in peer(*finders["kd"])])
    works = [lambda: [objective(gain, 0) for gain in gains], lambda: tree.query(queries, p=1)]
    times = side_by_side(*works, *(partial(peer, *finder) for finder in finders.values()))
    counts = [len(gains), finders["kd"][1], *(count for _, count in finders.values())]
    ours, batched, scan, ball, kd = np.divide(times, counts) / steps
    yield Row(f"stitchrl, a step on {len(batch):,} rows", ours * 1e6, "µs")
    yield Row("NumPy scan / stitchrl", scan / ours, "x")
    yield Row("scikit-learn BallTree with growing k / stitchrl", ball / ours, "x")
    yield Row("SciPy cKDTree with growing k / stitchrl", kd / ours, "x", at_least=65)
    yield Row("SciPy cKDTree, batched plain 1-NN / stitchrl", batched / ours, "x", at_least=1)
