import json
import re

import numpy as np
import onnxruntime
import pandas as pd
import pytest

from stitchrl import AffinePolicy, InputError, LinearPolicy, load_policy, read_batch
from stitchrl.data.expression import FUNCTIONS
from stitchrl.data.schema import Schema
from stitchrl.policies import export_onnx, save_policy
from tests.policies.test_policies import FAMILIES

FRAME = pd.DataFrame(np.random.default_rng(0).normal([0, 50, 5], [1, 9, 2], (60, 3)), columns=["angle", "T (°C)", "u"])
KEYS = {"state": ["cos(angle)", "sin(angle)", "T (°C)"], "action": "u", "cost": "u"}


def saved(tmp_path, family, lags):
    batch, rng = read_batch(FRAME, **KEYS, lags=lags), np.random.default_rng(1)
    policy = family.for_batch(batch, rng, bounds=(-20, 20), normalize=True)
    save_policy(policy.with_theta(rng.normal(0, 0.3, policy.theta.size)), tmp_path / "policy.json")
    return batch, load_policy(tmp_path / "policy.json")


def run_onnx(policy, path, measurements):
    export_onnx(policy, path)
    return onnxruntime.InferenceSession(path).run(None, {"measurements": np.float32(measurements)})[0]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("lags", [0, 2])
def test_every_way_to_act_on_raw_measurements_agrees(tmp_path, family, lags):
    batch, policy = saved(tmp_path, family, lags)
    expected = pytest.approx(policy(batch.states), rel=1e-4, abs=1e-4)
    assert policy(FRAME)[lags:-1] == expected
    controller = policy.controller()
    stepped = [
        controller(row, applied) for (_, row), applied in zip(FRAME.iterrows(), np.roll(FRAME.u, 1), strict=True)
    ]
    assert np.array(stepped)[lags:-1] == expected
    raw = np.hstack([FRAME.iloc[:, :2], *(FRAME.shift(lag) for lag in range(1, lags + 1))])[lags:-1]
    assert run_onnx(policy, tmp_path / "policy.onnx", raw) == expected
    if not lags:
        assert policy(raw) == expected


def test_a_controller_remembers_its_own_actions():
    controller = AffinePolicy([[1, 0, 10]], 0, schema=Schema(["x"], ["x"], ["u"], 1)).controller()
    assert [controller({"x": x})[0] for x in (1, 2, 3)] == [1, 12, 123]
    with pytest.raises(InputError, match="needs the column 'x'"):
        controller({"y": 1})


def test_onnx_has_every_function(tmp_path):
    state = [f"{name}({', '.join('abc'[:count])})" for name, (_, count) in FUNCTIONS.items()]
    state += [f"-a {symbol} b" for symbol in ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=")] + ["atan2(-a, -b)"]
    policy = LinearPolicy(np.eye(len(state)), schema=Schema(list("abc"), state, state))
    raw = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3))
    assert run_onnx(policy, tmp_path / "policy.onnx", raw) == pytest.approx(policy(raw), abs=1e-4)


def test_the_printed_equation_is_the_policy(tmp_path):
    batch, policy = saved(tmp_path, AffinePolicy, 0)
    (equation,) = policy.equations()
    again = read_batch(FRAME, **KEYS | {"cost": equation.removeprefix("u = ").replace("(T (°C))", "`T (°C)`")})
    assert again.costs == pytest.approx(policy(batch.states)[:, 0], abs=1e-4)


@pytest.mark.parametrize("change", [{"lags": 1}, {"state": ["open('x')"] * 3}, {"measured": "angle"}, {"more": 1}])
def test_damaged_columns_are_refused(tmp_path, change):
    saved(tmp_path, AffinePolicy, 0)
    document = json.loads((tmp_path / "policy.json").read_text())
    document["columns"] |= change
    (tmp_path / "policy.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="not a valid policy"):
        load_policy(tmp_path / "policy.json")


def test_awkward_names_need_no_quotes_for_hydra_and_the_run_says_what_it_read(cli):
    FRAME.assign(still=1).to_csv("my log (1).csv", index=False)
    keys = ["dataset.state=[cos(angle), T (°C), still]", "dataset.action=u", "dataset.cost=max(angle, 0)**2"]
    run = cli("dataset=file", "dataset.path=my log (1).csv", *keys, "estimator.scale=std", "algorithm.iterations=3")
    assert run.result["transitions"] == 59
    assert "60 rows, 1 episode, 59 transitions, 0 rows dropped" in run.out
    assert re.search(r"still +state +constant at 1", run.out)
    assert run.result["equations"][0] in run.out
