"""Runs jobs through a Hydra launcher that the user chose, such as Slurm's. These need a shared folder."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from stitchrl.cli.orders import Order
from stitchrl.cli.plan import Plan
from stitchrl.cli.work import Reply, work
from stitchrl.core.errors import InputError
from stitchrl.core.files import write_whole
from stitchrl.outputs.job import Job
from stitchrl.outputs.store import first_line

ERROR = ".error"


@dataclass
class _Task:
    """Only writes the job's files. Tracking and the summary stay with the process that launched it."""

    orders: dict[int, tuple[Order, Job]]
    folder: Path
    search_path: list[str]

    def __call__(self, config: Any) -> None:
        if (number := HydraConfig.get().job.num) not in self.orders:
            return
        os.chdir(self.folder)
        sys.path += [entry for entry in self.search_path if entry not in sys.path]
        order, job = self.orders[number]
        reply = work(order)
        job.store(reply.files)
        if reply.error:
            write_whole(job.folder / ERROR, reply.error)


def launched(plan: Plan, orders: list[Order]) -> Iterator[Reply]:
    own = {order.number: (order._replace(data=None, threads=1), plan.jobs[order.number]) for order in orders}
    cause = "the launcher did not run it"
    try:
        plan.launch(_Task(own, Path.cwd(), sys.path))
    except InputError:
        raise
    except Exception as error:
        cause = f"the launcher failed: {first_line(error)}"
    for number, (_, job) in own.items():
        note = job.folder / ERROR
        yield Reply(number, {}, None if job.finished else note.read_text() if note.exists() else cause)
        note.unlink(missing_ok=True)
