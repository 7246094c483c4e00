"""The 50-seed `mcpn_sf` sweep as a whole process. Both sides log to a database that exists."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import PROGRAM, ROOT, Row, fastest, peak_memory, run_quietly
from stitchrl.reports.sweep import write_report
from stitchrl.results.job import Job

SEEDS = ["-m", "seed=range(50)"]
SWEEP = [*PROGRAM, "algorithm=mcpn_sf", *SEEDS]
PLAIN = [sys.executable, str(ROOT / "benchmarks" / "plain_sweep.py"), *SEEDS, "hydra/launcher=joblib"]


def run() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        yield Row("memory of all its processes", peak_memory(SWEEP, folder) / 1e9, "GB", at_most=1.5)
        ours = fastest(partial(run_quietly, SWEEP, folder))
        yield Row("stitchrl", ours, "s")
        plain = fastest(partial(run_quietly, PLAIN, folder), 1)
        yield Row("written plainly / stitchrl", plain / ours, "x", at_least=6)
        root = Path(folder) / "once"
        run_quietly([*SWEEP, f"hydra.sweep.dir={root}"], folder)
        jobs = [Job(seed, root / str(seed), [f"seed={seed}"], {"seed": str(seed)}) for seed in range(50)]
        drawing = fastest(lambda: write_report(root, "again", jobs), 1)
        yield Row("the report's share of the sweep", 100 * drawing / ours, "%", at_most=10)
        yield Row(
            "experiment=paper",
            fastest(partial(run_quietly, [*PROGRAM, "experiment=paper"], folder), 1),
            "s",
            at_most=90,
        )
