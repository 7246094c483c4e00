"""Retuning a block from a historian's log. The loops and their true costs come from a generator that shares no code."""

import math
import re
from functools import cache

import numpy as np
import pytest

from benchmarks.historian import Tuning, cost, generated, sensitivity
from benchmarks.historian.tunings import Faceplate
from stitchrl import Block, PIDPolicy, evaluate, fit, load_policy
from tests.policies.export.runners import in_c

PLAIN = {
    "kind": "temperature",
    "tuning": "sluggish",
    "has_derivative": False,
    "form": "standard",
    "setpoint_weight": 1,
    "setpoint": "steps",
    "recording": "snapshot",
    "quirk": "none",
    "rows": 800,
    "row": 10,
    "scan": 1,
    "skew": 0,
    "seed": 13,
}
TOO_SLOW = {"kind": "flow", "tuning": "decent", "row": 60, "rows": 400}
WITH_DERIVATIVE = {"has_derivative": True, "setpoint_weight": 0.5}
CHEAP_MOVES = 1e-3  # of the plant's squared gain: a penalty under which a derivative pays


@cache
def case_of(**choices):
    return generated(**PLAIN | choices)


@cache
def fitted(choices, block):
    case = case_of(**dict(choices))
    penalty = CHEAP_MOVES * case.plant.gain**2 if case.choices.has_derivative else None
    return case, fit(case.frame, **case.keys, block=block, move_penalty=penalty)


def blind(**choices):
    return fitted(frozenset((PLAIN | choices).items()), None)


def given(declared=None, **choices):
    """The case, and the result for the block as its user knows it, but for what is `declared` otherwise."""
    return fitted(frozenset((PLAIN | choices).items()), Block(**case_of(**choices).block | (declared or {})))


def said(result):
    return " ".join([*result.reasons, *result.details["warnings"]])


def loop_of(result):
    return result.details["loops"][0]


def true_saving(case, result, tuning):
    penalty = result.details["move_penalty"]
    return 1 - cost(case, tuning, penalty) / cost(case, case.running, penalty)


def assert_it_delivers(case, result):
    tuning = case.faceplate.typed(result.tuning)
    assert result.verdict == "supported", result.reasons
    assert true_saving(case, result, tuning) > 0.1
    low, high = result.improvement_interval
    assert low < true_saving(case, result, tuning) < high
    assert sensitivity(case, tuning) < 2.2


@pytest.mark.parametrize("form", ["standard", "parallel", "series"])
def test_the_printed_numbers_are_the_policy_in_the_blocks_own_form(form):
    case, result = given(form=form, **WITH_DERIVATIVE)
    (tuning,) = result.policy.tunings()
    assert tuning["Td"] > 0  # or the series form would be the standard one
    assert Faceplate(form).typed(result.tuning) == pytest.approx([tuning[key] for key in ("Kc", "Ti", "Td")], rel=1e-3)
    assert loop_of(result)["old"]["numbers"] == pytest.approx(case.block["running"], rel=0.02)
    assert_it_delivers(case, result)


@pytest.mark.parametrize(("seed", "doubt"), [(200335, "in other orders"), (60164, "rate limit is none")])
def test_a_saving_that_hangs_on_one_day_s_steps_or_a_seeming_rate_limit_is_doubtful(seed, doubt, monkeypatch):
    monkeypatch.setattr("stitchrl.tasks.retune.steps.smaller_change", lambda *_: None)  # which may be sound
    case = generated(seed)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    assert true_saving(case, result, case.faceplate.typed(result.tuning)) < 0
    assert result.verdict == "doubtful" and doubt in result.reasons[0]


def test_a_compressed_tag_that_seems_late_hides_no_dead_time():
    case = generated(80029)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    assert result.verdict == "unsupported" or sensitivity(case, case.faceplate.typed(result.tuning)) < 2.2


def test_the_plant_is_not_given_up_to_match_the_declared_numbers():
    assert_it_delivers(*as_generated(200001, is_block_given=True))


@pytest.mark.parametrize("seed", [200070, 200288], ids=["of the wrong sign", "with a vast dead time"])
def test_a_plant_that_the_running_tuning_could_not_have_held_is_not_plausible(seed):
    assert_it_delivers(*as_generated(seed, is_block_given=True))


def test_a_skew_does_not_stand_in_for_a_filter():
    case, result = as_generated(200344, is_block_given=True)
    assert "filters PV" in said(result) and "skew" not in said(result)
    assert_it_delivers(case, result)


def test_a_seemingly_late_stamp_does_not_excuse_a_recovered_block_from_its_dead_time():
    case, result = as_generated(201220, is_block_given=False)
    assert math.isfinite(sensitivity(case, Tuning(*result.tuning)))


def test_a_huge_gain_that_follows_the_set_point_alike_is_not_believed():
    case = generated(81247)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    assert result.verdict == "unsupported" or sensitivity(case, case.faceplate.typed(result.tuning)) < 2.2


def test_averages_that_no_step_gives_away_earn_no_derivative():
    case = generated(81165)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    tuning = case.faceplate.typed(result.tuning)
    assert tuning.derivative_time == 0 and true_saving(case, result, tuning) > 0.1
    assert "snapshots or averages" in said(result)


@pytest.mark.parametrize("seed", [100131, 210079])  # a skew that passes for a filter; averages under a running PID
def test_noise_that_the_rows_understate_earns_no_derivative(seed):
    case = generated(seed)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    tuning = case.faceplate.typed(result.tuning)
    assert tuning.derivative_time == 0 and true_saving(case, result, tuning) > 0.1


def test_numbers_that_are_far_from_the_logs_earn_no_tuning():
    """This standard block is declared as parallel, so a new Ki would be typed in as its Ti."""
    case = generated(100167)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    assert result.verdict == "unsupported" and "does not explain how OP moves" in result.reasons[0]


@pytest.mark.parametrize("seed", [100064, 100081])  # under a dead band; with a skew
def test_a_sound_valve_in_a_ringing_loop_is_not_blamed(seed):
    case = generated(seed)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    assert result.verdict == "supported" and not loop_of(result)["diagnosis"]["defects"]


def test_a_sluggish_loop_is_not_told_that_its_set_point_is_another_s():
    case = generated(81288)
    assert_it_delivers(case, fit(case.frame, **case.keys, block=Block(**case.block)))


def test_a_coarse_sensor_does_not_excuse_a_block_from_being_simulated():
    case = generated(81280)
    result = fit(case.frame, **case.keys)
    assert result.verdict == "supported" and true_saving(case, result, Tuning(*result.tuning)) > 0.1


def test_a_running_tuning_that_only_a_rough_regression_shows_is_doubtful():
    case = generated(81090)
    result = fit(case.frame, **case.keys)
    assert result.verdict == "doubtful" and "position feedback" in result.reasons[0]


@pytest.mark.parametrize(("seed", "quirk"), [(524, "position"), (536, "position"), (517, "filter"), (579, "filter")])
def test_a_lag_that_another_tuning_would_make_up_for_counts_in_the_margins(seed, quirk):
    case = generated(seed, quirk=quirk, kind="flow", recording="snapshot", setpoint="steps", row=1)
    result = fit(case.frame, **case.keys)
    assert result.verdict == "unsupported" or sensitivity(case, Tuning(*result.tuning)) < 2.3


def test_a_band_that_only_patches_the_direct_fit_blames_no_valve():
    case = generated(81407)
    assert "valve sticks" not in said(fit(case.frame, **case.keys, block=Block(**case.block)))


def test_the_stated_sensitivities_hold_in_the_true_block():
    case, result = given(**WITH_DERIVATIVE)
    running_peak = loop_of(result)["old"]["margins"]["peak_sensitivity"]
    assert running_peak == pytest.approx(sensitivity(case, case.running), rel=0.05)
    most = float(re.search(r"Ms is .*? at most (\d\.\d+)", said(result))[1])
    assert sensitivity(case, result.tuning) <= most <= 2


def test_the_setpoint_weight_and_the_filter_are_kept():
    case, result = given(**WITH_DERIVATIVE)
    for policy in (result.policy, *result.alternatives.values()):
        (tuning,) = policy.tunings()
        assert tuning["setpoint_weight"] == 0.5
        assert tuning["filter_time"] == pytest.approx(tuning["Td"] / case.controller.filter_ratio)


def test_the_setpoint_weight_and_the_filter_are_tuned_once_freed():
    case, result = given({"setpoint_weight": "free", "filter_ratio": "free"}, **WITH_DERIVATIVE)
    (tuning,) = result.policy.tunings()
    assert tuning["setpoint_weight"] != pytest.approx(0.5, abs=0.02)
    assert tuning["Td"] / tuning["filter_time"] != pytest.approx(case.controller.filter_ratio, rel=0.02)


def test_the_policy_and_its_code_run_at_the_scan(tmp_path):
    case, result = given(**WITH_DERIVATIVE)
    policy = load_policy(result.save(tmp_path) / "policy.json")
    assert (policy.period, result.details["scan"], result.details["period"]) == (1, 1, 10)

    # Under a steady error only the integral moves, by Kc·error·scan/Ti a call.
    readings = {"PV": case.plant.resting_measurement, "SP": case.plant.resting_measurement + 0.1}
    rows = np.tile([*map(readings.get, policy.schema.inputs), 0, 0], (5, 1))
    gain, integral_time, _ = result.tuning
    for actions in (policy(rows[:, :2]), in_c(policy, rows, tmp_path)):
        assert np.diff(actions[:, 0]) == pytest.approx(gain * 0.1 / integral_time, rel=1e-3)


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"quirk": "wrong_form", "form": "parallel"}, "block=parallel"),
        ({"quirk": "minutes"}, "in minutes"),
        ({"quirk": "percent_of_span"}, "span"),
    ],
    ids=["form", "minutes", "span"],
)
def test_a_block_that_was_described_wrongly_is_named_and_not_tuned(choices, cause):
    _, result = given(**choices)
    assert cause in result.reasons[0]
    assert result.verdict == "unsupported"


@pytest.mark.parametrize(
    ("quirk", "cause"), [("filter", "filters"), ("gap", "a gap"), ("ramp", "ramps"), ("rate_limit", "rate limit")]
)
def test_what_the_block_does_beyond_the_law_is_named(quirk, cause):
    assert cause in said(given(quirk=quirk, tuning="decent")[1])
    assert cause not in said(given(**WITH_DERIVATIVE)[1])


@pytest.mark.parametrize("recording", ["dead_band_held", "swinging_door_interpolated", "swinging_door_raw"])
def test_compression_is_named_and_no_valve_is_blamed(recording):
    case, result = given(recording=recording, seed=6)
    assert "compress" in said(result)
    assert not re.search("stick|manual", said(result))
    assert loop_of(result)["response"]["stiction"] is None
    assert result.tuning[2] == 0  # the noise that a derivative would amplify is lost
    assert_it_delivers(case, result)


@pytest.mark.parametrize("fitting", [given, blind])
@pytest.mark.parametrize("seed", [1, 13])
def test_rows_that_are_too_slow_ask_for_a_faster_export_and_accuse_no_block(fitting, seed):
    case, result = fitting(**TOO_SLOW, seed=seed)
    assert result.verdict == "unsupported"
    assert "does not explain" not in said(result)
    advised = re.search(r"too slow.*faster.*?every ([\d.]+) s", said(result))
    assert advised, said(result)
    assert float(advised[1]) < case.climate.response_time / 2


@pytest.mark.parametrize("seed", [1, 2, 3, 13])
def test_rows_that_are_too_slow_give_no_impossible_running_tuning(seed):
    case, result = blind(**TOO_SLOW, seed=seed)
    old = loop_of(result)["old"]["tuning"]
    assert old is None or (
        old["Kc"] * case.running.gain > 0 and old["Ti"] > 0 and old["Td"] >= 0 and 0 <= old["setpoint_weight"] <= 1
    )


def test_without_a_block_the_running_tuning_is_recovered_and_the_assumptions_are_stated():
    case, result = blind()
    assert loop_of(result)["old"]["numbers"][:2] == pytest.approx(case.running[:2], rel=0.1)
    assert "block.scan" in repr(result)
    assert "block.scan" not in repr(given(**WITH_DERIVATIVE)[1])
    assert result.policy.period == 10
    assert_it_delivers(case, result)


def as_generated(seed, is_block_given):
    case = generated(seed)
    return case, fit(case.frame, **case.keys, block=Block(**case.block) if is_block_given else None)


@pytest.mark.parametrize("seed", [10130, 10048], ids=["a high gain with b = 0", "more integral for a filter"])
def test_a_block_that_only_answers_steps_alike_is_not_taken_for_the_running_one(seed):
    case, result = as_generated(seed, is_block_given=False)
    assert loop_of(result)["old"]["numbers"][:2] == pytest.approx(case.running[:2], rel=0.25)
    assert_it_delivers(case, result)


def test_dead_time_that_a_ramped_setpoint_hides_is_allowed_for():
    assert_it_delivers(*as_generated(10157, is_block_given=True))


def policy_of(tuning, period):
    return PIDPolicy(tuning.gain, tuning.gain / tuning.integral_time, period=period, bounds=(0, 100))


@pytest.mark.parametrize("choices", [{}, {"quirk": "ramp"}, {"recording": "average"}], ids=["plain", "ramp", "means"])
def test_the_running_tuning_saves_nothing(choices):
    case = case_of(**choices)
    score = evaluate(case.frame, policy_of(case.running, period=1), **case.keys, block=Block(**case.block))
    assert score.improvement == pytest.approx(0, abs=0.02)
    assert score.verdict != "supported"


def test_the_command_line_takes_the_block(cli, tmp_path):
    case = case_of()
    case.frame.to_csv(tmp_path / "log.csv", index=False)
    running = ",".join(f"{number:g}" for number in case.running)
    columns = ["dataset.path=log.csv", "dataset.state=PV", "dataset.setpoint=SP", "dataset.action=OP"]
    block = ["block=standard", "block.scan=1s", f"block.running=[{running}]"]
    run = cli("experiment=from_log", *columns, *block, "policy.bounds=[0,100]", "parallel.workers=1")
    (loop,) = run.result["loops"]
    assert (run.result["verdict"], run.result["scan"], load_policy(run.folder / "policy.json").period) == (
        "supported",
        1,
        1,
    )
    assert loop["old"]["numbers"] == pytest.approx(case.running, rel=0.02)
    penalty = run.result["move_penalty"]
    assert cost(case, Tuning(*loop["new"]["numbers"]), penalty) < 0.9 * cost(case, case.running, penalty)


def test_a_scan_slower_than_the_rows():
    case, result = given(row=10, scan=30, rows=1800)
    assert result.policy.period == 30
    assert "manual" not in said(result)  # though the action stands still on two rows of three
    assert_it_delivers(case, result)


def test_a_scan_of_a_millisecond_under_rows_of_a_minute():
    """To a plant of minutes, the second at which this log was made is as quick."""
    case, result = given({"scan": "1ms"}, row=60, rows=400)
    assert math.isclose(result.policy.period, 1e-3)
    assert_it_delivers(case, result)
