"""Runs jobs through a Hydra launcher that the user chose, such as Slurm's. These need a shared folder."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from stitchrl.cli.sweep.compose import SweepPlan
from stitchrl.cli.sweep.job_spec import JobSpec
from stitchrl.cli.sweep.run_job import JobReturn, run_job
from stitchrl.core.errors import InputError, first_line
from stitchrl.core.files import write_whole
from stitchrl.results.job import Job

ERROR = ".error"


@dataclass
class _Task:
    """Only writes the job's files. Tracking and the summary stay with the process that launched it."""

    specs: dict[int, tuple[JobSpec, Job]]
    folder: Path
    search_path: list[str]

    def __call__(self, config: Any) -> None:
        if (number := HydraConfig.get().job.num) not in self.specs:
            return
        os.chdir(self.folder)
        sys.path += [entry for entry in self.search_path if entry not in sys.path]
        spec, job = self.specs[number]
        returned = run_job(spec)
        job.store(returned.files)
        if returned.error:
            write_whole(job.folder / ERROR, returned.error)


def launched(plan: SweepPlan, specs: list[JobSpec]) -> Iterator[JobReturn]:
    own = {spec.number: (spec._replace(data=None, threads=1), plan.jobs[spec.number]) for spec in specs}
    cause = "the launcher did not run it"
    try:
        plan.launch(_Task(own, Path.cwd(), sys.path))
    except InputError:
        raise
    except Exception as error:
        cause = f"the launcher failed: {first_line(error)}"
    for number, (_, job) in own.items():
        note = job.folder / ERROR
        yield JobReturn(number, {}, None if job.finished else note.read_text() if note.exists() else cause)
        note.unlink(missing_ok=True)
