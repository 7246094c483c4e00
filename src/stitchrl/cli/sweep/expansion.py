"""Turns sweep overrides into one list of overrides for each job."""

import math
import re
from itertools import islice
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.types import Override, RangeSweep

from stitchrl.core.errors import InputError
from stitchrl.results.job import LOGISTICS

MOST_JOBS = 20_000  # whose list, summary and report still take seconds
_NUMBER = re.compile(r"([A-Za-z_][\w.]*)=(-?(?:0|[1-9][0-9]*)(\.[0-9]+)?(e[-+]?[0-9]+)?)")


def _count(override: Override) -> int:
    if isinstance(sweep := override.value(), RangeSweep) and sweep.step:
        return max(0, math.ceil(((sweep.stop or 0) - (sweep.start or 0)) / sweep.step))
    return sum(1 for _ in islice(override.sweep_string_iterator(), MOST_JOBS + 1))


def first_combination(overrides: list[Override]) -> list[str]:
    """Enough to compose a config and see its sweeper, which may understand sweeps that the basic one does not."""
    found = []
    for override in overrides:
        if not override.is_sweep_override():
            found.append(f"{override.get_key_element()}={override.get_value_element_as_str()}")
        elif override.is_discrete_sweep() and 0 < _count(override) <= MOST_JOBS:
            found.append(f"{override.get_key_element()}={next(iter(override.sweep_string_iterator()))}")
    return found


def combinations(overrides: list[Override]) -> list[list[str]]:
    counts = {}
    for override in filter(Override.is_sweep_override, overrides):
        if override.key_or_group.startswith(LOGISTICS):
            raise InputError(f"{override.key_or_group} cannot be swept. Give it one value")
        counts[override.key_or_group] = _count(override) if override.is_discrete_sweep() else 0
        if not counts[override.key_or_group]:
            raise InputError(f"{override.input_line} has no values to sweep. Use a list or a range")
    if (total := math.prod(counts.values())) > MOST_JOBS:
        raise InputError(f"this sweep has {total:,} jobs, and the most is {MOST_JOBS:,}. Split it into several")
    return BasicSweeper.split_arguments(overrides, None)[0]


def numbers_in(overrides: list[str], groups: list[str]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The plain numbers by key, and the overrides without them. Jobs that agree on the latter share a config."""
    numbers, shape = {}, []
    for override in overrides:
        if (found := _NUMBER.fullmatch(override)) and not found[1].startswith(LOGISTICS) and found[1] not in groups:
            numbers[found[1]] = float(found[2]) if found[3] or found[4] else int(found[2])
            shape.append(found[1])
        else:
            shape.append(override)
    return numbers, tuple(shape)
