"""Logs finished jobs to MLflow, beside the work and never in its way."""

import json
import math
import queue
import subprocess
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import stitchrl
from stitchrl.core.errors import whole
from stitchrl.outputs import store
from stitchrl.outputs.job import LOG, RESULT, Job, thinned

TRACKING_VERSION = 1
PATIENCE = 10.0  # seconds that one call to the store may take before it counts as unreachable
MOST_POINTS = 5_000  # in all the thinned θ curves of a run
BATCH = 1_000
FINAL_METRICS = ("cost", "variance", "standard_error", "true_cost", "true_cost_truncated", "true_variance")


class Tracker:
    """One thread writes every run: SQLite is no faster with more writers, and workers need no store."""

    def __init__(self, uri: str, experiment: str, points: Any) -> None:
        store.check_store(uri)
        self.uri, self.experiment = uri, str(experiment)
        self.points = None if points in ("all", None) else whole("tracking.points", points, low=2)
        self.link: str | None = None
        self.problem: str | None = None
        self._queue: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._waiting_since: float | None = None
        self._run_is_open = threading.Lock()
        self._stopped = False

    def start(self) -> None:
        """MLflow takes seconds to load, so this is called before there is anything to log."""
        self._thread.start()

    def open(self, sweep: str) -> None:
        self._queue.put(partial(self._open, sweep))

    def log(self, job: Job) -> None:
        self._queue.put(partial(self._log_job, job))

    def attach(self, files: list[Path]) -> None:
        """Store the files of the whole sweep in a run of their own."""
        self._queue.put(partial(self._write, "summary", "summary", {"kind": "summary"}, {}, [], files, "FINISHED"))

    def close(self) -> None:
        """Wait for all that is queued, unless the store stops answering."""
        self._queue.put(None)
        while self._thread.is_alive():
            self._thread.join(0.1)
            if (since := self._waiting_since) is not None and time.monotonic() - since > PATIENCE:
                self.problem, self._stopped = f"it is locked, or gave no answer in {PATIENCE:g} s", True
                return

    def interrupt(self) -> None:
        """Let the run that is being written end, so that none stays RUNNING."""
        self._stopped = True
        self._run_is_open.acquire(timeout=1.2)

    def _serve(self) -> None:
        try:
            store.load_mlflow()
            while (work := self._queue.get()) is not None and not self._stopped:
                work()
        except Exception as error:
            self.problem = store.first_line(error)

    def _call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self._waiting_since = time.monotonic()
        try:
            return function(*arguments, **options)
        finally:
            self._waiting_since = None

    def _open(self, sweep: str) -> None:
        store.create_database(self.uri)
        self._client = self._call(store.connect, self.uri)
        self._sweep, self._experiment_id = sweep, self._find_experiment()
        self._earlier = {
            run.data.tags.get("job"): run.info
            for run in self._call(store.runs_tagged, self._client, [self._experiment_id], "sweep", sweep)
        }
        self.link = store.link_to(self.uri, self._experiment_id, sweep)

    def _find_experiment(self) -> str:
        client, database = self._client, store.database_path(self.uri)
        found = self._call(client.get_experiment_by_name, self.experiment)
        if found is None:
            artifacts = database and (database.parent / "mlartifacts").as_uri()
            try:
                return self._call(client.create_experiment, self.experiment, artifacts)
            except Exception:  # another sweep may have created it just now
                if (found := self._call(client.get_experiment_by_name, self.experiment)) is None:
                    raise
        if found.lifecycle_stage != "active":
            self._call(client.restore_experiment, found.experiment_id)
        return found.experiment_id

    def _log_job(self, job: Job) -> None:
        tags = {"kind": "job", "overrides": json.dumps(job.overrides), "folder": str(job.folder)}
        if job.error:
            tags["error"] = job.error
            files = [path for path in [job.folder / LOG] if path.exists()]
            self._write(str(job.number), job.name, tags, job.parameters, [], files, "FAILED")
            return
        result = job.result
        tags |= {key: result[key] for key in ("fingerprint", "verdict") if result[key]}
        parameters = {f"used.{key}": str(value) for key, value in result["settings"].items()} | job.parameters
        files = [path for path in job.folder.glob("[!.]*") if path.is_file()]
        files.append(job.folder / ".hydra" / "config.yaml")
        self._write(str(job.number), job.name, tags, parameters, self._metrics(job), files, "FINISHED")

    def _metrics(self, job: Job) -> list[Any]:
        history = job.history()
        steps = history.pop("iteration").astype(int)
        most = self.points and max(2, min(self.points, MOST_POINTS // len(job.result["theta"])))
        # The UI orders its charts by name, and these should follow the θ curves.
        found = [(f"value/{key}", job.result.get(key), int(steps[-1])) for key in FINAL_METRICS]
        for key, curve in history.items():
            rows = thinned(len(steps), most if key.startswith("theta/") else self.points)
            found += zip([key] * len(rows), curve[rows].tolist(), steps[rows].tolist(), strict=True)
        # The file's time, so that a second upload of a half-written run repeats points instead of adding any.
        stamp = int((job.folder / RESULT).stat().st_mtime * 1000)
        metric = store.load_mlflow().entities.Metric
        return [metric(k, v, stamp, step) for k, v, step in found if v is not None and math.isfinite(v)]

    def _write(
        self,
        key: str,
        name: str,
        tags: dict[str, str],
        parameters: dict[str, str],
        metrics: list[Any],
        files: list[Path],
        status: str,
    ) -> None:
        client, earlier = self._client, self._earlier.get(key)
        if earlier and earlier.status == status and key != "summary":
            return
        entities = store.load_mlflow().entities
        tags = {"sweep": self._sweep, "job": key, "format_version": str(TRACKING_VERSION)} | _code_version() | tags
        tags = {key: value[:5000] for key, value in tags.items()}
        params = [entities.Param(store.legal_key(key), value[:6000]) for key, value in parameters.items()]
        with self._run_is_open:
            if self._stopped:
                return
            if earlier:
                run = earlier.run_id
                self._call(client.log_batch, run, tags=[entities.RunTag(*tag) for tag in tags.items()])
                if earlier.status == "FAILED" and "error" not in tags:
                    self._call(client.set_tag, run, "error", "")
            else:
                run = self._call(client.create_run, self._experiment_id, tags=tags, run_name=name[:200]).info.run_id
            ending = "KILLED"
            try:
                calls = [partial(client.log_batch, run, params=params)]
                calls += [partial(client.log_batch, run, metrics[i : i + BATCH]) for i in range(0, len(metrics), BATCH)]
                calls += [partial(client.log_artifact, run, str(path)) for path in files]
                for call in calls:
                    if self._stopped:
                        return
                    self._call(call)
                ending = status
            finally:
                self._call(client.set_terminated, run, ending)


@cache
def _code_version() -> dict[str, str]:
    tags = {"version": stitchrl.__version__, "mlflow.source.name": "stitchrl"}
    checkout = Path(stitchrl.__file__).parents[2]
    try:
        if (checkout / ".git").exists():
            command = [
                "git",
                "-C",
                str(checkout),
                "describe",
                "--always",
                "--dirty",
                "--abbrev=40",
                "--exclude=*",
            ]
            commit = subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
        else:
            origin = json.loads(metadata.distribution("stitchrl").read_text("direct_url.json") or "{}")
            commit = origin.get("vcs_info", {}).get("commit_id")
    except (OSError, metadata.PackageNotFoundError):
        commit = None
    return tags | ({"mlflow.source.git.commit": commit} if commit else {})
