"""Runs `experiment=from_log` on a batch, and scores the answer on a simulator that the search never sees."""

import time
from typing import Any, NamedTuple

import numpy as np

from stitchrl import MFMC, Batch, MonteCarlo, Policy
from stitchrl.cli.factory import Data, Factory
from stitchrl.cli.sweep.compose import compose_sweep
from stitchrl.cli.sweep.run_job import outcome_of_job
from stitchrl.data.systems import Pendulum
from stitchrl.tasks.searching import Runner


class Found(NamedTuple):
    policy: Policy
    result: dict[str, Any]
    cpu_seconds: float


def solve(batch: Batch, *overrides: str, threads: int = 1) -> Found:
    plan = compose_sweep(["experiment=from_log", *overrides])
    assert plan is not None
    config, start = plan.jobs[0].config, time.process_time()
    options = {key: value for key, value in config["estimator"].items() if value is not None and key != "_target_"}
    objects = Factory().objects(config, Data(batch, None, MFMC(batch, **options), False))
    outcome = outcome_of_job(objects, "search", config["seed"], Runner(threads))
    return Found(outcome.policy, outcome.result, time.process_time() - start)


def head(batch: Batch, share: float) -> Batch:
    """The first part of a log, as a reader would give it."""
    part = batch.subset(np.arange(round(share * len(batch))))
    firsts = part.states[np.roll(~part.continues, 1)]
    part.starts = firsts if len(firsts) > 1 else None
    return part


def pendulum_scorer() -> MonteCarlo:
    """The cost of 200 steps from 500 fixed starts: minus Gymnasium's return."""
    rng = np.random.default_rng(99)
    starts = Pendulum().observe(np.column_stack([rng.uniform(-np.pi, np.pi, 500), rng.uniform(-1, 1, 500)]))
    return MonteCarlo(Pendulum(), starts, gamma=1, horizon=200, trajectories=500)
