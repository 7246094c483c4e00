"""The block's frequency response as loads alone show it, against the closed form of the rig's PID."""

import numpy as np
import pytest
from scipy.signal import lfilter, welch

from stitchrl import Block, read_batch
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.closed_loop.load_answer import LoadAnswer
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning, Historian, LoopModel
from stitchrl.estimators.response.model import Path, Quirks
from stitchrl.estimators.response.scenarios import Finder
from tests.tasks.made_logs import KEYS, Rig, drift, steps

ROWS = 3000
STEADY = Rig(1.5, (25.0, 4.0), 4, steps([80], ROWS), 20 + drift(ROWS, 2.0, 40) + drift(ROWS, 0.3, 6), 40.0)


def answer_to_loads(log):
    """The answer, and the model that it was read under, whose plant and tuning are nothing like the rig's."""
    facts = Counterfactual(read_batch(log, **KEYS), block=Block(scan=1)).facts
    likelihood = Finder(facts).fitted_part(0).likelihood(1, 1.0)
    plant, tuning = Path(0.1, 3.0, 1.0, 0.0), BlockTuning(0.1, 0.01, 0, 1, 8)
    model = LoopModel(plant, tuning, Quirks(), Historian(), likelihood.usual_timings)
    return LoadAnswer.of(likelihood, model), model


@pytest.mark.parametrize("tuning", [(0.4, 40.0, 0.0), (1.2, 25.0, 0.0), (1.5, 20.0, 3.0)])
def test_each_band_has_the_block_s_response_within_its_error(tuning):
    answer, _ = answer_to_loads(STEADY.log(tuning))
    (gain, integral_time, derivative_time), change = tuning, 1 - np.exp(-1j * answer.frequencies)
    misses = np.log(answer.responses / (gain * (1 + 1 / (integral_time * change) + derivative_time * change)))
    assert (abs(misses) < 2 * answer.errors).all()
    assert np.count_nonzero(answer.errors.max(axis=0) < 0.1) >= 5


@pytest.mark.parametrize("direction", [1, -1])
def test_a_pi_is_found_with_no_step_of_the_set_point(direction):
    rig = STEADY._replace(gain=1.5 * direction, ambient=STEADY.ambient + 60 * (1 - direction))
    answer, model = answer_to_loads(rig.log((1.2 * direction, 25.0, 0.0)))
    found = answer.nearest_pi(model, 1.0, direction).tuning
    assert (found.kp, found.kp / found.ki) == pytest.approx((1.2 * direction, 25.0), rel=0.05)


def test_a_band_that_a_noisy_tag_swamps_owns_to_a_large_error():
    log = STEADY.log((1.2, 25.0, 0.0))
    noisy = log.assign(OP=log.OP + np.random.default_rng(2).normal(0, 0.5, ROWS))
    clean, swamped = answer_to_loads(log)[0], answer_to_loads(noisy)[0]
    misses = abs(np.log(swamped.responses / clean.responses))
    assert misses.max() > 1 and (misses < 2 * swamped.errors).all()


@pytest.mark.parametrize("is_averaged", [False, True])
@pytest.mark.parametrize("derivative_time", [0.0, 0.3, 2.0])
def test_rows_of_nothing_but_noise_show_the_gain_between_the_rows(derivative_time, is_averaged):
    scans, gain, filter_ratio = 20, 1.5, 8
    errors = np.random.default_rng(3).normal(size=100_000 * scans)
    lag = scans * derivative_time / filter_ratio
    actions = gain * (errors + lfilter(scans * derivative_time * np.array([1, -1]), [1 + lag, -lag], errors))
    rows = np.reshape([errors, actions], (2, -1, scans))
    frequencies, powers = welch(
        rows.mean(axis=2) if is_averaged else rows[..., 0], 2 * np.pi, nperseg=64, detrend=False
    )
    ratios = np.sqrt(powers[1] / powers[0])[1:]
    answer = LoadAnswer(frequencies[1:], ratios, np.ones(len(ratios)), np.ones((2, len(ratios))))
    tuning = BlockTuning(gain, 0, gain * derivative_time, 1, filter_ratio)
    model = LoopModel(Path(0.1, 3.0, 1.0, 0.0), tuning, Quirks(), Historian(is_averaged), None)
    assert answer.surprises(model, 1 / scans)[: len(ratios)] == pytest.approx(0, abs=0.05)
