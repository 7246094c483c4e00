"""`verify`, on a rig that shares no code with it, so that each tuning's true cost on each day is known."""

import math

import numpy as np
import pandas as pd
import pytest

import stitchrl
from benchmarks.verify import pair_of
from stitchrl import Block, InputError
from stitchrl.estimators import Counterfactual
from stitchrl.tasks.verify.days import fitted_together
from tests.tasks.made_logs import KEYS, Rig, drift, steps

SLOW, GOOD, RINGING = (0.4, 40.0, 0.0), (1.2, 25.0, 0.0), (3.0, 14.0, 0.0)
PENALTY = 1.0
OPTIONS = KEYS | {"bounds": (0, 100), "move_penalty": PENALTY}
CALM = Rig(1.5, (25.0, 4.0), 4, steps([80, 83, 78, 82, 77, 80], 200), 20 + drift(1200, 0.3, 60), 40.0)
ROUGH = CALM._replace(setpoints=steps([80, 72, 86, 75, 88, 78], 200), ambient=20 + drift(1200, 2.0, 40)[::-1])
STEADY = ROUGH._replace(setpoints=steps([80], 1200))


def true_saving(rigs, old, new):
    def cost(log):
        return ((log.SP - log.PV) ** 2).mean() + PENALTY * (log.OP.diff() ** 2).mean()

    return 1 - sum(cost(rig.log(new)) for rig in rigs) / sum(cost(rig.log(old)) for rig in rigs)


def assert_holds(check, truth):
    low, high = check.improvement_interval
    assert low <= truth <= high
    assert math.log1p(-check.improvement) == pytest.approx(math.log1p(-truth), abs=0.12)


def test_a_better_tuning_is_better_though_its_day_was_rougher():
    assert ROUGH.rms_error(GOOD) > 1.5 * CALM.rms_error(SLOW)
    check = stitchrl.verify(CALM.log(SLOW), ROUGH.log(GOOD), **OPTIONS)
    assert (check.verdict, check.tuning_changed, check.plant_changed) == ("better", True, False)
    assert_holds(check, true_saving([CALM, ROUGH], SLOW, GOOD))
    assert check.old_tuning == pytest.approx(SLOW, rel=0.02)
    assert check.new_tuning == pytest.approx(GOOD, rel=0.02)
    assert check.promised == pytest.approx(true_saving([CALM], SLOW, GOOD), abs=0.05)
    assert check.promise_kept
    assert str(check).startswith("Verdict: better.")


def test_a_worse_tuning_is_worse_though_its_day_was_calmer():
    assert CALM.rms_error(RINGING) < ROUGH.rms_error(GOOD)
    check = stitchrl.verify(ROUGH.log(GOOD), CALM.log(RINGING), **OPTIONS)
    assert (check.verdict, check.promised) == ("worse", None)
    low, high = check.improvement_interval
    assert low <= true_saving([CALM, ROUGH], GOOD, RINGING) <= high
    assert "could make it ring" in str(check)


def test_a_calmer_day_is_not_credited_to_an_unchanged_tuning():
    check = stitchrl.verify(ROUGH.log(SLOW), CALM.log(SLOW), **OPTIONS)
    assert (check.verdict, check.tuning_changed, check.plant_changed) == ("unclear", False, False)
    assert "did not change" in check.reasons[0]
    assert math.isnan(check.improvement)


def test_a_day_with_a_constant_set_point_is_judged_by_the_others_plant():
    check = stitchrl.verify(CALM.log(SLOW), STEADY.log(GOOD), **OPTIONS)
    assert (check.verdict, check.plant_changed) == ("better", None)
    assert_holds(check, true_saving([CALM, STEADY], SLOW, GOOD))


def test_two_days_with_no_steps_cannot_be_compared():
    check = stitchrl.verify(STEADY.log(SLOW), STEADY._replace(ambient=CALM.ambient).log(GOOD), **OPTIONS)
    assert (check.verdict, check.tuning_changed) == ("unclear", True)
    assert "Neither log shows how the plant responds" in check.reasons[0]


@pytest.mark.parametrize(
    ("change", "named"),
    [({"gain": 3.0, "first_action": 20.0}, "its gain"), ({"dead_time": 14}, "its dead time")],
)
def test_a_changed_plant_is_named_and_not_credited(change, named):
    check = stitchrl.verify(ROUGH.log(SLOW), CALM._replace(**change).log(SLOW), **OPTIONS)
    assert (check.verdict, check.plant_changed) == ("unclear", True)
    assert f"has itself changed: {named}" in str(check)


def test_tunings_are_compared_on_a_changed_plant_as_it_is_now():
    livelier = CALM._replace(gain=4.8, first_action=12.5)
    assert true_saving([ROUGH], SLOW, GOOD) > 0.2 > -0.2 > true_saving([livelier], SLOW, GOOD)
    check = stitchrl.verify(ROUGH.log(SLOW), livelier.log(GOOD), **OPTIONS)
    assert (check.verdict, check.plant_changed, check.promise_kept) == ("worse", True, False)
    assert_holds(check, true_saving([livelier], SLOW, GOOD))


def test_the_change_is_found_in_one_log():
    both = pd.concat([CALM.log(SLOW), ROUGH.log(GOOD)], ignore_index=True)
    both["time"] = pd.date_range("2024-01-01", periods=len(both), freq="s")
    check = stitchrl.verify(both, **OPTIONS)
    assert check.verdict == "better"
    assert_holds(check, true_saving([CALM, ROUGH], SLOW, GOOD))
    assert any(f"2024-01-01 00:{minute}:" in check.reasons[-1] for minute in (19, 20))


def test_one_log_with_no_change_says_so():
    check = stitchrl.verify(ROUGH.log(SLOW), **OPTIONS)
    assert check.verdict == "unclear"
    assert "No change of tuning was found" in check.reasons[0]


@pytest.mark.parametrize("running", [SLOW, GOOD])
def test_a_block_may_hold_either_tuning(running):
    block = Block("parallel", scan="1s", running=(running[0], running[0] / running[1], 0))
    check = stitchrl.verify(CALM.log(SLOW), ROUGH.log(GOOD), **OPTIONS, block=block)
    assert check.verdict == "better"
    assert check.old_tuning == pytest.approx((0.4, 0.01, 0), rel=0.02)
    assert check.new_tuning == pytest.approx((1.2, 0.048, 0), rel=0.02)


def test_given_numbers_serve_for_a_day_that_hides_its_tuning():
    pair = pair_of(30_510)  # averages of a block with a rate limit
    assert stitchrl.verify(*pair.logs, **pair.case.keys).new_tuning is None
    check = stitchrl.verify(*pair.logs, **pair.both_tunings)
    (low, high), truth = check.improvement_interval, pair.improvement(check.move_penalty)
    assert check.verdict == "worse" and low < truth < high < 0
    assert check.new_tuning == pytest.approx(pair.both_tunings["block"].running)


def test_a_steady_day_shows_its_gain_through_a_gap():
    pair = pair_of(30_210)
    assert stitchrl.verify(*pair.logs, **pair.case.keys).new_tuning[0] == pytest.approx(pair.tuning.gain, rel=0.15)
    check = stitchrl.verify(*pair.logs, **pair.both_tunings)
    (low, high), truth = check.improvement_interval, pair.improvement(check.move_penalty)
    assert check.verdict == "better" and 0 < low < truth < high
    assert check.new_tuning == pytest.approx(pair.both_tunings["block"].running)


def test_numbers_that_a_day_cannot_check_are_said_to_be_taken_as_given():
    pair = pair_of(30_502)  # rows that a dead band held
    assert "block.previous, which is taken as given" in str(stitchrl.verify(*pair.logs, **pair.both_tunings))


def test_a_given_change_that_is_too_small_to_see_is_said_to_be_taken_as_given():
    pair = pair_of(30_068)
    nudged = pair._replace(tuning=pair.tuning._replace(gain=1.03 * pair.tuning.gain))
    check = stitchrl.verify(*pair.logs, **nudged.both_tunings)
    assert check.verdict == "unclear" and "block.previous and block.running are taken as given" in str(check)


def test_a_steady_day_that_looks_like_manual_is_told_what_else_looks_so():
    pair = pair_of(30_296)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert pair.case.controller.gap and not np.ptp(pair.days[1].setpoint)
    assert check.verdict == "unclear" and "a block with a gap" in check.reasons[0]


def test_given_numbers_serve_for_a_test_in_manual():
    moves = steps([0, 5, -5, 5, -5, 0], 200)
    answer = np.r_[np.zeros(CALM.dead_time + 1), CALM.gain * moves][: len(moves)]
    for lag in CALM.lags:
        answer = pd.Series(answer).ewm(alpha=-math.expm1(-1 / lag), adjust=False).mean().to_numpy()
    noise = CALM.noise * np.random.default_rng(0).normal(size=len(moves))
    by_hand = CALM.log(SLOW).assign(SP=80.0, OP=40 + moves, PV=60 + CALM.ambient + answer + noise)
    check = stitchrl.verify(by_hand, ROUGH.log(GOOD), **OPTIONS, block=Block(scan=1, running=GOOD), previous=SLOW)
    assert check.verdict == "better" and check.old_tuning == pytest.approx(SLOW)
    assert "cannot confirm block.previous" in str(check)


@pytest.mark.parametrize(
    ("previous", "running", "key"), [(GOOD, SLOW, "block.previous"), (SLOW, RINGING, "block.running")]
)
def test_given_numbers_that_a_log_refutes_are_set_aside(previous, running, key):
    block = Block(scan=1, running=running)
    check = stitchrl.verify(CALM.log(SLOW), ROUGH.log(GOOD), **OPTIONS, block=block, previous=previous)
    assert check.verdict == "better" and check.reasons[1].startswith(f"{key} does not explain")
    assert check.old_tuning + check.new_tuning == pytest.approx(SLOW + GOOD, rel=0.02)


def test_each_of_two_loops_has_its_own_previous_numbers():
    before, after = (
        pd.concat([one, other.drop(columns="time").add_suffix("2")], axis=1)
        for one, other in ((CALM.log(SLOW), ROUGH.log(GOOD)), (ROUGH.log(GOOD), CALM.log(GOOD)))
    )
    columns = {key: [KEYS[key], f"{KEYS[key]}2"] for key in ("state", "setpoint", "action")}
    block = Block(scan=1, running=GOOD)
    check = stitchrl.verify(before, after, **OPTIONS | columns, block=block, previous=[SLOW, GOOD])
    assert (check.verdict, check.old_tuning, check.new_tuning) == ("better", [SLOW, GOOD], [GOOD, GOOD])
    assert "does not explain" not in str(check)


def test_a_change_that_was_never_typed_in_is_not_credited():
    block = Block(scan=1, running=GOOD)
    check = stitchrl.verify(ROUGH.log(SLOW), STEADY.log(SLOW), **OPTIONS, block=block, previous=SLOW)
    assert (check.verdict, check.tuning_changed) == ("unclear", False)


@pytest.mark.parametrize("seed", [30_068, 43_145])
def test_two_unlike_recoveries_of_one_tuning_are_no_change(seed):
    pair = pair_of(seed)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert pair.tuning == pair.case.running
    assert (check.verdict, check.tuning_changed) == ("unclear", False)


def test_a_change_is_seen_in_a_loop_whose_action_also_follows_from_the_plant():
    pair = pair_of(30_065)  # a quick loop with little noise, and a constant set point after the change
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert check.verdict == "worse" and pair.improvement(check.move_penalty) < -1


def test_days_that_truly_disagree_are_summed_and_the_answer_says_so():
    pair = pair_of(30_249)
    check = stitchrl.verify(*pair.logs, **pair.both_tunings)
    (low, high), truth = check.improvement_interval, pair.improvement(check.move_penalty)
    assert check.verdict == "better" and low < truth < high
    assert "The two days disagree" in check.reasons[1]


def test_a_given_set_point_weight_settles_a_recovered_gain():
    pair = pair_of(30_407)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert pair.case.controller.setpoint_weight == 0.5
    assert check.new_tuning[0] == pytest.approx(abs(pair.tuning.gain), rel=0.1)


@pytest.mark.parametrize("seed", [30_005, 30_075, 30_108])  # two ramps, and a set-point weight of 0
def test_a_gain_is_recovered_though_a_step_gets_no_kick(seed):
    pair = pair_of(seed)
    check = stitchrl.verify(*pair.logs, **pair.case.keys)
    assert check.old_tuning[:2] == pytest.approx(pair.case.running[:2], rel=0.05)
    assert check.new_tuning[:2] == pytest.approx(pair.tuning[:2], rel=0.05)


@pytest.mark.parametrize("seed", [30_110, 30_142, 30_225])
def test_a_steady_day_whose_tags_are_read_at_different_moments_is_no_test(seed):
    pair = pair_of(seed)
    assert pair.case.choices.skew > pair.case.choices.row / 2 and not np.ptp(pair.days[1].setpoint)
    assert Counterfactual(stitchrl.read_batch(pair.logs[1], **KEYS)).running.tests == [None]


@pytest.mark.parametrize("seed", [30_390, 30_521, 47_103, 48_228])
def test_a_steady_day_whose_measurement_is_stamped_late_is_no_test(seed):
    pair = pair_of(seed)
    assert pair.case.choices.skew < -pair.case.choices.row / 3 and not np.ptp(pair.days[1].setpoint)
    assert Counterfactual(stitchrl.read_batch(pair.logs[1], **KEYS)).running.tests == [None]


@pytest.mark.parametrize("seed", [30_401, 46_059, 46_135])
def test_a_steady_day_with_a_position_feedback_gives_no_tuning(seed):
    pair = pair_of(seed)
    assert pair.case.choices.quirk == "position" and not np.ptp(pair.days[1].setpoint)
    assert Counterfactual(stitchrl.read_batch(pair.logs[1], **KEYS)).running.tests == [None]
    assert stitchrl.fit(pair.logs[1], **pair.case.keys).verdict == "unsupported"


@pytest.mark.parametrize("seed", [46_107, 48_281, 48_423])
def test_an_action_that_flickers_in_its_last_digit_is_no_test(seed):
    log = pair_of(seed).logs[1]
    assert np.ptp(log.OP) < 0.6
    assert Counterfactual(stitchrl.read_batch(log, **KEYS)).running.tests == [None]


def test_a_usual_set_point_weight_settles_a_recovered_gain():
    pair = pair_of(47_342)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert check.verdict == "better" and check.new_tuning[:2] == pytest.approx(pair.tuning[:2], rel=0.1)


def test_a_change_of_plant_is_named_from_compressed_rows():
    pair = pair_of(30_163)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert pair.plant.dead_time < pair.case.plant.dead_time / 1.5
    assert (check.plant_changed, check.tuning_changed) == (True, False)
    assert "its dead time went from" in str(check)


def test_no_verdict_hangs_on_whether_the_rows_are_averages():
    pair = pair_of(30_170)  # the set point wanders, and so sluggish a block hardly integrates the noise
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert check.verdict == "unclear" and "snapshots or averages" in check.reasons[0]


@pytest.mark.parametrize("recording", ["snapshot", "average"])
@pytest.mark.parametrize("seed", [32_033, 32_036])
def test_the_noise_tells_averages_from_snapshots_where_no_step_does(seed, recording):
    pair = pair_of(seed, setpoint="weather", recording=recording)
    logs = [Counterfactual(stitchrl.read_batch(log, **KEYS)) for log in pair.logs]
    assert [log.log.is_averaged for log in logs] == [[None], [None]]
    for scenario in fitted_together(*logs, has_own_numbers=False).scenarios:
        assert scenario.models[0].historian.is_averaged == (recording == "average")
        assert not scenario.may_be_averaged(0)


@pytest.mark.parametrize("seed", [30_309, 46_489, 47_367])
def test_steps_show_a_plant_that_settles_within_a_row_and_the_answer_says_how_roughly(seed):
    pair = pair_of(seed)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    (low, high), truth = check.improvement_interval, pair.improvement(check.move_penalty)
    assert check.verdict == ("better" if truth > 0 else "worse") and low < truth < high
    assert "The rows are too slow" in check.reasons[-1] and "only rough" in check.reasons[-1]


@pytest.mark.parametrize("seed", [30_165, 47_064], ids=["compressed", "with no steps"])
def test_other_logs_of_such_a_plant_are_refused(seed):
    pair = pair_of(seed)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert check.verdict == "unclear" and "The rows are too slow" in check.reasons[0]


def test_a_log_that_would_accept_any_declared_tuning_is_no_sign_that_the_tuning_stayed():
    pair = pair_of(47_485)
    assert pair.tuning.gain / pair.case.running.gain > 20
    assert stitchrl.verify(*pair.logs, **pair.keys).tuning_changed is not False


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(30_075, id="steps show snapshots, which averages would fit about as well"),
        pytest.param(30_276, id="a dead band keeps raw values, so they are no averages"),
        pytest.param(30_287, id="the cost rises a hundredfold, and nearly all of it is moves"),
        pytest.param(30_425, id="rows too slow to retune from, and a better tuning"),
        pytest.param(30_514, id="rows too slow to retune from, and a worse tuning"),
        pytest.param(30_210, id="a steady day shows its gain only in its answer to noise"),
        pytest.param(30_162, id="the plant has changed too"),
        pytest.param(30_402, id="the action's equation alone would trade the dead time for a long lag"),
        pytest.param(46_165, id="the first log's own fit takes a lag for an integrator"),
        pytest.param(30_413, id="neither log's own fit shows that the block scans between the rows"),
        pytest.param(46_424, id="a level that rings seems to integrate twice"),
        pytest.param(46_255, id="a sluggish day shows a changed gain, but not its dead time"),
        pytest.param(30_257, id="a position feedback and no step, so only the noise shows snapshots"),
        pytest.param(30_521, id="a steady day with skewed tags"),
        pytest.param(30_523, id="the derivative's noise throws the valve between its limits"),
        pytest.param(30_364, id="half the gain in the block would explain the measurement as one plant"),
        pytest.param(48_113, id="neither log's own fit shows the plant"),
        pytest.param(48_036, id="a log hides its tuning, but costs far more than the other tuning would have"),
        pytest.param(47_115, id="a second lag, taken for dead time, would make a tuning ring"),
        pytest.param(48_032, id="with the scan given, averages can hide only so much noise"),
        pytest.param(47_222, id="a tuning's replay runs away on its own day"),
    ],
)
def test_a_real_change_is_found_and_its_interval_holds(seed):
    pair = pair_of(seed)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    (low, high), truth = check.improvement_interval, pair.improvement(check.move_penalty)
    assert check.verdict == ("better" if truth > 0 else "worse") and low < truth < high
    assert bool(check.plant_changed) == (pair.plant != pair.case.plant)


def assert_near_truth(pair):
    check = stitchrl.verify(*pair.logs, **pair.keys)
    truth = pair.improvement(check.move_penalty)
    assert check.verdict == ("better" if truth > 0 else "worse")
    assert math.log1p(-check.improvement) == pytest.approx(math.log1p(-truth), rel=0.25)


@pytest.mark.parametrize("seed", [46_211, 48_372, 48_391, 48_431])
def test_a_derivatives_answer_to_noise_is_taken_from_its_own_log(seed):
    pair = pair_of(seed)
    assert pair.case.choices.has_derivative
    assert_near_truth(pair)


@pytest.mark.parametrize("noise_factor", [0.4, 2.5])
@pytest.mark.parametrize("seed", [47_056, 48_431])
def test_a_change_in_the_sensors_noise_is_not_put_down_to_the_tuning(seed, noise_factor):
    assert_near_truth(pair_of(seed, noise_factor))


def test_a_users_own_cost_serves_for_a_joint_fit():
    pair = pair_of(30_075)
    usual, own = (
        stitchrl.verify(*pair.logs, **pair.keys, move_penalty=1.0, **cost) for cost in ({}, {"cost": "(SP - PV)**2"})
    )
    assert own.improvement == pytest.approx(usual.improvement, abs=0.03)


def test_the_move_penalty_is_that_of_a_retuning_of_the_log_before():
    pair = pair_of(56)
    alone = Counterfactual(stitchrl.read_batch(pair.logs[0], **KEYS))
    assert stitchrl.verify(*pair.logs, **pair.keys).move_penalty == alone.usual_move_penalty


def test_the_earlier_run_gives_the_penalty_and_the_promise(tmp_path):
    keys = KEYS | {"bounds": (0, 100), "block": Block(scan=1), "restarts": 1}
    result = stitchrl.fit(CALM.log(SLOW), **keys, policy=stitchrl.PIDPolicy, move_penalty=3.0)
    for earlier in (result, result.save(tmp_path / "run")):
        check = stitchrl.verify(CALM.log(SLOW), ROUGH.log((*result.tuning[:2], 0)), **keys, earlier=earlier)
        assert (check.move_penalty, check.promised, check.promise_kept) == (3.0, result.improvement, True)
    other = stitchrl.verify(CALM.log(SLOW), ROUGH.log((0.6, 35, 0)), **keys, earlier=result)
    assert other.promised < result.improvement
    assert "not the earlier run's best" in str(other)


def test_logs_at_two_periods_are_read_at_the_longer():
    check = stitchrl.verify(CALM.log(SLOW), ROUGH.log(GOOD)[::2], **OPTIONS)
    assert check.verdict == "better"
    assert check.old_tuning[1] == pytest.approx(SLOW[1], rel=0.15)


def test_a_frozen_sensor_is_no_improvement():
    check = stitchrl.verify(CALM.log(SLOW), STEADY.log(GOOD).assign(PV=80.0), **OPTIONS)
    assert check.verdict == "unclear"
    assert "frozen" in check.reasons[0]


def test_a_far_firmer_tuning_is_worse_though_compression_hides_some_of_its_gain():
    pair = pair_of(56)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    (low, high), truth = check.improvement_interval, pair.improvement(check.move_penalty)
    assert check.verdict == "worse" and low < truth < high < -1
    assert check.new_tuning[0] / pair.tuning.gain == pytest.approx(1, abs=0.4)
    assert "before and after the change is estimated" in str(check)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setpoint": None, "cost": "PV"}, "Give dataset.setpoint"),
        ({"move_penalti": 1}, "move_penalty"),
        ({"previous": (1, 2)}, "previous must be three numbers"),
        ({"previous": [SLOW, GOOD]}, "previous lists 2 loop"),
        ({"earlier": 3}, "earlier must be"),
        ({"earlier": "no such folder"}, "cannot read the result"),
        ({"bounds": (5, 1)}, "bounds"),
    ],
)
def test_bad_arguments(keys, message):
    with pytest.raises(InputError, match=message):
        stitchrl.verify(CALM.log(SLOW), CALM.log(GOOD), **OPTIONS | keys)


def test_logs_in_the_wrong_order_are_refused():
    later = CALM.log(GOOD).assign(time=lambda log: log.time + np.timedelta64(1, "D"))
    with pytest.raises(InputError, match="from before the change first"):
        stitchrl.verify(later, CALM.log(SLOW), **OPTIONS)


def test_the_command(cli):
    CALM.log(SLOW).to_csv("before.csv", index=False)
    ROUGH.log(GOOD).to_csv("after.csv", index=False)
    run = cli("verify", "before.csv", "after.csv", "block=parallel", "block.scan=1s", "recipe.move_penalty=0.7")
    assert run.status == 0, run.err
    for text in ("measurement 'PV', set point 'SP', action 'OP'", "Verdict: better", "Ki (1/s)", "0.7 times"):
        assert text in run.out
    for word, message in {
        "dataset.stat=PV": "dataset.state",
        "recipe.move_penalty=-1": "recipe.move_penalty",
        "block.scan=soon": "block.scan",
        "block.previous=[0,40,0]": "block.previous needs a Kc",
        "block=ideal": "standard",
        "policy.bounds=0,100": "in brackets",
        "third.csv": "one log that holds both",
    }.items():
        run = cli("verify", "before.csv", "after.csv", word)
        assert (run.status, message in run.err) == (2, True), run.err


def test_a_tuning_that_really_ran_is_not_condemned_by_a_replay_that_runs_away():
    pair = pair_of(40_037)
    check = stitchrl.verify(*pair.logs, **pair.keys)
    assert pair.improvement(check.move_penalty) > 0.2 and check.verdict != "worse"


@pytest.mark.parametrize("seed", [41_027, 46_061], ids=["at the edge of instability", "with no gain at all"])
def test_an_odd_fit_does_not_crash(seed):
    pair = pair_of(seed)
    assert stitchrl.verify(*pair.logs, **pair.keys).verdict in (
        "unclear",
        "better" if pair.improvement(1) > 0 else "worse",
    )


@pytest.mark.parametrize("seed", [48_206, 48_281])
def test_nor_does_one_with_no_gain_once_given_numbers_are_set_aside(seed):
    pair = pair_of(seed)
    check = stitchrl.verify(*pair.logs, **pair.both_tunings)
    assert pair.improvement(check.move_penalty) < 0 and check.verdict != "better"
