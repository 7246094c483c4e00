from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.loop_truth import true_cost
from benchmarks.loops import generated
from stitchrl import Block, PIDPolicy, read_batch
from stitchrl.data.systems.loop_plants import LoopPlant, RunningLoop
from stitchrl.data.systems.loop_simulator import Day, Transfer
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.model import Path, Response, Valve
from stitchrl.estimators.response.replay import Replay
from stitchrl.policies.pid import Gains

PI = [0.8, 0.03, 0, 1, 0, 0]
BLOCK = Block(scan=1, setpoint_weight="free", filter_ratio="free")  # as in the simulator: one scan a row


def loop_of(path, tuning=PI, rows=2400, noise=0.03, hold=300, **plant):
    rng = np.random.default_rng(0)
    setpoints = 50 + np.repeat(np.resize([0, 6, -4, 3, -6, 5], rows // hold), hold)[:, None] * 1.0
    loads = 0.03 * np.cumsum(rng.normal(size=(rows, 1)), axis=0) * (2400 / rows) ** 0.5
    day = Day(setpoints, loads, noise * rng.normal(size=(rows, 1)), np.empty((rows, 0)))
    return RunningLoop(LoopPlant([[path]], **plant), np.array([tuning], float), day)


def estimator_of(loop):
    return Counterfactual(read_batch(loop.columns(), **loop.keys), block=BLOCK)


def gains_of(tuning):
    return Gains._make([*tuning.T[:6], tuning[:, 6:]])


@pytest.mark.parametrize(
    "path", [Transfer(2, (20,), 3.4), Transfer(-1, (30, 8), 2, -9), Transfer(0.1, (np.inf, 4), 0.3)]
)
def test_the_simulator_samples_its_plant_as_python_control_does(path):
    s = control.tf("s")
    plant = path.gain * (1 + path.lead * s)
    for lag in path.lags:
        plant = plant / (s if np.isinf(lag) else 1 + lag * s)
    times = np.arange(0, 60, 0.1)
    expected = np.interp(np.arange(50) - path.delay, times, control.step_response(plant, times).outputs, left=0)
    assert lfilter(*path.sampled(), np.ones(50)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("path", "tuning"),
    [
        (Transfer(1.5, (25,), 7.5), PI),
        (Transfer(-1.5, (25, 6), 2), [-0.8, -0.03, 0, 1, 0, 0]),
        (Transfer(0.05, (np.inf, 3), 4), [1.0, 0.01, 0, 1, 0, 0]),
        (Transfer(1, (30, 10), 1, -12), PI),
        (Transfer(1, (0.3,), 0), [0.2, 0.1, 0, 1, 0, 0]),
    ],
    ids=["dead time", "direct action", "integrator", "inverse response", "fast flow"],
)
def test_the_response_is_found_under_feedback(path, tuning):
    loop = loop_of(path, tuning)
    found = estimator_of(loop).identified.best.own(0)
    frequencies = np.geomspace(0.1, 1, 5) / found.response_time
    assert found.frequency_response(frequencies) == pytest.approx(
        loop.plant.frequency_response(frequencies).ravel(), rel=0.1
    )
    assert (found.lead < -5) == (path.lead < 0)


def test_a_slow_plant_that_is_sampled_fast_is_found():
    loop = loop_of(Transfer(1.5, (900, 150), 200), [0.8, 0.0008, 0, 1, 0, 0], rows=60_000, hold=7500)
    found, frequencies = estimator_of(loop).identified.best.own(0), np.array([5e-4, 1e-3, 3e-3])
    assert found.frequency_response(frequencies) == pytest.approx(
        loop.plant.frequency_response(frequencies).ravel(), rel=0.1
    )


def test_a_log_that_starts_far_from_rest_gives_the_right_gain():
    loop = loop_of(Transfer(1.5, (150,), 4), [1.0, 0.01, 0, 1, 0, 0], rows=1200)
    columns = loop.columns()
    cold = 30 * np.exp(-np.arange(1200) / 150)  # the plant's own warming, beside what the valve does
    loop = replace(loop, day=loop.day._replace(noise=loop.day.noise - cold[:, None]))
    assert loop.columns()["TT1"][0] < columns["TT1"][0] - 25
    assert estimator_of(loop).identified.best.own(0).gain == pytest.approx(1.5, rel=0.12)


def test_a_curved_and_a_sticking_valve_are_found():
    curved = estimator_of(loop_of(Transfer(0.4, (20,), 3), [2, 0.1, 0, 1, 0, 0], curvature=3)).identified.best.valves[0]
    flattest, steepest = curved.slopes()
    assert steepest / flattest == pytest.approx(np.exp(3 * 2 * curved.reach / 100), rel=0.3)
    sticking = estimator_of(loop_of(Transfer(1.5, (10,), 2), stiction=2)).identified.best.valves[0]
    assert sticking.band == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("tuning", [PI, [-2, -0.05, -6, 0.4, 1.5, 0], [1.2, 0.04, 3, 1, 0.5, 1]])
def test_the_running_tuning_is_recovered_from_a_rounded_log(tuning):
    loop = loop_of(Transfer(np.sign(tuning[0]), (25,), 3), tuning)
    rounded = {name: values.round(3) for name, values in loop.columns().items()}
    running = Counterfactual(read_batch(rounded, **loop.keys)).running
    assert np.hstack(running.gains.at(0)) == pytest.approx(tuning, rel=0.02, abs=1e-3)
    assert not running.is_manual.any()


@pytest.mark.parametrize("seed", [0, 3, 4, 5, 6])
def test_the_running_controller_replays_to_the_log_and_another_to_the_truth(seed):
    loop = generated(seed, rows=1500)
    estimator, bounds = estimator_of(loop), np.array([[0.0], [100.0]]).repeat(loop.plant.loops, axis=1)
    replay, response = estimator.replay(0.3), estimator.scenario.best
    same = replay.trace(replay.plant(response), gains_of(loop.tuning), bounds)
    assert same.measured == pytest.approx(estimator.log.measured, abs=1e-7)

    other = loop.tuning * [0.6, 0.8, 0, 0.5, *[0] * (loop.tuning.shape[1] - 4)]
    other[:, 2], other[:, 4] = other[:, 0], 0.5
    costs = replay.costs(replay.plant(response), gains_of(other).at(None), bounds)
    assert costs.mean() == pytest.approx(true_cost(loop, other, 0.3), rel=0.25 if loop.plant.stiction else 0.06)

    policy = PIDPolicy(*other.T[:6], other[:, 6:], schema=estimator.batch.schema, bounds=bounds)

    def start(first):
        controller, options = policy.controller(), [first]
        return lambda y, r, d: controller(np.r_[y, r, d], options.pop() if options else None)

    (trace,) = replay.traces_of(start, [response], bounds)
    assert replay.costs_of(trace) == pytest.approx(costs[0])


@pytest.mark.parametrize("trail", [0.0, 0.2, 0.6], ids=["slip", "both", "slack"])
def test_replay_follows_a_curved_sticking_valve_in_python_and_compiled_alike(trail):
    log = estimator_of(loop_of(Transfer(1.5, (25,), 3), rows=600)).log
    response = Response([Valve(50, 4, 0.2, 0.05, 0.6, trail, 1.0)], [[Path(0.06, 25, 2.3, 4, -3).continuous()]])
    replay, bounds = Replay(log, 0.0), np.array([[44.0], [56.0]])
    compiled = replay.trace(replay.plant(response), gains_of(np.array([[2, 0.1, 2, 0.7, 1, 0.0]])), bounds)
    controller = PIDPolicy(2, 0.1, 2, 0.7, 1, bounds=bounds).controller()
    firsts = [log.actions[0]]
    (plain,) = replay.traces_of(
        lambda _: lambda y, r, d: controller([*y, *r], firsts.pop() if firsts else None), [response], bounds
    )
    assert np.hstack(plain) == pytest.approx(np.hstack(compiled), abs=1e-9)
    assert compiled.actions.max() == 56


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize("seed", range(12))
def test_margins_and_stability_agree_with_python_control(seed):
    rng = np.random.default_rng(seed)
    path = Path(
        rng.uniform(0.02, 0.1), [20.0, np.inf][seed % 2], rng.uniform(0, 6), rng.uniform(1, 4), -rng.uniform(0, 2)
    )
    kp = rng.uniform(0.1, 2.0) / (path.slope * path.response_time)
    ki, kd, lag = kp / rng.uniform(20, 80), kp * rng.uniform(0, 2), 0.5
    (p1, p2), taps, delay = path.sampled()
    z = control.tf([1, 0], [1], True)
    plant = control.ss(control.tf(taps, [1, -p1, -p2], True)) * control.ss(1 / z ** (delay + 1))
    opened = control.ss(kp + ki * z / (z - 1) + kd * (z - 1) / ((1 + lag) * z - lag)) * plant
    gains = gains_of(np.array([[kp, ki, kd, 1, lag, 0]]))
    (margins,) = Spectrum([Response([Valve(0, 1)], [[path.continuous()]])], FINE_DENSITY).margins(gains)
    assert np.isfinite(margins.peak_sensitivity) == (abs(control.feedback(opened).poles()).max() < 1)
    if np.isfinite(margins.peak_sensitivity):
        curve = control.frequency_response(opened, np.geomspace(0.01, 3.1, 600))
        gain, phase, distance, *_ = control.stability_margins(curve)
        assert 1 / margins.peak_sensitivity == pytest.approx(distance, abs=0.005)
        assert margins[1:] == pytest.approx((gain, phase), rel=0.02)


@pytest.mark.parametrize("factor", [0.5, 1, 2, 4, 12])
def test_interacting_loops_have_the_plant_s_own_sensitivity(factor):
    plant = LoopPlant(
        [[Transfer(1, (20,), 3), Transfer(0.7, (25,), 4)], [Transfer(-0.8, (15,), 2), Transfer(1, (10,), 2)]]
    )
    paths = [[Path(one.gain / (1 + one.lags[0]), one.lags[0], one.delay) for one in row] for row in plant.paths]
    tuning = np.array([[factor, factor / 15, 0, 1, 0, 0]] * 2)
    margins = Spectrum([Response([Valve(0, 1)] * 2, paths).continuous()], FINE_DENSITY).margins(gains_of(tuning))
    assert max(own.peak_sensitivity for own in margins) == pytest.approx(plant.peak_sensitivity(tuning), rel=0.02)


@pytest.mark.parametrize("seed", [*range(6), 40, 45])
def test_a_quick_plant_behind_a_long_dead_time_is_not_taken_for_a_slow_one(seed):
    rng = np.random.default_rng(seed)
    dead_time = rng.uniform(5, 45)
    lag = dead_time * rng.uniform(0.08, 0.4)
    second = lag * rng.uniform(0.15, 0.6)
    times = np.arange(1200.0)
    starts = np.sort(rng.choice(np.arange(40, 1100, 130), 7, replace=False)) + rng.integers(0, 30, 7)
    steps, since = rng.uniform(4, 9, 7) * (-1) ** np.arange(7), np.maximum(times[:, None] - starts - dead_time, 0)
    measured = 2 * (1 - (lag * np.exp(-since / lag) - second * np.exp(-since / second)) / (lag - second)) @ steps
    measured += rng.normal(0, rng.uniform(0, 0.05), 1200).cumsum() + rng.normal(0, 10 ** rng.uniform(-1.5, -0.5), 1200)
    log = pd.DataFrame({"PV": 100 + measured, "SP": 100.0, "OP": 50 + (times[:, None] >= starts) @ steps})
    path = Counterfactual(read_batch(log, state="PV", setpoint="SP", action="OP")).identified.best.own(0)
    assert path.delay == pytest.approx(dead_time, abs=1 + 0.7 * second)
