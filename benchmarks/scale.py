"""Stitching as rows, crowding and dimensions grow."""

import sys
from collections.abc import Callable, Iterator
from subprocess import check_output
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import peers
from benchmarks.common import PROGRAM, Row, fastest, peak_memory, side_by_side
from stitchrl import MFMC, Batch, LinearPolicy

HORIZON, TRAJECTORIES = 100, 10
GROWTH = """
from benchmarks.common import growth
from benchmarks.scale import cloud, stepper
stepper(cloud(2000))()
print(growth(lambda: stepper(cloud(10**7))()))
"""


def cloud(rows: int, dim: int = 4, crowd: float | None = None) -> Batch:
    """Uniform rows of a stable system. With `crowd`, nine in ten lie that close to the origin."""
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-1, 1, (rows, dim - 1)), rng.uniform(-1, 1, (rows, 1))
    following = rng.uniform(-0.5, 0.5, states.shape)
    if crowd is not None:
        for part in (states, actions, following):
            part[np.arange(rows) % 10 > 0] *= crowd
            part += 0.0  # no negative zeros
    for column, state in zip(following.T, states.T, strict=True):
        column += 0.5 * state
    return Batch(states, actions, rng.random(rows), following)


def gains_for(batch: Batch, count: int) -> np.ndarray:
    return np.random.default_rng(1).normal(0, 0.3, (count, 1, batch.state_dim))


def stepper(batch: Batch, evaluations: int = 100) -> Callable[[], object]:
    mfmc, gains = MFMC(batch, batch.states[:TRAJECTORIES], 0.99, HORIZON, TRAJECTORIES), gains_for(batch, evaluations)
    objective = mfmc.objective(LinearPolicy(gains[0]))
    return lambda: [objective(gain, 0) for gain in gains]


def rows() -> Iterator[Row]:
    batches = [cloud(10**power) for power in range(4, 8)]
    steps = side_by_side(*map(stepper, batches))
    setups = [fastest(lambda batch=batch: MFMC(batch).prepare()) for batch in batches]
    yield Row("10^7 rows: a step", steps[-1] / (100 * HORIZON * TRAJECTORIES) * 1e6, "µs")
    yield Row("10^7 rows: set-up", setups[-1], "s")
    for i in range(1, 4):
        yield Row(f"10^{i + 4} / 10^{i + 3} rows: a step", steps[i] / steps[i - 1], "x", at_most=2)
        yield Row(f"10^{i + 4} / 10^{i + 3} rows: set-up", setups[i] / setups[i - 1], "x", at_most=15)
    large = batches[-1]
    arrays = {"obs": large.states, "action": large.actions, "cost": large.costs, "next_obs": large.next_states}
    size = sum(array.nbytes for array in arrays.values())
    yield Row(
        "10^7 rows: peak memory / the batch", float(check_output([sys.executable, "-c", GROWTH])) / size, "x", at_most=4
    )
    with TemporaryDirectory() as folder:
        np.savez(f"{folder}/log.npz", **arrays)
        sweep = [*PROGRAM, "dataset=file", "dataset.path=log.npz", "tracking.uri=null", "-m", "seed=range(4)"]
        two, four = (peak_memory([*sweep, f"parallel.workers={count}"], folder, "pss") for count in (2, 4))
        yield Row("10^7 rows: memory of one more worker / the batch", (four - two) / 2 / size, "x", at_most=0.5)


def run() -> Iterator[Row]:
    yield from rows()
    spread, same, crowded = side_by_side(*(stepper(cloud(10**5, crowd=crowd)) for crowd in (None, 0.0, 1e-3)))
    yield Row("nine rows in ten the same / a spread log", same / spread, "x", at_most=3)
    yield Row("nine rows in ten at one set point / a spread log", crowded / spread, "x", at_most=3)
    for dim in (2, 4, 8, 16, 32, 64):
        batch = cloud(20_000, dim)
        scan = peers.scan(batch.points())
        arguments = batch, scan, gains_for(batch, 1)[0], batch.states[:TRAJECTORIES], HORIZON, np.ones(dim)
        ours, peer = side_by_side(stepper(batch, 1), lambda arguments=arguments: peers.stitch(*arguments), repeats=3)
        yield Row(f"{dim} dimensions: NumPy scan / stitchrl", peer / ours, "x", at_least=1)
