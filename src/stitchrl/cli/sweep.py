"""Runs a plan: checks it, does what is left to do, tracks it and sums it up."""

import sys
from collections.abc import Iterator

from joblib import cpu_count
from tqdm import tqdm

from stitchrl.cli.cluster import Cluster
from stitchrl.cli.dispatch import kill_workers, on_this_machine
from stitchrl.cli.orders import Order
from stitchrl.cli.plan import Plan
from stitchrl.cli.summing import sum_up
from stitchrl.cli.work import Reply, work
from stitchrl.core.errors import InputError, whole
from stitchrl.core.secrets import redact
from stitchrl.outputs.folder import claim
from stitchrl.outputs.job import Job
from stitchrl.outputs.store import DEFAULT_URI
from stitchrl.outputs.tracking import Tracker


class Sweep:
    """A single run is a sweep of one job."""

    def __init__(self, plan: Plan, orders: list[Order]) -> None:
        self.plan, self.jobs = plan, plan.jobs
        workers = self.jobs[0].config["parallel"]["workers"]
        self.workers = cpu_count() if workers == -1 else whole("parallel.workers", workers, high=4096)
        self.orders = [order._replace(threads=max(1, self.workers // len(orders))) for order in orders]
        tracking = plan.tracking
        self.tracker = tracking["uri"] and Tracker(tracking["uri"], tracking["experiment"], tracking["points"])
        self._interrupted = False

    def run(self) -> int:
        orders = self.orders
        scheduler = self.jobs[0].config["parallel"]["scheduler"]
        self.cluster = Cluster(str(scheduler)) if scheduler else None
        with claim(self.plan.root, self.jobs, [order.fingerprint for order in orders]) as name:
            if self.tracker:
                self.tracker.open(name)
            self.plan.write_snapshots()
            finished = [job for job in self.jobs if job.finished]
            for job in finished:
                self._track(job)
            if finished:
                print(f"Resuming: {len(finished)} of {len(self.jobs)} jobs are already finished.", flush=True)
            for reply in self._replies([order for order in orders if not self.jobs[order.number].finished]):
                self._store(self.jobs[reply.number], reply)
            is_summed_up = self._sum_up(name)
            self._finish_tracking(name)
        return self._list_failures() or int(not is_summed_up)

    def _sum_up(self, name: str) -> bool:
        try:
            files = sum_up(self.plan, name)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return False
        if self.tracker and files:
            self.tracker.attach(files)
        return True

    def interrupt(self) -> None:
        self._interrupted = True
        kill_workers()
        if self.tracker:
            self.tracker.interrupt()
        kill_workers()  # any that the pool has started since
        print(f"\nInterrupted. To resume:\n  {self.plan.resume_command}", file=sys.stderr, flush=True)

    def _replies(self, orders: list[Order]) -> Iterator[Reply]:
        if not orders:
            return
        if self.plan.launch:
            from stitchrl.cli.launcher import launched

            yield from launched(self.plan, orders)
            return
        if len(self.jobs) == 1 and not self.cluster:
            config = orders[0].config
            total = None if config["recipe"] else config["algorithm"].get("iterations")
            with tqdm(total=total, disable=None, leave=False) as bar:
                reply = work(orders[0], bar.update)
            yield reply
            return
        if self.cluster:
            replies = self.cluster.replies(orders)
        else:
            for order in orders:
                if order.data and not order.config["recipe"]:  # a recipe fits its own parts of the batch
                    order.data.estimator.prepare()
            replies = on_this_machine(orders, min(self.workers, len(self.jobs)))
        # A log file gets the bar's first and last state, and little in between.
        pause, done = 0.1 if sys.stderr.isatty() else 30, len(self.jobs) - len(orders)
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
