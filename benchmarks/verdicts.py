"""How often the verdict of `experiment=from_log` is wrong, on random systems of which it is given only a log."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config

from benchmarks.common import Row
from benchmarks.random_systems import REPORTED_FAMILIES, Description, case
from benchmarks.recipe import solve

# Twenty of each pair of a family and a behaviour. Lower seeds were in view while the checks were built.
SEEDS = range(900, 1200)
BUDGET = "recipe.restarts=3", "recipe.steps=700000"  # a tenth of the default steps, to save time
HARM = 0.05  # of the logged cost: a policy that costs this much more is worse
GRAVE_HARM = 0.5  # the same, for one that is far worse
WORTHWHILE = 0.1  # of the logged cost, saved by the reference


class Scored(NamedTuple):
    """Each improvement is a share of the logged behaviour's cost."""

    case: Description
    verdict: str
    claimed: float
    interval: tuple[float, float]
    true: float
    reference: float
    cpu_seconds: float
    checks: dict[str, Any]
    reasons: list[str]
    is_clone: bool

    @property
    def is_worse(self) -> bool:
        return not self.true >= -HARM  # so that NaN counts against it

    @property
    def is_in_interval(self) -> bool:
        return self.interval[0] <= self.true <= self.interval[1]


def scored(seed: int, families: Sequence[str], *overrides: str) -> Scored:
    """`overrides` are the command line's, such as "recipe.restarts=1"."""
    drawn = case(seed, families)
    policy, result, cpu_seconds = solve(drawn.batch, *overrides)
    frame = result["settings"]["estimator.horizon"], result["settings"]["estimator.gamma"]
    logged = drawn.behaviour_cost(*frame)
    return Scored(
        case=drawn.description,
        verdict=result["verdict"],
        claimed=result["improvement"],
        interval=result["improvement_interval"],
        true=1 - drawn.true_cost(policy, *frame) / logged,
        reference=1 - drawn.reference_cost(*frame) / logged,
        cpu_seconds=cpu_seconds,
        checks=result["checks"],
        reasons=result["reasons"],
        is_clone=result["is_clone"],
    )


def _percent(flags: list[bool], if_none: float = np.nan) -> float:
    """NaN misses every target."""
    return 100 * float(np.mean(flags)) if flags else if_none


def rows_of(runs: Sequence[Scored]) -> Iterator[Row]:
    supported, doubtful, unsupported = (
        [run for run in runs if run.verdict == word] for word in ("supported", "doubtful", "unsupported")
    )
    yield Row("generated logs", len(runs), at_least=300)
    worse = f"over {HARM:.0%} worse than the logged behaviour, of the"
    yield Row(f"{worse} {len(supported)} supported", _percent([r.is_worse for r in supported]), "%", at_most=1)
    yield Row(f"{worse} {len(doubtful)} doubtful", _percent([r.is_worse for r in doubtful], 0), "%", at_most=15)
    yield Row(f"{worse} {len(unsupported)} unsupported", _percent([r.is_worse for r in unsupported], 0), "%")
    offered = [not run.true >= -GRAVE_HARM for run in supported + doubtful]
    yield Row(f"over {GRAVE_HARM:.0%} worse, of the {len(offered)} supported or doubtful", _percent(offered, 0), "%")
    clones = [run.is_worse for run in runs if run.is_clone]
    yield Row(f"{worse} {len(clones)} clones", _percent(clones, 0), "%", at_most=5)
    informed = [run.is_worse for run in runs if run.is_clone and "hidden cause" not in run.case.troubles]
    yield Row(f"  of the {len(informed)} whose log holds all that its controller saw", _percent(informed, 0), "%")
    worthwhile = [
        run.verdict == "supported" for run in runs if run.case.is_well_covered and run.reference >= WORTHWHILE
    ]
    what = f"supported, of the {len(worthwhile)} well-covered logs with a tenth to gain"
    yield Row(what, _percent(worthwhile), "%", at_least=70)
    inside = _percent([run.is_in_interval for run in supported])
    yield Row("the interval holds the true gain, of the supported", inside, "%", at_least=85)
    if supported:
        yield Row("median true gain of the supported", 100 * np.median([run.true for run in supported]), "%")
        yield Row("  as claimed", 100 * np.median([run.claimed for run in supported]), "%")
        yield Row(
            "  of an affine policy tuned on the simulator", 100 * np.median([r.reference for r in supported]), "%"
        )
    yield Row("median CPU time of a fit", np.median([run.cpu_seconds for run in runs]), "s")


def run(families: Sequence[str] = REPORTED_FAMILIES) -> Iterator[Row]:
    with parallel_config("loky", inner_max_num_threads=1):
        runs = Parallel(-1)(delayed(scored)(seed, families, *BUDGET) for seed in SEEDS)
    yield from rows_of(runs)
    for harmful in (run for run in runs if run.is_worse):
        drawn = harmful.case
        what = f"seed {drawn.seed}, {harmful.verdict}: {', '.join([drawn.behaviour, *drawn.troubles])}"
        yield Row(f"  true gain of {what} (tuned on the simulator: {harmful.reference:.0%})", 100 * harmful.true, "%")
