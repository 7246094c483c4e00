"""Start-up, two cores against one, and how fast Ctrl-C acts."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import PROGRAM, Row, run_quietly, side_by_side
from benchmarks.recipe import solve
from stitchrl import MFMC, MLPPolicy
from stitchrl.data.systems import Pendulum
from stitchrl.search import MCPG, MCPN, Search

EMPTY_HYDRA = "import hydra\nhydra.main(version_base='1.3')(lambda config: None)()"


def start_up(folder: str) -> Iterator[Row]:
    Path(folder, "empty.py").write_text(EMPTY_HYDRA)
    cases = {"--help": "--help", "a mistyped key": "algorithm.iteratons=3", "a bad value": "algorithm.delta=0"}
    commands = [[sys.executable, "empty.py"], *([*PROGRAM, argument] for argument in cases.values())]
    empty, *times = side_by_side(*(partial(subprocess.run, c, cwd=folder, capture_output=True) for c in commands))
    for name, seconds in zip(cases, times, strict=True):
        yield Row(f"{name} / an empty Hydra program", seconds / empty, "x", at_most=2)


def two_cores() -> Iterator[Row]:
    batch = Pendulum().sample(100_000, "random", np.random.default_rng(0))
    one, two = side_by_side(*(partial(solve, batch, threads=threads) for threads in (1, 2)), repeats=2)
    yield Row("from_log: one core / two", one / two, "x", at_least=1.6)
    mfmc = MFMC(batch, gamma=0.99, trajectories=64, scale="std")
    policy = MLPPolicy.for_batch(batch, np.random.default_rng(0), bounds=(-2, 2), normalize=True)

    def search(algorithm: MCPG, threads: int) -> None:
        mfmc.threads = threads
        Search(mfmc.objective(policy), policy.theta, algorithm, np.random.default_rng(0)).run()

    for name, kind, least in (
        ("mcpn_spsa, 4 points", MCPN, 1.6),
        ("mcpg_spsa, 3 points", MCPG, -np.inf),
    ):
        one, two = side_by_side(*(partial(search, kind(iterations=100, step=1e-3), n) for n in (1, 2)), repeats=3)
        yield Row(f"{name}: one core / two", one / two, "x", at_least=least)


def interruption(folder: str) -> Iterator[Row]:
    run_quietly(PROGRAM, folder)
    command = [*PROGRAM, "-m", "seed=0,1", "algorithm.iterations=5,9000000"]
    process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL, start_new_session=True)
    while not any(Path(folder).glob("multirun/**/checkpoints")):
        time.sleep(0.05)
    start = time.perf_counter()
    os.killpg(process.pid, signal.SIGINT)
    process.wait()
    yield Row("Ctrl-C to exit", time.perf_counter() - start, "s", at_most=2)


def run() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        yield from start_up(folder)
        yield from interruption(folder)
    yield from two_cores()
