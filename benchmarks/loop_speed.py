"""The time and memory of retuning, beside earlier releases on the same rows."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from compileall import compile_dir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import historian
from benchmarks.common import PROGRAM, ROOT, Row, cpu_seconds, peak_memory, released
from benchmarks.loops import FIRST_REPORTED_SEED, generated

SHARED = ["experiment=from_log", "dataset.action=valve", "tracking.uri=null", "parallel.workers=1"]
LOOP = [*PROGRAM, *SHARED, "dataset.state=TT1", "dataset.setpoint=SP1"]
ROW_CLOCK_RELEASE = "fdb7326"  # the last that took a log's row for the block's scan
ROWS, SEEDS = 10_000, (30_000, 30_001)
PLAIN = {"kind": "temperature", "setpoint": "steps", "recording": "snapshot", "quirk": "none", "skew": 0}
# The first fit compiles, and loads what the others need.
WARM_FITS = """
import json, sys, time
import pandas, stitchrl

def seconds(path, keys, block):
    log, given = pandas.read_pickle(path), {"block": stitchrl.Block(**block)} if block else {}
    start = time.process_time()
    stitchrl.fit(log, **keys, **given)
    return time.process_time() - start

jobs = json.loads(sys.argv[1])
print(json.dumps([seconds(*job) for job in [jobs[0], *jobs]][1:]))
"""


class Job(NamedTuple):
    path: str
    keys: dict[str, Any]
    block: dict[str, Any] | None = None


def logged(folder: str, seed: int, row: float, scan: float) -> Job:
    case = historian.generated(seed, rows=ROWS, row=row, scan=scan, **PLAIN)
    case.frame.to_pickle(path := Path(folder, f"{seed}-{row}-{scan}.pickle"))
    return Job(str(path), case.keys, case.block)


def _fitting(jobs: list[Job]) -> list[str]:
    return [sys.executable, "-c", WARM_FITS, json.dumps(jobs)]


def warm_seconds(checkout: Path, jobs: list[Job]) -> list[float]:
    """The CPU time of each fit, on one thread."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout / "src"),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return json.loads(subprocess.check_output(_fitting(jobs), env=environment, text=True).splitlines()[-1])


def without_blocks(jobs: list[Job]) -> list[Job]:
    return [job._replace(block=None) for job in jobs]


def at_the_scan() -> Iterator[Row]:
    with TemporaryDirectory() as folder, released(ROW_CLOCK_RELEASE) as old:
        slow, fast = ([logged(folder, seed, row=10, scan=scan) for seed in SEEDS] for scan in (10, 1))
        theirs = np.reshape(warm_seconds(old, without_blocks(slow + fast)), (2, -1)).mean(axis=1)
        ours = np.reshape(warm_seconds(ROOT, slow + fast + without_blocks(slow + fast)), (2, 2, -1)).mean(axis=2)
        for block, times in zip(("given", "not given"), ours, strict=True):
            for scans, new, before in zip(("one scan", "ten scans"), times, theirs, strict=True):
                yield Row(f"a warm fit of {ROWS:,} rows, {scans} a row, block {block}: CPU time", new, "s")
                yield Row(f"  over that of {ROW_CLOCK_RELEASE}", new / before, "x", at_most=1.5)

        # To a plant of minutes a second is as quick as a millisecond, which would take 600 million scans to simulate.
        second = logged(folder, SEEDS[0], row=60, scan=1)
        millisecond = second._replace(block={**second.block, "scan": "1ms"})
        usual, tiny = warm_seconds(ROOT, [second, millisecond])
        yield Row("a scan of 1 ms under rows of a minute: CPU time", tiny, "s")
        yield Row("  over that with a scan of 1 s", tiny / usual, "x", at_most=1.5)
        yield Row(f"  over that of {ROW_CLOCK_RELEASE}", tiny / warm_seconds(old, without_blocks([second]))[0], "x")
        usual, tiny = (peak_memory(_fitting([job]), folder) for job in (second, millisecond))
        yield Row(f"  peak memory ({tiny / 1e9:.2f} GB), over that with a scan of 1 s", tiny / usual, "x", at_most=1.5)


def whole_command() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        for rows in (10**3, 10**4, 10**5, 10**6):
            frame = pd.DataFrame(generated(FIRST_REPORTED_SEED, rows=rows).columns())
            frame.round(3).to_csv(Path(folder) / f"{rows}.csv", index=False)
        cpu_seconds([*LOOP, "dataset.path=1000.csv"], folder)  # to compile
        ours = cpu_seconds([*LOOP, "dataset.path=10000.csv"], folder)
        yield Row("10,000 rows of one loop: CPU time of the whole command", ours, "s")
        commands = [[*LOOP, f"dataset.path={rows}.csv"] for rows in (10**5, 10**6)]
        tenth, whole = (cpu_seconds(command, folder) for command in commands)
        yield Row("a million rows", whole, "s")
        yield Row("ten times the rows: time", whole / tenth, "x", at_most=10)
        tenth, whole = (peak_memory(command, folder) for command in commands)
        yield Row(f"ten times the rows: peak memory ({whole / 1e9:.2f} GB)", whole / tenth, "x", at_most=10)


def first_use_seconds(checkout: Path, block: list[str]) -> float:
    """The CPU time of the README's first two commands, with nothing compiled by numba and no tracking store."""
    program = [sys.executable, str(checkout / "src/main.py")]
    fit = ["experiment=from_log", "dataset.path=log.csv", "dataset.state=TT1", "dataset.setpoint=SP1"]
    commands = [*program, "generate", "loop", "log.csv"], [*program, *fit, "dataset.action=valve", *block]
    with TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=str(Path(folder, "compiled"))):
        os.environ.pop("MLFLOW_TRACKING_URI", None)
        return sum(cpu_seconds(command, folder) for command in commands)


def first_use() -> Iterator[Row]:
    block = ["block=standard", "block.scan=10s", "block.running=[0.28,67,0]"]
    with released(ROW_CLOCK_RELEASE) as old:
        for checkout in (ROOT, old):
            compile_dir(checkout / "src", quiet=1)  # as pip does when it installs
        rounds = [(first_use_seconds(ROOT, block), first_use_seconds(old, [])) for _ in range(3)]
    ours, theirs = np.min(rounds, axis=0)
    yield Row("a new install's `generate loop` and first fit: CPU time", ours, "s")
    yield Row(f"  over that of {ROW_CLOCK_RELEASE} ({theirs:.1f} s)", ours / theirs, "x", at_most=0.5)


def run() -> Iterator[Row]:
    yield from first_use()
    yield from at_the_scan()
    yield from whole_command()
