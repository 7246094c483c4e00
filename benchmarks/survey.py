"""Surveys of generated units. `python -m benchmarks.survey SEED...` lists the wrong advice for those seeds.

Thresholds are set on seeds below FIRST_REPORTED_SEED, and the reported figures come from those after it.
"""

import sys
from collections.abc import Iterator

from benchmarks.common import Row
from benchmarks.unit.table import confusion, source_rows, trial, unit_rows
from benchmarks.unit.units import spreading_unit, whole_unit

FIRST_REPORTED_SEED = 51_000
UNITS, SPREADS = 14, 26  # every tag style twice, in 336 loops; and 40 oscillations in all


def run() -> Iterator[Row]:
    seeds = range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + UNITS + SPREADS)
    trials = [trial(whole_unit(seed)) for seed in seeds[:UNITS]]
    print(confusion([answer for one in trials for answer in one.answers]).to_string())
    yield from unit_rows(trials)
    yield from source_rows(trials + [trial(spreading_unit(seed)) for seed in seeds[UNITS:]])


def list_mistakes(seeds: list[int]) -> None:
    trials = []
    for seed in seeds:
        unit = whole_unit(seed)
        trials.append(trial(unit, n_jobs=1))
        mistakes = [answer for answer in trials[-1].answers if not answer.is_right]
        print(f"{seed}: {unit.description}", *mistakes, sep="\n  ", flush=True)
    print(confusion([answer for one in trials for answer in one.answers]).to_string())
    print(*unit_rows(trials), *source_rows(trials), sep="\n")


if __name__ == "__main__":
    list_mistakes([int(seed) for seed in sys.argv[1:]] or [0])
