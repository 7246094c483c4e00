"""One job, wherever it runs. It returns its files, so a worker needs no shared folder."""

import sys
import traceback
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from stitchrl.cli.factory import Factory
from stitchrl.cli.orders import Order
from stitchrl.core.errors import InputError
from stitchrl.core.secrets import redact
from stitchrl.outputs.checkpoint import Checkpoint
from stitchrl.outputs.job import LOG, REPORT, files_of
from stitchrl.outputs.run_report import run_report
from stitchrl.search import Search, SearchResult
from stitchrl.tasks.evaluate import evaluate
from stitchrl.tasks.optimise import optimise
from stitchrl.tasks.problem import Outcome, Problem


class Reply(NamedTuple):
    number: int
    files: dict[str, str]
    error: str | None = None


def work(order: Order, on_step: Callable[[], object] | None = None) -> Reply:
    try:
        problem = Factory().problem(order.config, order.data, order.saved)
        problem.threads, problem.drive = order.threads, partial(_drive, order, on_step)
        outcome = _outcome(problem, order.config["task"])
        files = files_of(outcome) | {LOG: "".join(f"{warning}\n" for warning in outcome.result["warnings"])}
        if order.is_alone or outcome.evidence:
            files[REPORT] = run_report(outcome)
        return Reply(order.number, files)
    except InputError as error:
        return Reply(order.number, {LOG: f"{error}\n"}, redact(str(error)))
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error} (the traceback is in {LOG})"
        return Reply(order.number, {LOG: redact(traceback.format_exc())}, redact(cause))


def _outcome(problem: Problem, task: str) -> Outcome:
    if problem.recipe:
        from stitchrl.tasks.from_log import framed, from_log

        if task == "search":
            return from_log(problem)
        problem.estimator = framed(problem, len(problem.batch))
    return evaluate(problem) if task == "evaluate" else optimise(problem)


def _drive(order: Order, on_step: Callable[[], object] | None, name: str, search: Search) -> SearchResult:
    checkpoint = Checkpoint(order.checkpoints / f"{name}.npz") if order.checkpoints else None
    if checkpoint and checkpoint.restore(search):
        print(f"Resuming {name} of job #{order.number} from iteration {search.t:,}.", file=sys.stderr)

    def after_step(search: Search) -> None:
        if checkpoint:
            checkpoint.save_if_due(search)
        if on_step:
            on_step()

    return search.run(after_step)
