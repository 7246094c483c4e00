"""Spreads jobs over a Dask cluster, through joblib."""

from collections.abc import Iterator
from functools import cache
from typing import Any

from joblib import Parallel, delayed

from stitchrl.cli.factory import Data
from stitchrl.cli.sweep.job_spec import JobSpec
from stitchrl.cli.sweep.joblib_launcher import surviving
from stitchrl.cli.sweep.run_job import JobReturn, run_job
from stitchrl.core.errors import InputError
from stitchrl.core.extras import require

PATIENCE = 15  # seconds, for the scheduler and then for a first worker


class Cluster:
    def __init__(self, address: str) -> None:
        self._dask = require("distributed", "dask", "parallel.scheduler")
        try:
            self._client = self._dask.Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"no Dask scheduler answers at {address}. Start one, or check parallel.scheduler"
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            self.close()
            raise InputError(f"the Dask scheduler at {address} has no workers. Start some") from None

    def returns(self, specs: list[JobSpec]) -> Iterator[JobReturn]:
        from joblib._dask import DaskDistributedBackend

        class Backend(DaskDistributedBackend):  # type: ignore[misc]
            def effective_n_jobs(self, n_jobs: int) -> int:
                return 2  # joblib would run the jobs here if the cluster had one core; they are all sent anyway

        # A task and not a scatter, so that the scheduler can send the data again when a worker dies.
        shared = {id(spec.data): spec.data for spec in specs if spec.data}
        sent = {key: self._client.submit(_same, data, pure=False) for key, data in shared.items()}

        def spread(some: list[JobSpec]) -> Iterator[JobReturn]:
            options = {"return_as": "generator_unordered", "batch_size": 1, "pre_dispatch": "all"}
            bare = ((spec._replace(data=None, checkpoints=None, threads=1), sent.get(id(spec.data))) for spec in some)
            return Parallel(-1, Backend(client=self._client), **options)(delayed(_work)(*pair) for pair in bare)

        yield from surviving(specs, spread, self._dask.KilledWorker, sum(self._client.nthreads().values()) or 1)
        self.close()

    def close(self) -> None:
        self._client.close()


def _same(data: Data) -> Data:
    return data


@cache
def _one_blas_thread() -> Any:
    """As on the command line, since a threaded BLAS sums in another order."""
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _work(spec: JobSpec, data: Data | None) -> JobReturn:
    _one_blas_thread()
    return run_job(spec._replace(data=data))
