"""The one word of advice must agree with what the verdict found wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.historian.troubles import troubled
from stitchrl import Block, fit
from stitchrl.tasks.retune.result import Retuning
from tests.tasks.made_logs import KEYS, Rig, drift, steps

RIG, SLUGGISH = Rig(1.0, (40, 8), 4, steps([50, 55, 48, 53, 47, 52], 250), first_action=30), (0.4, 120, 0)


def loop_of(result):
    (loop,) = Retuning.from_json(result.details).loops
    return loop


def fitted(log):
    return fit(log, **KEYS, bounds=(0, 100), restarts=1)


def with_a_wrap():
    log = RIG._replace(setpoints=steps([50, 59, 42, 60, 41, 58], 300)).log((1.5, 40, 0))
    return log.assign(**{name: (20 * (log[name] - 50) + 180) % 360 - 180 for name in ("PV", "SP")})


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (with_a_wrap, "an angle that wraps"),
        (lambda: RIG.log(SLUGGISH).rename(columns={"PV": "SP", "SP": "PV"}), "look swapped"),
        (lambda: RIG.log((1.5, 40, 0)).assign(SP=steps([46, 56, 49, 54], 375)), "does not follow"),
    ],
)
def test_misread_columns_are_the_advice_and_blame_no_valve(log, words):
    loop = loop_of(fitted(log()))
    assert loop.advice.word == "export" and words in loop.advice.reason and not loop.diagnosis.defects


def test_a_relay_test_is_no_saturated_valve():
    case = troubled(3, "relay_test")
    blocks = Block(**case.block), Block(**case.block | {"running": None})
    words = [loop_of(fit(case.frame, **case.keys, block=block, restarts=1)).advice.word for block in blocks]
    assert words == ["retune", "manual"]


def test_a_loop_that_is_mostly_in_manual_needs_that_mended_before_its_tuning():
    log = RIG.log(SLUGGISH)
    idle = pd.DataFrame({"SP": 52.0, "OP": log.OP.iloc[-1], "PV": log.PV.iloc[-1] + drift(2000, 0.3, 100)})
    whole = pd.concat([log.assign(mode="AUTO"), idle.assign(mode="MAN")], ignore_index=True)
    result = fit(whole.assign(time=np.arange(len(whole))), **KEYS, mode="mode", bounds=(0, 100), restarts=1)
    assert (result.verdict, loop_of(result).advice.word) == ("supported", "manual")


def test_steps_in_manual_give_an_inverse_response_its_final_sign():
    valve = steps([50, 55, 50, 45, 50, 55, 50, 45, 50], 200)
    slow, quick = (lfilter([0, -np.expm1(-1 / lag)], [1, -np.exp(-1 / lag)], valve - 50) for lag in (30, 4))
    measured = 50 + 1.5 * slow - 0.5 * quick + np.random.default_rng(0).normal(0, 0.05, len(valve))
    result = fitted({"time": np.arange(len(valve)), "PV": measured, "SP": np.full(len(valve), 50.0), "OP": valve})
    assert loop_of(result).response.gain == pytest.approx(1.0, rel=0.15) and result.tuning[0] > 0


def test_a_sensor_that_freezes_at_its_set_point_is_no_dropped_link():
    """With no error, the action stands still too."""
    log = RIG._replace(setpoints=steps([50], 2000), ambient=20 + drift(2000, 0.5, 60)).log((1.5, 40, 0))
    log.loc[1200:, ["PV", "OP"]] = 50.0, log.OP[1199]
    loop = loop_of(fitted(log))
    assert (loop.advice.word, [defect.kind for defect in loop.diagnosis.defects]) == ("repair", ["frozen"])
