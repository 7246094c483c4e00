"""All that a worker needs for a job, checked before any work."""

import json
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from stitchrl.cli.factory import Data, Factory
from stitchrl.core.errors import InputError
from stitchrl.core.progress import is_watched
from stitchrl.policies import Policy
from stitchrl.policies.storage import fingerprint_of
from stitchrl.results.job import CHECKPOINTS, Job


class JobSpec(NamedTuple):
    number: int
    config: dict[str, Any]
    data: Data | None  # None where the seed decides it
    saved: Policy | None  # what `policy.path` holds
    checkpoints: Path | None
    is_alone: bool  # so no sweep's report will show it
    threads: int = 1

    @property
    def fingerprint(self) -> str:
        """Of what the job reads from files."""
        policy = fingerprint_of(self.saved) if self.saved else ""
        return (self.data.batch.fingerprint if self.data else "") + policy


def specs_of(jobs: list[Job], is_sweep: bool) -> list[JobSpec]:
    """Builds each setting once, so that a bad value fails now."""
    factory, specs = Factory(partial(print, flush=True), is_watched()), []
    shared: dict[str, tuple[Data | None, Policy | None]] = {}
    for job in jobs:
        if (key := json.dumps(job.config | {"seed": None})) not in shared:
            try:
                data = factory.data(job.config)
                policy = factory.objects(job.config, data).policy
                shared[key] = None if data.seeded else data, policy if job.config["policy"].get("path") else None
            except InputError as error:
                raise InputError(f"{error} (in {job.name})" if shared else str(error)) from None
            except Exception:  # a fault in the user's own class: its jobs will fail and say so
                shared[key] = None, None
        specs.append(JobSpec(job.number, job.config, *shared[key], job.folder / CHECKPOINTS, not is_sweep))
    return specs
