"""The time and memory of retuning, beside the first release's recipe on the same rows."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.common import PROGRAM, Row, cpu_seconds, peak_memory, released
from benchmarks.loops import FIRST_REPORTED_SEED, generated

SHARED = ["experiment=from_log", "dataset.action=valve", "tracking.uri=null", "parallel.workers=1"]
LOOP = [*PROGRAM, *SHARED, "dataset.state=TT1", "dataset.setpoint=SP1"]


def run() -> Iterator[Row]:
    with TemporaryDirectory() as folder, released() as old:
        for rows in (10**3, 10**4, 10**5, 10**6):
            frame = pd.DataFrame(generated(FIRST_REPORTED_SEED, rows=rows).columns())
            frame.round(3).to_csv(Path(folder) / f"{rows}.csv", index=False)
        peer = [
            sys.executable,
            str(old / "src/main.py"),
            *SHARED,
            "dataset.state=[TT1,SP1]",
            "dataset.cost=(TT1-SP1)**2",
        ]
        for warm_up in ([*LOOP, "dataset.path=1000.csv"], [*peer, "dataset.path=10000.csv", "recipe.steps=1000"]):
            cpu_seconds(warm_up, folder)
        ours, theirs = (cpu_seconds([*command, "dataset.path=10000.csv"], folder) for command in (LOOP, peer))
        yield Row("10,000 rows of one loop: CPU time of the whole command", ours, "s")
        yield Row("the same / the first release's", ours / theirs, "x", at_most=0.25)
        commands = [[*LOOP, f"dataset.path={rows}.csv"] for rows in (10**5, 10**6)]
        tenth, whole = (cpu_seconds(command, folder) for command in commands)
        yield Row("a million rows", whole, "s")
        yield Row("ten times the rows: time", whole / tenth, "x", at_most=10)
        tenth, whole = (peak_memory(command, folder) for command in commands)
        yield Row(f"ten times the rows: peak memory ({whole / 1e9:.2f} GB)", whole / tenth, "x", at_most=10)
