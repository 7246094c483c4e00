import numpy as np
import pytest

from stitchrl import InputError, PIDPolicy, load_policy, read_batch
from stitchrl.policies import save_policy


def test_each_term_by_hand():
    act = PIDPolicy(kp=2, ki=0.1, kd=30, setpoint_weight=0.5, filter_time=10, period=10).controller()
    assert act({"y0": 5, "r0": 5}, applied=40) == [40]
    # P: 2·0.5·2. I: 0.1·10·2. The derivative ignores the set point.
    assert act({"y0": 5, "r0": 7}) == pytest.approx([44])
    # P: -2. I: 1. D: 30/(10 + 10) of the change.
    assert act({"y0": 6, "r0": 7}) == pytest.approx([41.5])


def test_it_does_not_wind_up():
    act = PIDPolicy(kp=1, ki=0.5, bounds=(0, 10)).controller()
    assert [act([0, 100])[0] for _ in range(500)][-1] == 10
    assert act([101, 100]) < 10


def test_it_returns_from_manual_without_a_bump_and_holds_on_a_bad_reading():
    act = PIDPolicy(kp=3, ki=0.01, bounds=(0, 100)).controller()
    for _ in range(300):
        act([20, 22], applied=35)
    assert act([20, 22], applied=35) == pytest.approx([35.02])
    assert act([np.nan, 22]) == pytest.approx([35.02])
    assert act([20, 22]) == pytest.approx([35.04])


def test_it_is_stored_whole_and_starts_from_the_typical_action(tmp_path):
    log = {"t": [0, 5, 10], "y": [1, 2, 3], "u": [10, 30, 90], "d": [0, 1, 0]}
    batch = read_batch(log, state="y", action="u", setpoint=2.5, disturbance="d", time="t")
    policy = PIDPolicy.for_batch(batch, None, theta0=[2, 0.1, 4, 0.5, 1, 0, -3], bounds=(0, 100))
    save_policy(policy, tmp_path / "policy.json")
    again = load_policy(tmp_path / "policy.json")
    assert again(log).tolist() == policy(log).tolist() and again(log)[0] == [30]
    assert (again.period, again.clock.unit, again.tunings()[0]["Ti"]) == (5, "t", 20)
    with pytest.raises(InputError, match="'d'"):
        again.controller()({"y": 1})
