"""Retuning from logs that are not all control. Each answer is typed into the true block, on a fresh day."""

import math
import re
from functools import cache

import numpy as np
import pytest

from benchmarks.historian import cost, generated
from benchmarks.historian import troubled_truth as truth
from benchmarks.historian.troubles import troubled, under_test
from stitchrl import Block, PIDPolicy, evaluate, fit, read_batch
from stitchrl.estimators import Counterfactual
from tests.tasks.made_logs import KEYS, Rig, drift, steps
from tests.tasks.test_block import PLAIN

BOUNDED = KEYS | {"bounds": (0, 100)}


def fitted(case, **keys):
    return fit(case.frame, **case.keys | {"block": Block(**case.block), "restarts": 1} | keys)


@cache
def answered(seed, situation, **overrides):
    return (case := troubled(seed, situation, **overrides)), fitted(case)


def typed(case, result):
    return case.scene.base.faceplate.typed(result.tuning)


def true_cost_ratio(case, result):
    new, old = (truth.performance(case, tuning) for tuning in (typed(case, result), case.running))
    return new.cost(result.details["move_penalty"]) / old.cost(result.details["move_penalty"])


def says(result, pattern):
    return any(re.search(pattern, reason) for reason in result.reasons)


def assert_a_true_gain(case, result):
    assert result.verdict == "supported", result.reasons[0]
    assert says(result, "interval {:.0%} to {:.0%}".format(*result.improvement_interval))
    assert true_cost_ratio(case, result) < 0.9 and truth.sensitivity(case, typed(case, result)) < 2.2


@pytest.mark.parametrize(
    "situation", ["wrong_setpoint", "swapped", "wrong_bounds", "wrapping", "unstable", "double_integrator", "saturated"]
)
def test_the_first_objection_names_the_cause(situation):
    case, result = answered(0, situation)
    assert result.verdict == "unsupported" and re.search(case.cause, result.reasons[0]), result.reasons


@pytest.mark.parametrize(
    ("seed", "situation", "words"),
    [
        (5, "shutdown", "not in control.*off or tripped 2.%"),
        (3, "override", "not in control.*overridden"),
        (3, "frozen", "not in control.*frozen"),
        (4, "retuned", "The tuning was changed"),
        (9, "manual_test", "steps in manual"),
        (3, "relay_test", "a relay test"),
        (4, "dither", "a test signal on the action"),
        (0, "sluggish", "steps show clearly"),
        (4, "cascade", "To an outer loop, PV will follow .* more margin"),
        (4, "resonant", "steps show clearly"),
        (0, "time_proportioned", "time-proportioned, every"),
        (40057, "time_proportioned", "time-proportioned, every"),  # a duty that takes only two values
        (40073, "long_limit", "stayed so long at its limit"),
        (40247, "dither", "running tuning explains"),  # no step shows the set-point weight
    ],
)
def test_a_log_that_shows_the_plant_is_answered(seed, situation, words):
    case, result = answered(seed, situation)
    assert_a_true_gain(case, result)
    assert says(result, words), result.reasons


def test_parts_that_disagree_only_on_the_block_leave_the_plant_sure():
    case, result = answered(40047, "retuned")
    assert result.verdict == "supported" and true_cost_ratio(case, result) < 0.95


def test_a_level_that_drifts_far_off_in_manual_is_no_swapped_column():
    valve = steps([50, 55, 50, 55, 50, 45, 50, 45, 50], 100)
    level = 50 + 0.05 * np.cumsum(np.r_[np.zeros(5), valve[:-5] - 50]) + np.random.default_rng(0).normal(0, 0.1, 900)
    result = fit({"time": np.arange(900), "PV": level, "SP": np.full(900, 50.0), "OP": valve}, **BOUNDED, restarts=1)
    assert says(result, "steps in manual") and not says(result, "swapped")


def test_a_test_in_manual_needs_the_running_tuning_for_its_support():
    case = troubled(4, "manual_test")
    result = fitted(case, block=Block(**case.block | {"running": None}))
    assert result.verdict == "doubtful" and "Give block.running" in result.reasons[0]
    assert truth.sensitivity(case, typed(case, result)) < 2.2


@pytest.mark.parametrize("situation", ["varying", "split_range"])
def test_the_tuning_is_safe_over_the_whole_logged_range(situation):
    case, result = answered(4, situation)
    assert result.verdict != "unsupported" and true_cost_ratio(case, result) < 0.9
    assert truth.sensitivity(case, typed(case, result)) < 2.1


def test_the_strong_side_of_a_split_range_is_guarded_behind_averaged_rows():
    case, result = answered(220543, "split_range")
    assert truth.sensitivity(case, typed(case, result)) < 2.6


def test_a_saving_that_a_duty_s_ripple_would_undo_is_not_supported():
    case, result = answered(130077, "time_proportioned")
    assert result.verdict == "doubtful" and true_cost_ratio(case, result) > 1


@pytest.mark.parametrize(("seed", "situation"), [(5, "shutdown"), (1, "off_nightly")])
def test_the_hours_off_add_nothing_to_the_saving(seed, situation):
    case, result = answered(seed, situation)
    assert result.details["loops"][0]["stretches"]["off"] > 0.1
    low, high = result.improvement_interval
    assert low - 1e-6 < 1 - true_cost_ratio(case, result) < high + 1e-6
    assert result.details["logged_cost"] < 3 * truth.performance(case, case.running).cost(
        result.details["move_penalty"]
    )


def test_no_saving_comes_from_the_starting_integral():
    """From cold the logged action is at full power, which a slow integral would hold all the way up."""
    rig = Rig(0.45, (180, 12), 4, steps([55, 52, 56, 53], 500))
    log, keys = rig.log((10, 150, 0)), BOUNDED | {"block": Block(scan=1), "move_penalty": 0.01}
    sluggish = (1, 2000, 0)
    assert rig.rms_error(sluggish) > rig.rms_error((10, 150, 0))
    score = evaluate(log, PIDPolicy(1, 1 / 2000), **keys)
    assert score.improvement < 0 and score.verdict == "unsupported"


def test_a_cold_start_under_proportional_action_earns_no_sluggish_tuning():
    rig, running = Rig(0.45, (180, 12), 4, steps([55], 900)), (10, math.inf, 0)
    result = fit(rig.log(running), **BOUNDED)
    assert result.verdict != "supported" or rig.rms_error(result.tuning) < 1.02 * rig.rms_error(running)
    assert result.details["loops"][0]["stretches"]["starting"] > 0.05


def test_a_heat_up_does_not_set_the_move_penalty():
    hold, running = steps([200, 204, 198, 203, 200], 250), (0.06, 40, 0)
    hot = Rig(400, (120, 6), 2, hold, first_action=0.45, noise=0.1, highest=1)
    cold = hot._replace(setpoints=np.r_[np.zeros(150), np.full(400, 200), hold], first_action=0)
    alone, whole = (fit(rig.log(running), **KEYS, bounds=(0, 1)) for rig in (hot, cold))
    assert 1 / 3 < whole.details["move_penalty"] / alone.details["move_penalty"] < 3
    assert hot.rms_error(whole.tuning) < 1.1 * hot.rms_error(running)


def test_a_kiln_keeps_its_error_on_the_ramps():
    setpoints = np.interp(np.arange(4000), [0, 1200, 1700, 2900, 4000], [60, 300, 300, 500, 500])
    rig, running = Rig(9, (900, 15), 3, setpoints, window=5), (12, 400, 8.3)
    result, ramps = fit(rig.log(running), **BOUNDED), slice(400, None)
    assert rig.rms_error(result.tuning, ramps) < 1.5 * rig.rms_error(running, ramps), result


def test_an_error_that_grows_is_objected_to():
    result = fitted(troubled(1, "shutdown"), move_penalty=1e4)
    (loop,) = result.details["loops"]
    assert loop["new"]["rms_error"] > 1.25 * loop["old"]["rms_error"] and result.improvement > 0.5
    assert result.verdict != "supported" and says(result, "error grows to")


def test_a_sluggish_room_is_answered_through_its_weather():
    outdoor = 5 + drift(3600, 2, 300)
    rig = Rig(0.3, (90, 10), 3, steps([20, 22, 19, 21, 18, 21] * 3, 200), outdoor, first_action=50, noise=0.05)
    running = (1, 300, 0)
    result = fit(rig.log(running).assign(outdoor=outdoor), **BOUNDED, disturbance="outdoor")
    assert result.verdict == "supported" and rig.rms_error(result.tuning) < 0.6 * rig.rms_error(running)


def test_a_log_in_bursts_keeps_the_sensitivity_that_it_states():
    case = troubled(0, "sluggish", recording="snapshot")
    result = fit(case.frame[np.arange(len(case.frame)) % 200 < 120], **case.keys, block=Block(**case.block))
    stated = float(re.search(r"at most (\d\.\d+)", " ".join(result.reasons))[1])
    assert truth.sensitivity(case, typed(case, result)) < 1.03 * stated


@pytest.mark.parametrize(("seed", "situation"), [(5, "shutdown"), (0, "sluggish"), (4, "cascade")])
def test_gentler_and_firmer_are_truly_so(seed, situation):
    case, result = answered(seed, situation)
    new, choices = result.details["loops"][0]["new"], result.details["alternatives"]
    (gentler,), (firmer,) = choices["gentler"]["loops"], choices["firmer"]["loops"]
    assert gentler["travel"] < new["travel"] < firmer["travel"]
    assert gentler["rms_error"] > new["rms_error"] > firmer["rms_error"]
    assert "unsupported" not in {choice["verdict"] for choice in choices.values()}
    faceplate = case.scene.base.faceplate
    moves = [truth.performance(case, faceplate.typed(one["numbers"])).move for one in (gentler, new, firmer)]
    assert moves == sorted(moves)


def test_the_advised_test_is_within_limits_and_is_enough():
    case, result = answered(5, "steady")
    (test,) = result.details["tests"]
    assert result.verdict == "unsupported" and test["size"] <= 0.1 * {"OP": 100, "SP": case.scene.span}[test["column"]]
    assert says(result, "in manual, step OP" if test["column"] == "OP" else "it: step SP")
    tested = under_test(case, test["column"], test["size"], test["hold"], test["steps"])
    assert_a_true_gain(tested, fitted(tested))


def test_a_hunting_coil_is_given_a_step_that_can_be_made():
    rig = Rig(-0.5, (30, 10), 12, steps([55], 1500), 80 + drift(1500, 1, 50), first_action=50, noise=0.2)
    log = rig.log((-7, 30, 0))
    (test,) = fit(log, **BOUNDED).details["tests"]
    assert np.ptp(log.PV) > 15 and (test["column"], test["size"]) == ("OP", 10)


def test_no_test_is_advised_that_would_take_weeks():
    log = Rig(0.5, (30, 10), 3, steps([45], 800), 20 + drift(800, 0.5, 50), first_action=50).log((1, 40, 0))
    result = fit(log.assign(time=log.time[0] + 4 * 3600 * (log.time - log.time[0])), **BOUNDED)
    assert result.details["tests"] == [] and says(result, "No sensible test")


def test_a_mode_column_is_believed_from_python_and_the_command_line(cli):
    case = troubled(0, "sluggish")
    # The tags alone show nothing amiss on these rows.
    log = case.frame.assign(block_state=np.where(np.arange(len(case.frame)) < len(case.frame) // 4, "MAN", "AUTO"))
    log.to_csv("loop.csv", index=False)
    (loop,) = fit(log, **case.keys, mode="block_state", restarts=1).details["loops"]
    assert loop["stretches"]["manual"] == pytest.approx(0.25, abs=0.01)
    assert "manual" not in answered(0, "sluggish")[1].details["loops"][0]["stretches"]
    columns = ["dataset.state=PV", "dataset.setpoint=SP", "dataset.action=OP", "dataset.mode=block_state"]
    run = cli("experiment=from_log", "dataset.path=loop.csv", *columns, "recipe.restarts=1")
    assert run.result["loops"][0]["stretches"] == pytest.approx(loop["stretches"]) and "in manual 25%" in run.out


def test_the_shares_add_up_and_are_printed():
    _, result = answered(5, "shutdown")
    shares = result.details["loops"][0]["stretches"]
    assert sum(shares.values()) == pytest.approx(1)
    for key, words in (("automatic", "in automatic"), ("off", "off or tripped"), ("starting", "starting up")):
        assert f"{words} {shares[key]:.0%}" in str(result)


def test_the_move_penalty_barely_depends_on_how_much_of_the_block_is_given():
    case = generated(**PLAIN)
    blocks = Block(**case.block), Block(scan=1, running=case.block["running"])
    whole, partial = (
        Counterfactual(read_batch(case.frame, **KEYS), block=block).usual_move_penalty for block in blocks
    )
    assert 1 / 2 < partial / whole < 2


@pytest.mark.parametrize(
    "choices", [{"setpoint": "weather"}, {"kind": "flow", "row": 1, "skew": 2.0}], ids=["weather", "skew"]
)
def test_a_log_that_is_not_the_loop_earns_no_harmful_tuning(choices):
    case = generated(**PLAIN | {"tuning": "decent"} | choices)
    result = fitted(case)
    tunings = case.faceplate.typed(result.tuning), case.running
    new, old = (cost(case, tuning, result.details["move_penalty"]) for tuning in tunings)
    assert new < 1.02 * old and says(result, "skew") == ("skew" in choices)


@pytest.mark.parametrize(("seed", "cause"), [(90183, "integrates twice"), (90291, "swapped")])
def test_the_cause_is_named_where_the_simulated_loop_misleads_or_runs_away(seed, cause):
    result = fitted(troubled(seed, None))
    assert result.verdict == "unsupported" and cause in result.reasons[0]


def test_a_relay_test_that_was_logged_as_averages_is_known_for_one():
    result = fitted(troubled(90394, None))
    assert result.verdict == "doubtful" and says(result, "rows that are averages")


def test_a_relay_test_cannot_vouch_for_a_small_saving():
    case, result = answered(7076, "relay_test")
    assert true_cost_ratio(case, result) > 1 and result.verdict == "doubtful"


def test_a_relay_test_cannot_vouch_for_a_plant_being_a_level():
    case, result = answered(330494, "relay_test")
    assert not case.scene.loop.plant.is_integrating and result.verdict == "doubtful"


def test_a_resonance_that_only_the_loads_excite_is_named():
    case, result = answered(150822, "resonant")
    period = 2 * math.pi / case.scene.loop.oddities.natural_frequency / 60
    said = re.search(r"swings by itself about every ([\d.]+) min", result.reasons[0])
    assert result.verdict == "doubtful" and float(said[1]) == pytest.approx(period, rel=0.1)


@pytest.mark.parametrize("seed", [110266, 120238])
def test_a_lead_that_cancels_a_false_lag_hides_no_dead_time(seed):
    result = fitted(case := troubled(seed, None))
    assert result.verdict == "unsupported" or truth.sensitivity(case, typed(case, result)) < 2.2


def test_a_long_derivative_gives_away_a_plant_that_passes_for_a_level():
    result = fitted(troubled(130391, None))
    assert result.verdict == "doubtful" and "integrate twice" in result.reasons[0]


def test_readings_that_are_joined_by_lines_are_named():
    log = Rig(1, (60, 10), 8, steps([60, 66, 57, 63, 60], 360), first_action=40, noise=0.1).log((1, 70, 0))
    result = fit(log.assign(PV=np.interp(log.index, log.index[::30], log.PV[::30])), **BOUNDED, restarts=1)
    assert says(result, "interpolat|joined"), result.reasons


@pytest.mark.parametrize(("seed", "situation"), [(3055, "cold_start"), (3066, "resonant")])
def test_a_tuning_far_from_how_the_plant_was_run_is_supported_only_if_it_is_sound(seed, situation):
    case, result = answered(seed, situation)
    assert result.verdict != "supported" or truth.sensitivity(case, typed(case, result)) < 2.2
    assert result.verdict == "supported" or says(result, "so far from how it was run")


def test_a_time_proportioned_output_gets_no_derivative_to_amplify_its_ripple():
    case, result = answered(5001, "time_proportioned")
    assert result.tuning[2] == 0 and true_cost_ratio(case, result) < 1


def test_a_given_tuning_that_could_not_hold_the_fitted_response_casts_doubt_on_it():
    case = under_test(troubled(5151, "steady"), "OP", 10, 27, 8)
    result = fit(case.frame, **case.keys, block=Block(**case.block), restarts=1)
    assert result.verdict != "supported" and says(result, "would not hold the response")


@pytest.mark.parametrize(
    ("seed", "situation", "words"),
    [
        (171342, "dither", "only the loads that the dither leaves visible"),  # its moves fall between the rows
        (170288, "dither", "only the loads that the dither leaves visible"),  # the fit misses some of its effect
        (170406, "relay_test", "quick succession its RMS error"),
        (150418, "off_nightly", "also changed while the loop was out of control"),
        (172027, "off_nightly", "slow to come back after each interruption"),
        (172148, "off_nightly", "slow to come back after each interruption"),
    ],
)
def test_a_tuning_that_suits_only_the_replayed_day_is_doubtful(seed, situation, words, monkeypatch):
    monkeypatch.setattr("stitchrl.tasks.retune.steps.smaller_change", lambda *_: None)  # which may be sound
    case = troubled(seed, situation)
    result = fit(case.frame, **case.keys, block=Block(**case.block))
    new, old = (truth.performance(case, tuning) for tuning in (typed(case, result), case.running))
    assert true_cost_ratio(case, result) > 1.1 or new.error > 1.5**2 * old.error
    assert result.verdict == "doubtful" and says(result, words), result.reasons


def test_a_gap_s_holds_are_no_interruptions_to_recover_from():
    case = generated(210144)
    assert not says(fit(case.frame, **case.keys, block=Block(**case.block)), "slow to come back")
