"""Whether `verify` tells a real change of tuning from a change of loads, on pairs of days of the historian's loops.

The thresholds are set on seeds below FIRST_REPORTED_SEED, and the reported figures come from those after it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import stitchrl
from benchmarks.common import Row
from benchmarks.historian.cases import RUNNING_DIGITS, TUNINGS, Case, generated
from benchmarks.historian.days import Climate, Load, random_day
from benchmarks.historian.margins import peak_sensitivity
from benchmarks.historian.recorder import held
from benchmarks.historian.simulator import Day, Plant, Tuning, simulate
from benchmarks.historian.tunings import printed

FIRST_REPORTED_SEED, PAIRS = 49_000, 500
UNCHANGED_SHARE, CHANGED_PLANT_SHARE, STEADY_SHARE, BLOCK_GIVEN_SHARE = 0.3, 0.2, 0.2, 0.5
LOAD_FACTOR = 3.0  # the second day's loads are up to so many times larger or smaller
CHANGED_NOISE_SHARE, NOISE_FACTOR = 0.2, 3.0  # and so is its sensor noise, in this share of the pairs
PLANT_FACTORS = (1.5, 2.2)  # by which a changed gain, lag or dead time rises or falls
WILDEST_SENSITIVITY = 8.0  # nobody would leave a loop running with more
REAL_CHANGE = 0.2  # of the cost


class Pair(NamedTuple):
    """`case` holds the first day's plant and tuning. Only `logs` and `keys` are for the product's eyes."""

    case: Case
    days: tuple[Day, Day]
    plant: Plant
    tuning: Tuning
    logs: tuple[pd.DataFrame, pd.DataFrame]
    keys: dict[str, Any]

    def improvement(self, move_penalty: float) -> float:
        """What the new tuning really saves over both days. If the plant has changed, over the second."""
        days = self.days if self.plant == self.case.plant else self.days[1:]
        old, new = (
            sum(self._cost(tuning, day, move_penalty) for day in days) for tuning in (self.case.running, self.tuning)
        )
        return 1 - new / old

    @property
    def both_tunings(self) -> dict[str, Any]:
        """The keys of a user who gives the block, with what it held on each day."""
        old, new = (_typed(self.case, tuning) for tuning in (self.case.running, self.tuning))
        return self.case.keys | {"block": stitchrl.Block(**self.case.block | {"running": new}), "previous": old}

    def _cost(self, tuning: Tuning, day: Day, move_penalty: float) -> float:
        trace, chosen = simulate(self.plant, self.case.controller, tuning, day), self.case.choices
        moves = np.diff(held(trace.output, chosen.scan, chosen.row * np.arange(chosen.rows + 1)))
        return float(np.mean((day.setpoint - trace.measurement) ** 2) + move_penalty * np.mean(moves**2))


def pair_of(seed: int, noise_factor: float = 1.0, **overrides: Any) -> Pair:
    """The second day has `noise_factor` times the first's sensor noise. Keywords pin the first day's `Choices`."""
    case, rng = generated(seed, **overrides), np.random.default_rng([seed, *b"pair"])
    is_unchanged, is_plant_changed, is_steady, is_block_given = rng.random(4) < (
        UNCHANGED_SHARE,
        CHANGED_PLANT_SHARE,
        STEADY_SHARE,
        BLOCK_GIVEN_SHARE,
    )
    style = rng.choice([style for style in TUNINGS if style != case.choices.tuning])
    tuning = case.running if is_unchanged else generated(seed, **overrides | {"tuning": style}).running
    plant = _changed_plant(case, tuning, rng) if is_plant_changed else case.plant
    first, second = random_day(case.climate, rng), random_day(_with_other_loads(case.climate, rng), rng)
    second = second._replace(noise=noise_factor * second.noise)
    if is_steady:
        second = second._replace(setpoint=np.full_like(second.setpoint, case.climate.resting_setpoint))
    logs = (
        case.log_of(first, simulate(case.plant, case.controller, case.running, first)),
        case.log_of(second, simulate(plant, case.controller, tuning, second)),
    )
    keys = case.keys
    if is_block_given:  # with either day's numbers
        running = _typed(case, tuning if rng.random() < 1 / 2 else case.running)
        keys |= {"block": stitchrl.Block(**case.block | {"running": running})}
    return Pair(case, (first, second), plant, tuning, logs, keys)


def _typed(case: Case, tuning: Tuning) -> np.ndarray:
    """A switch sets the block's direction."""
    return np.abs(printed(case.faceplate.shown(tuning), RUNNING_DIGITS))


def _with_other_loads(climate: Climate, rng: np.random.Generator) -> Climate:
    inward, outward = (
        Load(*(size * LOAD_FACTOR ** rng.uniform(-1, 1) for size in load))
        for load in (climate.input_load, climate.output_load)
    )
    return climate._replace(input_load=inward, output_load=outward)


def _changed_plant(case: Case, tuning: Tuning, rng: np.random.Generator) -> Plant:
    """Its gain, or else the longer of its lag and its dead time."""
    plant, size = case.plant, rng.uniform(*PLANT_FACTORS)
    is_gain = rng.random() < 1 / 2 or plant.is_integrating
    for factor in rng.permutation([size, 1 / size]):
        if is_gain:
            changed = plant._replace(gain=plant.gain * factor)
        elif plant.dead_time > plant.lags[0]:
            changed = plant._replace(dead_time=plant.dead_time * factor)
        else:
            changed = plant._replace(lags=(plant.lags[0] * factor, *plant.lags[1:]))
        if peak_sensitivity(changed, case.controller, tuning) < WILDEST_SENSITIVITY:
            return changed
    return plant


class Trial(NamedTuple):
    seed: int
    verdict: str
    interval: tuple[float, float]
    truth: float
    is_retuned: bool
    is_plant_changed: bool
    is_too_slow: bool
    names_plant: bool | None
    finds_retuned: bool | None

    @property
    def is_right(self) -> bool:
        return self.verdict == ("better" if self.truth > 0 else "worse")

    @property
    def is_claim(self) -> bool:
        return self.verdict != "unclear"


def noise_factor_of(seed: int) -> float:
    rng = np.random.default_rng([seed, *b"noise"])
    return NOISE_FACTOR ** rng.uniform(-1, 1) if rng.random() < CHANGED_NOISE_SHARE else 1.0


def trial(seed: int, gives_both: bool) -> Trial:
    pair = pair_of(seed, noise_factor_of(seed))
    facts = pair.tuning != pair.case.running, pair.plant != pair.case.plant, pair.case.is_too_slow
    try:
        check = stitchrl.verify(*pair.logs, **pair.both_tunings if gives_both else pair.keys)
    except stitchrl.InputError:  # a refused pair still counts, by its errors alone
        return Trial(seed, "unclear", (math.nan, math.nan), pair.improvement(0), *facts, None, None)
    truth = pair.improvement(check.move_penalty)
    return Trial(
        seed, check.verdict, check.improvement_interval, truth, *facts, check.plant_changed, check.tuning_changed
    )


def _share(what: str, flags: Sequence[bool], **target: float) -> Row:
    return Row(what.format(len(flags)), 100 * float(np.mean(flags)) if flags else math.nan, "%", **target)


def table(runs: Sequence[Trial], given: str) -> Iterator[Row]:
    real, claims = [run for run in runs if abs(run.truth) >= REAL_CHANGE], [run for run in runs if run.is_claim]
    yield Row(f"pairs of days with different loads, {given}", len(runs))
    yield _share("  right, of the {} real changes of a fifth or more", [run.is_right for run in real], at_least=90)
    plain = [run.is_right for run in real if not (run.is_plant_changed or run.is_too_slow)]
    yield _share("    of the {} with one plant and rows that are quick enough", plain)
    yield _share(
        "  the tuning is said not to have changed, of the {} real changes", [run.finds_retuned is False for run in real]
    )
    unchanged = [run.is_claim for run in runs if not run.is_retuned]
    yield _share("  a change is claimed, of the {} unchanged loops", unchanged, at_most=5)
    yield _share("  the wrong way round, of the {} claims", [run.truth != 0 and not run.is_right for run in claims])
    inside = [run.interval[0] <= run.truth <= run.interval[1] for run in claims]
    yield _share("  the 95% interval holds, of the {} claims", inside)
    kept = [run.finds_retuned is False for run in runs if not run.is_retuned]
    yield _share("  the tuning is said not to have changed, of the {} unchanged loops", kept)
    for is_changed, kind in ((True, "changed"), (False, "unchanged")):
        named = [bool(run.names_plant) for run in runs if run.is_plant_changed == is_changed]
        yield _share(f"  a change of plant is named, of the {{}} {kind} plants", named)


def run(first: int = FIRST_REPORTED_SEED, count: int = PAIRS) -> Iterator[Row]:
    for gives_both, given in ((False, "at most one tuning given"), (True, "both tunings given")):
        yield from table(Parallel(-1)(delayed(trial)(seed, gives_both) for seed in range(first, first + count)), given)
