import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.valve_loops import KEYS, generated
from stitchrl import fit, read_batch
from stitchrl.data.systems.loop_simulator import Transfer
from stitchrl.tasks.diagnosis import alone
from stitchrl.tasks.diagnosis.play import fitter_of
from stitchrl.tasks.diagnosis.strokes import strokes_of
from stitchrl.tasks.diagnosis.valve import CLEAR_STROKES
from stitchrl.tasks.diagnosis.variance import minimum_variance_share
from stitchrl.tasks.retune.result import Retuning
from tests.estimators.test_counterfactual import loop_of


def diagnosed(log):
    return alone(read_batch(log, **KEYS), (0, 100))


@pytest.fixture(scope="module")
def steady():
    return generated(1, "well").log.assign(SP=50.0)


def test_the_figures_of_a_known_cycle(steady):
    wave = np.sin(2 * np.pi * np.arange(len(steady)) / 50)
    log = steady.assign(time=2.0 * np.arange(len(steady)), PV=50 + 3 * wave, OP=50 - 2 * wave)
    diagnosis, _ = diagnosed(log)
    assert (diagnosis.oscillation.period, diagnosis.oscillation.amplitude) == pytest.approx((100, 3), rel=0.03)
    assert (diagnosis.travel_rate, diagnosis.reversal_rate) == pytest.approx((8 / 100, 2 / 100), rel=0.03)
    assert diagnosis.rms_error == pytest.approx(3 / np.sqrt(2), rel=0.03) and diagnosis.minimum_variance_share < 0.05


@pytest.mark.parametrize(
    ("situation", "is_blamed"), [("he", True), ("kano", True), ("well", False), ("tight", False), ("sine", False)]
)
def test_a_valve_is_blamed_only_if_it_sticks(situation, is_blamed):
    diagnosis, advice = diagnosed(generated(1, situation).log)
    assert any(defect.is_of_valve for defect in diagnosis.defects) == is_blamed == (advice.word == "repair")


def dead_banded(values, band):
    kept = values.to_numpy().copy()
    for row in range(1, len(kept)):
        kept[row] = kept[row] if abs(kept[row] - kept[row - 1]) > band else kept[row - 1]
    return kept


def test_only_coarse_compression_hides_a_sticking_valve():
    log = generated(1, "he").log
    fine, coarse = (log.assign(PV=dead_banded(log.PV, share * (log.SP - log.PV).std())) for share in (0.25, 3))
    assert 0.1 < (fine.PV.diff() != 0).mean() < 0.8
    assert (diagnosed(fine)[1].word, diagnosed(coarse)[1].word) == ("repair", "export")


@pytest.mark.parametrize(("pole", "dead_time"), [(0.0, 0), (0.9, 0), (0.9, 4), (0.6, 2)])
def test_harris_index_of_an_autoregressive_error(pole, dead_time):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(20_000))
    log = pd.DataFrame({"time": np.arange(len(errors)), "SP": 50.0, "PV": 50 - errors, "OP": 50 + errors})
    index = minimum_variance_share(read_batch(log, **KEYS).loops, 0, dead_time)
    assert index == pytest.approx(1 - pole ** (2 * (dead_time + 1)), rel=0.05)


def there_and_back(slack=0.0, dead_time=1):
    """A quiet flow under weak integral action. The command must lead the valve by `slack`."""
    rng, setpoints = np.random.default_rng(0), np.repeat([50.0, 52.0, 50.0], 300)
    rows, positions, command = [], [50.0] * dead_time, 50.0
    for t, setpoint in enumerate(setpoints):
        reading = positions[t] + rng.normal(0, 0.1)
        command = command + 0.02 * (setpoint - reading)
        positions.append(np.clip(positions[-1], command - slack, command + slack))
        rows.append((t, setpoint, reading, command))
    return pd.DataFrame(rows, columns=["time", "SP", "PV", "OP"])


def test_two_strokes_tell_a_valve_that_waits_from_a_dead_time():
    strokes = strokes_of(fitter_of(read_batch(there_and_back(slack=2.0), **KEYS).loops, 0))
    assert strokes.evidence > CLEAR_STROKES and not strokes.has_jump
    assert strokes.travel == pytest.approx(4.0, rel=0.2)  # after a turn, the command crosses the slack on both sides
    assert diagnosed(there_and_back(slack=2.0))[1].word == "repair"
    assert not diagnosed(there_and_back(dead_time=30))[0].defects


def test_a_valve_that_is_too_small_is_not_blamed(steady):
    """The action winds up to its limit, and the measurement follows it short of the set point."""
    action = np.minimum(60 + 0.2 * np.arange(len(steady)), 100)
    noise = np.random.default_rng(0).normal(0, 0.1, len(steady))
    assert diagnosed(steady.assign(OP=action, PV=0.4 * action + noise))[1].word == "saturated"


def test_a_valve_that_is_stuck_shut_is_no_frozen_sensor(steady):
    flow = np.random.default_rng(0).uniform(1, 2, len(steady)) * (steady.index < 100) + 0.01
    diagnosis, advice = diagnosed(steady.assign(OP=np.linspace(5, 80, len(steady)), PV=flow))
    assert (advice.word, [defect.kind for defect in diagnosis.defects]) == ("repair", ["stiction"])


def test_a_frozen_sensor_keeps_a_retuning_in_doubt():
    loop = loop_of(Transfer(1.5, (25, 4), 5), [0.25, 0.008, 0, 1, 0, 0])
    log, (state,) = pd.DataFrame(loop.columns()), loop.keys["state"]
    log.loc[int(0.7 * len(log)) :, state] = log.loc[int(0.7 * len(log)), state]
    result = fit(log, **loop.keys, bounds=(0, 100), move_penalty=0.5)
    (found,) = Retuning.from_json(result.details).loops
    assert result.verdict != "supported" and found.advice.word == "repair"
    assert [defect.kind for defect in found.diagnosis.defects] == ["frozen"]


def test_a_loop_that_does_not_control_is_told_why(steady):
    assert diagnosed(steady.assign(OP=40.0))[1].word == "manual"
    assert diagnosed(steady.assign(OP=100.0, PV=steady.PV - 10))[1].word == "saturated"
    assert diagnosed(steady[:30])[1].word == diagnosed(steady[:100])[1].word == "export"
    diagnosis, advice = diagnosed(steady.assign(PV=steady.PV.where(steady.index < len(steady) // 2, 50.3)))
    assert (advice.word, diagnosis.defects[0].kind) == ("repair", "frozen")


def test_a_loop_is_retuned_once_and_then_reads_as_well_tuned():
    plant = Transfer(1.5, (25, 4), 5)
    sluggish = loop_of(plant, [0.25, 0.008, 0, 1, 0, 0])
    keys = sluggish.keys | {"bounds": (0, 100), "move_penalty": 0.5}
    first = fit(sluggish.columns(), **keys)
    (loop,) = Retuning.from_json(first.details).loops
    assert (loop.advice.word, loop.advice.stake) == ("retune", first.improvement) and not loop.diagnosis.defects
    new = loop.new.tuning
    tuning = [new.Kp, new.Ki, new.Kd, new.setpoint_weight, new.filter_time, 0]
    second = fit(loop_of(plant, tuning).columns(), **keys)
    assert second.verdict == "unsupported" and "Against:" not in repr(second)
    assert repr(second).startswith("Leave it: this loop is well tuned")
    assert "Leave it: this loop is well tuned" in second._repr_html_()
