"""Runs a plan: checks it, does what is left to do, tracks it and sums it up."""

import hashlib
import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from joblib import cpu_count
from tqdm import tqdm

from stitchrl.cli.dispatch import dispatch, kill_workers
from stitchrl.cli.factory import Data, Factory
from stitchrl.cli.plan import Plan
from stitchrl.cli.summing import sum_up
from stitchrl.cli.work import Order, Reply, work
from stitchrl.core.errors import InputError, whole
from stitchrl.core.secrets import redact
from stitchrl.outputs.folder import claim
from stitchrl.outputs.job import Job
from stitchrl.outputs.store import DEFAULT_URI
from stitchrl.outputs.tracking import Tracker


class Sweep:
    """A single run is a sweep of one job."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.jobs = plan, plan.jobs
        workers = self.jobs[0].config["parallel"]["workers"]
        self.workers = cpu_count() if workers == -1 else whole("parallel.workers", workers, high=4096)
        tracking = plan.tracking
        self.tracker = tracking["uri"] and Tracker(tracking["uri"], tracking["experiment"], tracking["points"])
        self._interrupted = False

    def run(self) -> int:
        shared = self._check()
        inputs = [_fingerprint(job, data) for job, data in zip(self.jobs, shared, strict=True)]
        with claim(self.plan.root, self.jobs, inputs) as name:
            if self.tracker:
                self.tracker.start()
                self.tracker.open(name)
            self.plan.write_snapshots()
            orders = []
            for job, data in zip(self.jobs, shared, strict=True):
                if job.finished:
                    self._track(job)
                else:
                    orders.append(
                        Order(
                            job.number, job.config, data, max(1, self.workers // len(self.jobs)), not self.plan.is_sweep
                        )
                    )
            if len(orders) < len(self.jobs):
                print(f"Resuming: {len(self.jobs) - len(orders)} of {len(self.jobs)} jobs are already finished.")
            for reply in self._replies(orders):
                self._store(self.jobs[reply.number], reply)
            files = sum_up(self.plan, name)
            if self.tracker and files:
                self.tracker.attach(files)
            self._finish_tracking(name)
        return self._list_failures()

    def interrupt(self) -> None:
        self._interrupted = True
        kill_workers()
        if self.tracker:
            self.tracker.interrupt()
        kill_workers()  # any that the pool has started since
        print(f"\nInterrupted. To resume:\n  {self.plan.resume_command}", file=sys.stderr, flush=True)

    def _check(self) -> list[Data | None]:
        """Build each setting once, so that a bad value fails before any work. Gives the data that jobs share."""
        factory = Factory(partial(print, flush=True))
        settings: dict[str, Data | None] = {}
        keys = [json.dumps(job.config | {"seed": None}) for job in self.jobs]
        for key, job in zip(keys, self.jobs, strict=True):
            if key not in settings:
                try:
                    data = factory.data(job.config)
                    factory.problem(job.config, data)
                    settings[key] = None if data.seeded else data
                except InputError as error:
                    raise InputError(f"{error} (in {job.name})" if settings else str(error)) from None
                except Exception:  # a fault in the user's own class: its jobs will fail and say so
                    settings[key] = None
        return [settings[key] for key in keys]

    def _replies(self, orders: list[Order]) -> Iterator[Reply]:
        if len(self.jobs) == 1 and orders:
            with tqdm(total=orders[0].config["algorithm"].get("iterations"), disable=None, leave=False) as bar:
                reply = work(orders[0], lambda t: bar.update(t - bar.n))
            yield reply
        elif orders:
            workers = min(self.workers, len(self.jobs))
            for order in orders:
                if order.data and not order.config["recipe"]:  # a recipe fits its own parts of the batch
                    order.data.estimator.prepare()
            done = len(self.jobs) - len(orders)
            replies = dispatch(orders, workers)
            # A log file gets the bar's first and last state, and little in between.
            pause = 0.1 if sys.stderr.isatty() else 30
            yield from tqdm(replies, total=len(self.jobs), initial=done, unit="job", mininterval=pause, maxinterval=60)

    def _store(self, job: Job, reply: Reply) -> None:
        if self._interrupted:
            return
        job.error = reply.error
        try:
            job.store(reply.files)
        except InputError as error:
            job.error = job.error or str(error)
        self._track(job)

    def _track(self, job: Job) -> None:
        if self.tracker:
            self.tracker.log(job)

    def _finish_tracking(self, name: str) -> None:
        if not (tracker := self.tracker):
            return
        tracker.close()
        if tracker.problem:
            message = f"warning: tracking to {tracker.uri} failed: {tracker.problem}"
            print(redact(message), file=sys.stderr)
            print(f"The results are on disk. To upload them:\n  {self.plan.resume_command}", file=sys.stderr)
            return
        print(f"MLflow sweep {name}: {tracker.link}")
        if not tracker.uri.startswith("http"):
            option = "" if tracker.uri == DEFAULT_URI else f" --uri {redact(tracker.uri)}"
            print(f"  (start the UI with `stitchrl ui{option}`{'' if option else ' or `make ui`'})")

    def _list_failures(self) -> int:
        failed = [job for job in self.jobs if job.error]
        if failed and not self.plan.is_sweep:
            print(f"error: {failed[0].error}", file=sys.stderr)
        elif failed:
            print(f"error: {len(failed)} of {len(self.jobs)} jobs FAILED:", file=sys.stderr)
            for job in failed:
                print(f"  #{job.number} {job.name}: {job.error}", file=sys.stderr)
            print(f"To run only those again:\n  {self.plan.resume_command}", file=sys.stderr)
        return int(bool(failed))


def _fingerprint(job: Job, data: Data | None) -> str:
    """Of what a job reads from files."""
    saved = job.config["policy"].get("path")
    policy = hashlib.sha256(Path(str(saved)).read_bytes()).hexdigest()[:16] if saved else ""
    return (data.batch.fingerprint if data else "") + policy
