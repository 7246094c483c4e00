"""One job, wherever it runs. It returns its files, so a worker needs no shared folder."""

import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from stitchrl.cli.factory import Data, Factory
from stitchrl.core.errors import InputError
from stitchrl.core.secrets import redact
from stitchrl.outputs.job import LOG, files_of
from stitchrl.tasks.evaluate import evaluate
from stitchrl.tasks.optimise import optimise


class Order(NamedTuple):
    number: int
    config: dict[str, Any]
    data: Data | None  # None where the seed decides it


class Reply(NamedTuple):
    number: int
    files: dict[str, str]
    error: str | None = None


def work(order: Order, on_progress: Callable[[int], object] | None = None) -> Reply:
    try:
        problem = Factory().problem(order.config, order.data)
        problem.drive = lambda name, search: search.run(on_progress and (lambda search: on_progress(search.t)))
        outcome = (evaluate if order.config["task"] == "evaluate" else optimise)(problem)
        return Reply(order.number, files_of(outcome) | {LOG: "".join(f"{w}\n" for w in outcome.result["warnings"])})
    except InputError as error:
        return Reply(order.number, {LOG: f"{error}\n"}, redact(str(error)))
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error} (the traceback is in {LOG})"
        return Reply(order.number, {LOG: redact(traceback.format_exc())}, redact(cause))
