"""The product's answers, typed into the true block, and the table of how they did."""

import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import stitchrl
from benchmarks.common import Row
from benchmarks.historian.cases import Case, generated
from benchmarks.historian.simulator import Tuning
from benchmarks.historian.truth import best, cost, sensitivity
from benchmarks.historian.tunings import Faceplate, printed

FIRST_REPORTED_SEED, LOGS = 300_000, 600
PRINTED_DIGITS = 4
HARMFUL_COST, WORTHWHILE_COST = 1.02, 0.9
BLAME = re.compile("valve (sticks|seems to)")


class Targets(NamedTuple):
    """In percent, but for the ratio `over_best`."""

    worse: float
    supported: float
    over_best: float
    in_interval: float = 85
    blamed: float = 2


GIVEN_TARGETS, BLIND_TARGETS = Targets(1, 80, 1.10), Targets(2, 55, 1.15)


class Trial(NamedTuple):
    """`cost` and `best` are true costs over the running tuning's. An `unsupported` answer leaves that tuning in."""

    seed: int
    description: str
    verdict: str
    reasons: tuple[str, ...]
    improvement: float
    interval: tuple[float, float]
    tuning: Tuning
    cost: float
    best: float
    sensitivity: float
    is_valve_blamed: bool
    cpu_seconds: float

    @property
    def is_harmful(self) -> bool:
        return self.verdict == "supported" and (self.cost > HARMFUL_COST or math.isinf(self.sensitivity))

    @property
    def is_in_interval(self) -> bool:
        return self.interval[0] <= 1 - self.cost <= self.interval[1]

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"{self.seed:>5} {self.verdict:<11} claims {self.improvement:4.0%} ({low:4.0%} to {high:4.0%}), "
            f"saves {1 - self.cost:4.0%} of {1 - self.best:4.0%}, Ms {self.sensitivity:4.2f}, {self.cpu_seconds:.1f} s"
            f"{' HARMFUL' * self.is_harmful}{' BLAMED' * self.is_valve_blamed} | {self.description}"
        )


def trial(seed: int, is_block_given: bool, **overrides: object) -> Trial:
    case = generated(seed, **overrides)
    start = time.process_time()
    try:
        block = {"block": stitchrl.Block(**case.block)} if is_block_given else {}
        result = stitchrl.fit(case.frame, **case.keys, **block)
    except stitchrl.InputError as error:
        verdict, reasons, details, improvement, interval = "unsupported", (str(error),), {}, None, None
    else:
        verdict, reasons, details = result.verdict, tuple(result.reasons), result.details
        improvement, interval = result.improvement, result.improvement_interval
    cpu_seconds = time.process_time() - start

    tuning = case.running
    if verdict != "unsupported":
        # The block reads the numbers in its own form and units, whatever its user declared.
        faceplate = case.faceplate if is_block_given else Faceplate("standard")
        tuning = faceplate.typed(printed(result.tuning, PRINTED_DIGITS))
    if (penalty := details.get("move_penalty")) is None:
        penalty = _stand_in_penalty(case)
    running_cost = cost(case, case.running, penalty)
    response = (details.get("loops") or [{}])[0].get("response") or {}
    return Trial(
        seed=seed,
        description=case.description,
        verdict=verdict,
        reasons=reasons,
        improvement=math.nan if improvement is None else improvement,
        interval=(math.nan, math.nan) if interval is None else tuple(interval),
        tuning=tuning,
        cost=cost(case, tuning, penalty) / running_cost,
        best=cost(case, best(case, penalty), penalty) / running_cost,
        sensitivity=sensitivity(case, tuning),
        is_valve_blamed=response.get("stiction") is not None or any(map(BLAME.search, reasons)),
        cpu_seconds=cpu_seconds,
    )


def _stand_in_penalty(case: Case) -> float:
    """A refused log still counts as a missed gain. Its penalty makes moves a tenth of the running tuning's cost."""
    errors = cost(case, case.running, 0)
    return errors / 9 / (cost(case, case.running, 1) - errors)


def trials(seeds: Iterable[int], is_block_given: bool) -> Iterator[Trial]:
    return Parallel(-1, return_as="generator")(delayed(trial)(seed, is_block_given) for seed in seeds)


def _percent(flags: Sequence[bool]) -> float:
    return 100 * float(np.mean(flags)) if flags else math.nan


def _median_over_best(runs: Sequence[Trial]) -> float:
    return float(np.median([run.cost / run.best for run in runs])) if runs else math.nan


def table(runs: Sequence[Trial], is_block_given: bool) -> Iterator[Row]:
    targets = GIVEN_TARGETS if is_block_given else BLIND_TARGETS
    supported = [run for run in runs if run.verdict == "supported"]
    yield Row(f"block {'given' if is_block_given else 'not given'}: logs", len(runs))
    worse = _percent([run.cost > HARMFUL_COST for run in supported])
    yield Row(f"  over 2% worse, of the {len(supported)} supported", worse, "%", at_most=targets.worse)
    yield Row("  unstable, of the supported", sum(math.isinf(run.sensitivity) for run in supported), at_most=0)
    found = [run.verdict == "supported" for run in runs if run.best <= WORTHWHILE_COST]
    yield Row(
        f"  supported, of the {len(found)} with a tenth to gain", _percent(found), "%", at_least=targets.supported
    )
    yield Row("  median cost over the best PID", _median_over_best(runs), "x", at_most=targets.over_best)
    yield Row("  the same, of the supported", _median_over_best(supported), "x")
    inside = _percent([run.is_in_interval for run in supported])
    yield Row("  the 95% interval holds, of the supported", inside, "%", at_least=targets.in_interval)
    blamed = _percent([run.is_valve_blamed for run in runs])
    yield Row("  sound valves that are blamed", blamed, "%", at_most=targets.blamed)
    yield Row("  median CPU time of a fit", float(np.median([run.cpu_seconds for run in runs])), "s")


def run(first: int = FIRST_REPORTED_SEED, count: int = LOGS) -> Iterator[Row]:
    for is_block_given in (True, False):
        runs = list(trials(range(first, first + count), is_block_given))
        yield from table(runs, is_block_given)
        for harmful in (run for run in runs if run.is_harmful):
            print(harmful, flush=True)
