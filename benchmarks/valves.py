"""Whether a loop's diagnosis finds the valves that stick, and spares the sound ones."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Row, public_log
from benchmarks.valve_loops import FAULTY, KEYS, SCENES, SOUND, generated
from stitchrl import fit

SEEDS = range(2000, 2015)  # each plant in each scene. The thresholds were set on lower seeds
ROWS = 1000
PLANT_KEYS = {"time": 0, "action": 1, "state": 2, "setpoint": 3}


def is_blamed(log: Any, keys: dict[str, Any], is_faulty: bool) -> bool:
    """Whether the loop is sent for repair. A faulty valve counts only if it is named, and not the sensor."""
    (loop,) = fit(log, **keys).details["loops"]
    kinds = {defect["kind"] for defect in loop["diagnosis"]["defects"]}
    return loop["advice"]["word"] == "repair" and not (is_faulty and ("frozen" in kinds or kinds == {"noisy"}))


def plant_valves(folder: Path) -> Iterator[tuple[bool, bool]]:
    """For each, whether its authors say that it sticks, and whether it is blamed."""
    with (folder / "labels.csv").open() as file:
        for name, label in list(csv.reader(file))[1:]:
            yield label == "1", is_blamed(folder / name, PLANT_KEYS, label == "1")


def blamed_share(situations: tuple[str, ...], seeds: range) -> float:
    cases = (generated(seed, one, SCENES[seed % len(SCENES)], rows=ROWS) for one in situations for seed in seeds)
    return 100 * np.mean([is_blamed(case.log, KEYS, case.band > 0) for case in cases])


def run() -> Iterator[Row]:
    if folder := public_log("plant-valves"):
        sticks, blamed = np.array(list(plant_valves(folder))).T
        yield Row(f"plant-valves: of {sticks.sum()} that stick, found", 100 * blamed[sticks].mean(), "%", at_least=75)
        yield Row(f"plant-valves: of {(~sticks).sum()} others, blamed", 100 * blamed[~sticks].mean(), "%", at_most=10)
    count = len(SEEDS)
    yield Row(f"of {len(SOUND) * count} generated sound valves, blamed", blamed_share(SOUND, SEEDS), "%", at_most=3)
    for model in FAULTY:
        yield Row(f"of {count} generated valves of the {model} model, found", blamed_share((model,), SEEDS), "%")
