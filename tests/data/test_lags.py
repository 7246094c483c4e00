import numpy as np
import pytest

from stitchrl import Batch, InputError, read_batch
from stitchrl.data.lags import better_lags
from stitchrl.data.systems import CartPole, LinearQuadratic, Pendulum, Tanks

KEYS = {"state": "y", "action": "u", "cost": "y"}


def delayed(dead_time, rows=2000):
    """y' = 0.8 y + u(t - dead_time) + noise, which is Markov with exactly that many lags."""
    rng = np.random.default_rng(0)
    y, u = np.zeros(rows), rng.normal(size=rows)
    for t in range(dead_time, rows - 1):
        y[t + 1] = 0.8 * y[t] + u[t - dead_time] + rng.normal(0, 0.1)
    return {"y": y, "u": u}


@pytest.mark.parametrize("system", [LinearQuadratic, Tanks, Pendulum, CartPole])
@pytest.mark.parametrize("rows", [600, 5000])
def test_a_whole_state_needs_no_lags(system, rows):
    assert better_lags(system().sample(rows, "run", np.random.default_rng(1))) is None


def test_a_hidden_tank_needs_lags_once():
    run = Tanks().sample(3000, "run", np.random.default_rng(1))
    batch = read_batch({"y": run.states[:, 1], "u": run.actions[:, 0]}, **KEYS, lags="auto")
    assert batch.schema.lags > 0
    assert better_lags(batch) is None


@pytest.mark.parametrize("dead_time", [0, 1, 3, 8])
def test_auto_finds_a_dead_time(dead_time):
    batch = read_batch(delayed(dead_time), **KEYS, lags="auto")
    assert batch.fingerprint == read_batch(delayed(dead_time), **KEYS, lags=dead_time).fingerprint
    assert f"lags=auto takes {dead_time or 'no'} lag" in str(batch.account)


def test_the_advice_is_a_total():
    assert better_lags(read_batch(delayed(4), **KEYS, lags=2)) == 4
    assert better_lags(read_batch(delayed(4), **KEYS, lags=5)) is None


def test_a_long_log_is_sampled():
    assert better_lags(read_batch(delayed(3, 100_000), **KEYS)) == 3


@pytest.mark.filterwarnings("error")
def test_logs_that_cannot_tell_get_no_lags():
    rng = np.random.default_rng(0)
    assert better_lags(Tanks().sample(2000, "random", rng)) is None
    assert better_lags(Batch([1], [1], [1], [1], [True])) is None
    for y in (rng.normal(size=900), np.ones(900), rng.normal(size=900).cumsum(), rng.normal(size=5)):
        assert better_lags(read_batch({"y": y, "u": rng.normal(size=len(y))}, **KEYS)) is None


def test_a_loop_takes_none_and_other_words_are_refused():
    assert read_batch(delayed(3), state="y", action="u", setpoint=1.5, lags="auto").schema.lags == 0
    with pytest.raises(InputError, match="whole number or auto"):
        read_batch(delayed(3), **KEYS, lags="many")
