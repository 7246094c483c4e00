"""Discrete actions keep to their levels, and constant columns have no say, however a policy is run."""

import json
import math

import numpy as np
import pytest

from stitchrl import AffinePolicy, Batch, InputError, LinearPolicy, PIDPolicy, load_policy, read_batch
from stitchrl.data.schema import Schema
from stitchrl.policies import save_policy
from tests.policies.test_deploy import run_onnx
from tests.policies.test_policies import FAMILIES

VERSION_2 = """{"format_version": 2, "family": "affine", "parameters": {"gain": [[-1, 261]], "bias": [20.5]},
"scaling": {"state_offset": [0, 23], "state_scale": [1, 1], "action_offset": [0], "action_scale": [1]},
"bounds": [[0], [2]], "levels": [[0, 1, 2, 3]], "ignored": [1], "clock": null,
"columns": {"measured": ["T", "SP"], "state": ["T", "SP"], "action": ["stage"], "lags": 0}}"""


class Angle(LinearPolicy):
    """A user's family, which tells even 0 from -0, and whose constructor knows only the first keywords."""

    family = "test_angle"

    def __init__(self, gain, bounds, scaling, schema):
        super().__init__(gain, bounds=bounds, scaling=scaling, schema=schema)

    @staticmethod
    def kernel(theta, constants, sizes, x, u, work):
        for i in range(sizes[1]):
            u[i] = theta[i] * x[0] + math.atan2(x[1], -1.0)


def searched(family, tmp_path, lags=0):
    rng = np.random.default_rng(0)
    log = {"T": rng.normal(20, 3, 300), "SP": 23 + 4e-15 * rng.integers(0, 2, 300)}
    log |= {"stage": rng.integers(0, 4, 300), "valve": rng.uniform(0, 100, 300)}
    batch = read_batch(log, state=["T", "SP"], action=["stage", "valve"], cost="T", lags=lags)
    policy = family.for_batch(batch, rng, normalize=True)
    save_policy(policy.with_theta(rng.normal(0, 1, policy.theta.size)), tmp_path / "policy.json")
    return batch, load_policy(tmp_path / "policy.json")


def test_the_nearest_level_within_the_bounds_by_hand():
    policy = LinearPolicy([[1], [1]], bounds=(-5, 70), levels=[[80, 0, 35], None])
    assert policy([[-9], [17.5], [17.6], [69], [99]]).tolist() == [[0, -5], [0, 17.5], [35, 17.6], [35, 69], [35, 70]]
    with pytest.raises(InputError, match="hold none"):
        LinearPolicy([[1]], bounds=(0.2, 0.8), levels=[[0, 1]])
    with pytest.raises(InputError, match="for each of the 1 action"):
        LinearPolicy([[1]], levels=[0, 1])
    with pytest.raises(InputError, match="no levels"):
        PIDPolicy(1.0, levels=[[0, 1]])


@pytest.mark.parametrize("family", FAMILIES)
def test_every_way_to_act_gives_the_nearest_level(family, tmp_path):
    batch, policy = searched(family, tmp_path)
    smooth = policy.with_theta(policy.theta)
    smooth.levels = None
    expected = smooth(batch.states)
    expected[:, 0] = np.clip(np.rint(expected[:, 0]), 0, 3)
    np.testing.assert_array_equal(policy(batch.states), expected)
    np.testing.assert_array_equal([policy.controller()(state) for state in batch.states[:9]], expected[:9])
    exported = run_onnx(policy, tmp_path / "policy.onnx", batch.states)
    np.testing.assert_array_equal(exported[:, 0], expected[:, 0])
    assert exported == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("family", [*FAMILIES, Angle])
def test_a_constant_column_and_its_lags_have_no_say(family, tmp_path):
    batch, policy = searched(family, tmp_path, lags=1)
    for value in (-1e6, 30):
        moved = batch.states.copy()
        moved[:, [1, 3]] = value
        np.testing.assert_array_equal(policy(moved), policy(batch.states))
        if family is not Angle:
            path = tmp_path / "policy.onnx"
            np.testing.assert_array_equal(run_onnx(policy, path, moved), run_onnx(policy, path, batch.states))
    assert np.ptp(policy(batch.states)[:, 1]) > 1
    assert "SP" not in "".join(policy.equations() or [])


def test_a_version_2_file_acts_as_it_says(tmp_path):
    (path := tmp_path / "policy.json").write_text(VERSION_2)
    policy = load_policy(path)
    assert policy([[25, 30], [19.6, 30], [10, 0]])[:, 0].tolist() == [0, 1, 2]
    assert policy.equations() == ["stage = nearest(-1*T + 20.5, [0, 1, 2])"]
    save_policy(policy, path)
    assert json.loads(VERSION_2).items() <= json.loads(path.read_text()).items()


def test_without_normalize_nothing_is_restricted_and_the_file_is_version_1(tmp_path):
    batch, _ = searched(AffinePolicy, tmp_path)
    policy = LinearPolicy.for_batch(batch, np.random.default_rng(0), theta0=[0, 0.5, 0, 0])
    assert policy([0, 1]).tolist() == [0.5, 0]
    save_policy(policy, tmp_path / "policy.json")
    assert json.loads((tmp_path / "policy.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_relay_that_is_seldom_on_is_cloned(family):
    rng = np.random.default_rng(0)
    states = rng.uniform(0, 1, (1000, 1))
    batch = Batch(states, states < 0.1, np.zeros(1000), states)
    clone = family.for_batch(batch, rng, bounds=(0, 1), normalize=True).cloned(batch.states, batch.actions)
    assert clone([[0.02], [0.08], [0.12], [0.9]])[:, 0].tolist() == [1, 1, 0, 0]


def test_a_relay_reads_as_a_switch_and_rests_at_a_level():
    assert AffinePolicy([[-1]], 20, levels=[[0, 100]]).equations() == ["u0 = where(-1*x0 + 20 > 50, 100, 0)"]
    shared = {"schema": Schema(["x"], ["x"], ["u"], 1), "scaling": (0, 1, 0.4, 1), "levels": [[0, 1]]}
    assert AffinePolicy([[0, 0, 1]], 0, **shared).controller()([0]).tolist() == [0]  # 0.4 + 0, not 0.4 + 0.4
