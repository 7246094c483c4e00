"""The product's answers to troubled logs, typed into the true block, and the table of how they did."""

import argparse
import math
import os
import re
import traceback
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import Any, NamedTuple

from joblib import Parallel, delayed

import stitchrl
from benchmarks.common import Row
from benchmarks.historian.simulator import HIGHEST_ACTION, LOWEST_ACTION
from benchmarks.historian.situations import SITUATIONS
from benchmarks.historian.table import HARMFUL_COST, PRINTED_DIGITS, WORTHWHILE_COST, _percent
from benchmarks.historian.troubled_truth import best, performance, sensitivity
from benchmarks.historian.troubles import CYCLE, TroubledCase, troubled, under_test
from benchmarks.historian.truth import HIGHEST_SENSITIVITY
from benchmarks.historian.tunings import printed, simc

FIRST_REPORTED_SEED, LOGS = 340_000, 60 * len(CYCLE)
HARMFUL_ERROR, SAFE_SHARE_OF_SPAN = 1.5, 0.1
MOST_ROWS_OF_A_TEST = 100_000


class Trial(NamedTuple):
    """`cost`, `best` and the RMS `error` are over the running tuning's. An `unsupported` answer leaves that in."""

    seed: int
    situation: str
    description: str
    cause: str | None
    is_sluggish: bool
    verdict: str  # "crashed" if the product raised what it should not
    objection: str
    improvement: float
    cost: float
    best: float
    error: float
    sensitivity: float
    is_step_too_large: bool = False
    after_test: "Trial | None" = None

    @property
    def is_supported(self) -> bool:
        return self.verdict == "supported"

    @property
    def has_gain(self) -> bool:
        return self.best <= WORTHWHILE_COST

    @property
    def is_harmful(self) -> bool:
        is_worse = self.cost > HARMFUL_COST or self.error > HARMFUL_ERROR or math.isinf(self.sensitivity)
        return self.is_supported and is_worse

    @property
    def is_cause_named(self) -> bool:
        return bool(self.cause and re.search(self.cause, self.objection, re.IGNORECASE))

    def __str__(self) -> str:
        flags = {
            " HARMFUL": self.is_harmful,
            " MISSED": not self.cause and self.has_gain and not self.is_supported,
            " MISNAMED": self.cause and not self.is_cause_named,
            " STEP TOO LARGE": self.is_step_too_large,
        }
        return (
            f"{self.seed:>5} {self.situation:<17} {self.verdict:<11} claims {self.improvement:4.0%}, "
            f"saves {1 - self.cost:4.0%} of {1 - self.best:4.0%}, Ms {self.sensitivity:4.2f}, error {self.error:.2f}x"
            f"{''.join(flag for flag, applies in flags.items() if applies)} | {self.description} | {self.objection}"
        ) + (f"\n{self.after_test}" if self.after_test else "")


def trial(seed: int, situation: str | None = None, **overrides: Any) -> Trial:
    case = troubled(seed, situation, **overrides)
    judged, test = _judged(case)
    if test is None:
        return judged
    judged = judged._replace(is_step_too_large=abs(test["size"]) > _largest_safe_step(case, test["column"]) * 1.001)
    rows = (test["steps"] + 1) * test["hold"] / case.scene.base.choices.row
    if case.situation != "steady" or rows > MOST_ROWS_OF_A_TEST:
        return judged
    tested = under_test(case, test["column"], test["size"], test["hold"], test["steps"])
    return judged._replace(after_test=_judged(tested)[0])


def _largest_safe_step(case: TroubledCase, column: str) -> float:
    span = HIGHEST_ACTION - LOWEST_ACTION if column == case.keys["action"] else case.scene.span
    return max(float(case.frame[column].diff().abs().max()), SAFE_SHARE_OF_SPAN * span)


def _judged(case: TroubledCase) -> tuple[Trial, dict[str, Any] | None]:
    """The trial, and the test that the product advises."""
    frame, tuning, details, improvement = case.frame, case.running, {}, None
    try:
        result = stitchrl.fit(frame, **case.keys, block=stitchrl.Block(**case.block))
    except stitchrl.InputError as error:
        verdict, objection = "unsupported", str(error)
    except Exception as error:
        traceback.print_exc()
        verdict, objection = "crashed", type(error).__name__
    else:
        verdict, objection = result.verdict, next(iter(result.reasons), "")
        details, improvement = result.details, result.improvement
        if verdict != "unsupported":
            tuning = case.scene.base.faceplate.typed(printed(result.tuning, PRINTED_DIGITS))
    before, after = performance(case, case.running), performance(case, tuning)
    if (penalty := details.get("move_penalty")) is None:
        penalty = _stand_in_penalty(case)
    judged = Trial(
        seed=case.seed,
        situation=case.situation,
        description=case.description,
        cause=case.cause,
        is_sluggish=case.scene.base.choices.tuning == "sluggish",
        verdict=verdict,
        objection=objection,
        improvement=math.nan if improvement is None else improvement,
        cost=after.cost(penalty) / before.cost(penalty),
        best=performance(case, best(case, penalty)).cost(penalty) / before.cost(penalty),
        error=math.sqrt(after.error / before.error),
        sensitivity=sensitivity(case, tuning),
    )
    return judged, next(iter(details.get("tests") or []), None)


def _stand_in_penalty(case: TroubledCase) -> float:
    """A refused log still counts as a missed gain. Its penalty makes moves a tenth of a sound tuning's cost.

    A sluggish tuning hardly moves, so a penalty taken from it would hide all that there is to gain.
    """
    textbook = simc(case.scene.loop.plant, case.scene.loop.controller, slowness=1.5)
    sound = performance(case, textbook if sensitivity(case, textbook) <= HIGHEST_SENSITIVITY else case.running)
    return sound.error / 9 / sound.move


def trials(seeds: Iterable[int], situations: Sequence[str | None] = (None,), jobs: int = -1) -> Iterator[Trial]:
    return Parallel(jobs, return_as="generator")(delayed(trial)(*pair) for pair in zip(seeds, cycle(situations)))


def table(runs: Sequence[Trial]) -> Iterator[Row]:
    every_fit = [*runs, *(run.after_test for run in runs if run.after_test)]
    supported = [run for run in every_fit if run.is_supported]
    yield Row("troubled logs", len(runs))
    yield Row("  fits that crash", sum(run.verdict == "crashed" for run in every_fit), at_most=0)
    worse = _percent([run.cost > HARMFUL_COST for run in supported])
    yield Row(f"  over 2% worse, of the {len(supported)} supported", worse, "%", at_most=1)
    yield Row("  unstable, of the supported", sum(math.isinf(run.sensitivity) for run in supported), at_most=0)
    erring = sum(run.error > HARMFUL_ERROR for run in supported)
    yield Row("  over 1.5 times the running error, of the supported", erring, at_most=0)
    due = [run for run in runs if not run.cause and run.has_gain]
    found = _percent([run.is_supported for run in due])
    yield Row(f"  supported, of the {len(due)} that show the plant with a tenth to gain", found, "%", at_least=75)
    sluggish = [run.is_supported for run in due if run.is_sluggish]
    yield Row(f"  the same, of the {len(sluggish)} sluggish ones", _percent(sluggish), "%", at_least=75)
    named = [run.is_cause_named for run in runs if run.cause]
    yield Row(f"  the first objection names the cause, of the {len(named)} with one", _percent(named), "%", at_least=80)
    # A steady log with a gain and no test that can be run is a miss, unless it was answered without one.
    finals = [run.after_test or run for run in runs if run.situation == "steady"]
    tested = [run.is_supported for run in finals if run.has_gain]
    what = f"  supported after the advised test, of the {len(tested)} with a tenth to gain"
    yield Row(what, _percent(tested), "%", at_least=80)
    yield Row("  advised steps that are too large", sum(run.is_step_too_large for run in runs), at_most=0)


def summary(runs: Sequence[Trial]) -> Iterator[str]:
    every_fit = [*runs, *(run.after_test for run in runs if run.after_test)]
    for situation in [*SITUATIONS, "advised_test"]:
        if own := [run for run in every_fit if run.situation == situation]:
            due = [run.is_supported for run in own if run.has_gain]
            right = (
                f"cause named in {sum(run.is_cause_named for run in own)}"
                if own[0].cause
                else f"{sum(due)} of {len(due)} gains found"
            )
            supported, harmful = sum(run.is_supported for run in own), sum(run.is_harmful for run in own)
            yield f"{situation:<18}{len(own):>3} logs, {supported:>3} supported, {harmful:>2} harmful, {right}"


def run(first: int = FIRST_REPORTED_SEED, count: int = LOGS) -> Iterator[Row]:
    runs = list(trials(range(first, first + count)))
    yield from table(runs)
    for each in runs:
        if each.is_harmful or (each.after_test and each.after_test.is_harmful):
            print(each, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.historian.troubled_table", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed; those from 340,000 on are kept for the report")
    parser.add_argument("count", type=int)
    parser.add_argument("situations", nargs="?", help=f"taken in turns, with commas between: {', '.join(SITUATIONS)}")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default, one a core")
    arguments = parser.parse_args()
    situations = arguments.situations.split(",") if arguments.situations else [None]
    if unknown := set(situations) - {None, *SITUATIONS}:
        parser.error(f"no such situation: {', '.join(sorted(unknown))}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    runs = []
    for each in trials(range(arguments.first, arguments.first + arguments.count), situations, arguments.jobs):
        print(each, flush=True)
        runs.append(each)
    print("", *summary(runs), "", *table(runs), sep="\n")


if __name__ == "__main__":
    main()
