"""What a loop was doing on each row, against the script that the generator played. Nothing here is fitted."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.polynomial import polyadd, polymul
from scipy.signal import lfilter

from benchmarks.historian.recorder import held
from benchmarks.historian.troubles import troubled
from stitchrl import read_batch
from stitchrl.data.activity import Activity
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.running import PlantTest
from tests.tasks.made_logs import KEYS, Rig, steps

SEEDS = range(6)
UNSEEN = 0.05  # of a stretch: the rows before the measurement shows that it has begun
IN_CONTROL = (Activity.AUTOMATIC, Activity.LIMIT)
INTERRUPTED = (Activity.MANUAL, Activity.OVERRIDDEN, Activity.OFF, Activity.FROZEN)


def seeds(faults):
    """A seed that shows a known fault stays in, and fails once that is mended."""
    return [
        pytest.param(seed, marks=[pytest.mark.xfail(reason=faults[seed], strict=True)] if seed in faults else [])
        for seed in SEEDS
    ]


def examined(seed, situation, **overrides):
    """The case, and its log without any column of modes."""
    case = troubled(seed, situation, recording="snapshot", **overrides)
    return case, Counterfactual(read_batch(case.frame[["time", "PV", "SP", "OP"]], **KEYS))


def on_rows(case, by_scan):
    choices = case.scene.base.choices
    return held(np.asarray(by_scan, float), choices.scan, choices.row * np.arange(2, choices.rows + 2))


def share(estimator, kinds, rows=slice(None)):
    return np.isin(estimator.rows.activity[rows, 0], kinds).mean()


def standard_form(estimator):
    kp, ki, kd = (float(term[0]) for term in estimator.running.gains[:3])
    return kp, kp / ki if ki else math.inf, kd / kp


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("situation", ["steady", "cascade", "sluggish"])
def test_a_plain_log_raises_no_alarm(situation, seed):
    _, estimator = examined(seed, situation)
    assert share(estimator, INTERRUPTED) == 0 and share(estimator, IN_CONTROL) > 0.97
    assert (estimator.running.tests, estimator.cycle, estimator.running.is_earlier.any()) == ([None], None, False)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_shutdown_is_off_and_the_rest_is_kept(seed):
    case, estimator = examined(seed, "shutdown")
    manual = on_rows(case, case.scene.script.manual)
    assert share(estimator, Activity.OFF, manual == 0) > 0.95
    assert share(estimator, IN_CONTROL, ~np.isnan(manual)) < UNSEEN
    assert share(estimator, IN_CONTROL, np.isnan(manual)) > 0.8


@pytest.mark.parametrize("seed", SEEDS)
def test_a_trip_is_off_although_the_block_stays_in_automatic(seed):
    case, estimator = examined(seed, "trip")
    is_dead = on_rows(case, case.scene.script.is_dead) > 0
    assert share(estimator, Activity.OFF, is_dead) > 0.85 and share(estimator, IN_CONTROL, ~is_dead) > 0.8


@pytest.mark.parametrize("seed", SEEDS)
def test_no_night_counts_as_control_and_the_end_of_each_day_does(seed):
    case, estimator = examined(seed, "off_nightly")
    is_night = on_rows(case, case.scene.script.is_dead) > 0
    days = [
        rows
        for rows in np.split(np.arange(len(is_night)), np.flatnonzero(np.diff(is_night)) + 1)
        if not is_night[rows[0]]
    ]
    afternoons = np.concatenate([rows[2 * len(rows) // 3 :] for rows in days])  # a start-up can take half of a day
    assert share(estimator, IN_CONTROL, is_night) < UNSEEN and share(estimator, IN_CONTROL, afternoons) > 0.85


@pytest.mark.parametrize(("seed", "situation"), [(40014, "off_nightly"), (40210, "off_nightly"), (40069, "trip")])
def test_an_outage_is_found_where_recovering_fills_much_of_the_log(seed, situation):
    case, estimator = examined(seed, situation)
    assert share(estimator, Activity.OFF, on_rows(case, case.scene.script.is_dead) > 0) > 0.85


def test_no_cost_comes_from_a_set_point_out_of_reach():
    case, estimator = examined(201, "long_limit")
    errors = abs(case.frame.SP - case.frame.PV).to_numpy()
    assert errors[estimator.is_replayed].max() < errors.max() / 4 and estimator.is_replayed.mean() > 0.4


@pytest.mark.parametrize("seed", [140100, 140262])
def test_nor_does_any_come_from_a_sluggish_loop_s_way_there_and_back(seed):
    case, estimator = examined(seed, "long_limit")
    errors = abs(case.frame.SP - case.frame.PV).to_numpy()
    assert estimator.is_hopeless[errors > errors.max() / 4].all()


def test_a_set_point_far_out_of_reach_is_no_trip():
    case, estimator = examined(330769, "long_limit")
    assert share(estimator, Activity.LIMIT, case.frame.OP.to_numpy() == 100) > 0.95


def test_dither_that_was_logged_as_averages_is_no_test_in_manual():
    frame = troubled(330327, "dither", recording="average").frame
    assert Counterfactual(read_batch(frame[["time", "PV", "SP", "OP"]], **KEYS)).running.tests == [PlantTest.DITHER]


@pytest.mark.parametrize("seed", SEEDS)
def test_control_counts_only_once_a_cold_start_has_reached_the_set_point(seed):
    case, estimator = examined(seed, "cold_start")
    errors = (case.frame.SP - case.frame.PV).to_numpy()
    arrival = np.argmax(errors / errors[0] < 0.1)
    assert share(estimator, (Activity.OFF, Activity.STARTING), slice(arrival)) > 1 - UNSEEN
    assert share(estimator, IN_CONTROL, slice(arrival, None)) > 0.8


@pytest.mark.parametrize("seed", seeds({4: "a third is missed"}))
def test_a_selector_s_stretches_are_overridden(seed):
    case, estimator = examined(seed, "override")
    script = case.scene.script
    is_pressed = on_rows(case, script.selector * (script.constraint - case.scene.loop.plant.resting_action)) < 0
    assert share(estimator, Activity.OVERRIDDEN, is_pressed) > 0.7
    assert share(estimator, INTERRUPTED, ~is_pressed) < 0.15


@pytest.mark.parametrize("seed", seeds({1: "the limit is called off", 3: "ringing is called overridden"}))
def test_a_set_point_out_of_reach_is_control_at_a_limit(seed):
    case, estimator = examined(seed, "long_limit")
    at_limit = np.isin(on_rows(case, case.record.output), (0, 100))
    assert share(estimator, Activity.LIMIT, at_limit) > 0.95 and share(estimator, Activity.AUTOMATIC, ~at_limit) > 0.95


@pytest.mark.parametrize("seed", seeds({2: "a coarse sensor's freeze is missed"}))
def test_repeated_rows_are_frozen(seed):
    case, estimator = examined(seed, "frozen")
    sources = case.scene.mislogged(case.frame.assign(PV=np.arange(len(case.frame)))).PV.to_numpy()
    is_stale = sources != np.arange(len(sources))
    assert share(estimator, Activity.FROZEN, is_stale) > 0.95 and share(estimator, INTERRUPTED, ~is_stale) < 0.02


@pytest.mark.parametrize("seed", seeds({3: "0.6 times the gain is missed"}))
def test_a_change_of_tuning_is_dated_and_the_latest_is_running(seed):
    case, estimator = examined(seed, "retuned")
    script, gain = case.scene.script, standard_form(estimator)[0]
    assert estimator.running.is_earlier.mean() == pytest.approx(
        script.retuned_scan / case.scene.climate.scans, abs=0.02
    )
    assert gain == pytest.approx(case.running.gain, rel=0.2) and len(estimator.log) == len(case.frame)


@pytest.mark.parametrize("seed", seeds(dict.fromkeys((0, 3), "binary dither on a slow plant is missed")))
def test_dither_is_told_from_the_controller_s_own_moves(seed):
    case, estimator = examined(seed, "dither")
    assert estimator.running.tests == [PlantTest.DITHER]
    moves = np.diff(on_rows(case, case.scene.script.dither))
    assert np.corrcoef(moves, estimator.running.test_moves[1:, 0])[0, 1] > 0.95


@pytest.mark.parametrize("gain", [1.5, -1.5])
@pytest.mark.parametrize("dead_time", [2, 6, 20])
def test_dither_on_every_row_is_found_behind_a_short_or_a_long_dead_time(dead_time, gain):
    dither, noise = np.random.default_rng(0).normal(size=(2, 2000)) * [[2.0], [0.2]]
    plant = np.r_[np.zeros(dead_time + 1), 0.1 * gain], [1, -0.9]
    block = np.array([0.21, -0.2]) / gain, [1, -1]
    closed = polyadd(polymul(plant[1], block[1]), polymul(plant[0], block[0]))
    measured = lfilter(polymul(plant[0], block[1]), closed, dither)
    measured += lfilter(polymul(plant[1], block[1]), closed, noise)
    frame = pd.DataFrame({"PV": 20 + measured, "SP": 20.0, "OP": 50 + dither - lfilter(*block, measured)})
    log = read_batch(frame.assign(time=np.arange(len(frame))), **KEYS)
    assert Counterfactual(log).running.tests == [PlantTest.DITHER]


@pytest.mark.parametrize("seed", seeds({2: "a relay in a part of the log is taken for control"}))
def test_a_relay_s_switching_is_not_taken_for_the_block_s(seed):
    case, estimator = examined(seed, "relay_test")
    is_relay = on_rows(case, case.scene.script.relay) > 0
    if is_relay.all() or estimator.running.tests[0]:
        assert estimator.running.tests == [PlantTest.RELAY] and estimator.running.is_open[0]
    else:
        assert share(estimator, IN_CONTROL, is_relay) < 0.2


@pytest.mark.parametrize("seed", SEEDS)
def test_steps_by_hand_are_a_test_in_manual(seed):
    _, estimator = examined(seed, "manual_test")
    assert estimator.running.tests == [PlantTest.MANUAL] and share(estimator, Activity.MANUAL) == 1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_time_proportioned_output_gives_its_cycle_and_its_duties(seed):
    case, estimator = examined(seed, "time_proportioned")
    choices = case.scene.base.choices
    cycle = case.scene.loop.oddities.cycle_scans * choices.scan
    assert estimator.cycle == pytest.approx(cycle)
    duties = on_rows(case, case.record.output)[np.searchsorted(estimator.batch.loops.times, estimator.log.times)]
    assert np.median(abs(estimator.log.actions[:, 0] - duties)) < 100 * choices.row / cycle


def test_a_limit_that_is_logged_with_rounding_error_is_one_limit():
    log = Rig(0.6, (60, 5), 2, steps([45, 70, 40, 75, 50, 72], 300), first_action=42).log((5, 100, 0))
    at_limit = (log.OP == 100).to_numpy()
    log.loc[at_limit, "OP"] += np.random.default_rng(0).choice([-1.5e-14, 0, 1.5e-14], at_limit.sum())
    estimator = Counterfactual(read_batch(log, **KEYS))
    assert at_limit.sum() > 30 and share(estimator, Activity.LIMIT, at_limit) > 0.9
    assert standard_form(estimator) == pytest.approx((5, 100, 0), rel=0.01, abs=0.01)


def test_a_short_log_keeps_its_small_derivative():
    rig = Rig(0.01, (8, 1), 0, steps([21, 21.2, 20.9], 40), first_action=100, noise=0.002, highest=205)
    estimator = Counterfactual(read_batch(rig.log((183, 8, 0.8)).round({"PV": 5, "OP": 3}), **KEYS))
    assert standard_form(estimator) == pytest.approx((183, 8, 0.8), rel=0.03) and estimator.running.is_sure[0]


def test_proportional_action_alone_is_given_no_integral():
    log = Rig(1.5, (60, 8), 3, steps([80, 86, 76, 84, 78], 300), first_action=40).log((3, math.inf, 0))
    gain, integral_time, derivative_time = standard_form(
        Counterfactual(read_batch(log.round({"PV": 3, "OP": 2}), **KEYS))
    )
    assert (gain, 1 / integral_time, derivative_time) == pytest.approx((3, 0, 0), abs=0.01) and integral_time > 1e5
