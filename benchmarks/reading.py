"""Loading a long CSV."""

import sys
from collections.abc import Iterator
from pathlib import Path
from subprocess import check_output
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.common import Row, side_by_side
from stitchrl import read_batch

KEYS = {"state": ["a", "b", "c"], "action": ["u"], "cost": "(a - 18)**2", "time": "t"}
GROWTH = """
import sys
from benchmarks.common import growth
from benchmarks.reading import KEYS, read_batch
read_batch(sys.argv[1], **KEYS)
print(growth(lambda: read_batch(sys.argv[2], **KEYS)))
"""


def run() -> Iterator[Row]:
    frame = pd.DataFrame(np.random.default_rng(0).normal(18, 3, (10**6, 4)).round(6), columns=list("abcu"))
    with TemporaryDirectory() as folder:
        tiny, short, long = (Path(folder) / f"{rows}.csv" for rows in (1000, 10**5, 10**6))
        for path in (tiny, short, long):
            frame[: int(path.stem)].to_csv(path, index_label="t")
        ours, peer, tenth = side_by_side(
            lambda: read_batch(long, **KEYS), lambda: pd.read_csv(long), lambda: read_batch(short, **KEYS)
        )
        yield Row("a million rows", ours, "s")
        yield Row("stitchrl / pandas.read_csv", ours / peer, "x", at_most=2)
        yield Row("ten times the rows", ours / tenth, "x", at_most=13)
        batch = read_batch(long, **KEYS)
        size = sum(a.nbytes for a in (batch.states, batch.actions, batch.costs, batch.next_states, batch.terminals))
        peak = float(check_output([sys.executable, "-c", GROWTH, tiny, long]))
        yield Row("peak memory / the batch's arrays", peak / size, "x", at_most=4)
