import math

import numpy as np
import pandas as pd
import pytest

from stitchrl import InputError, read_batch
from stitchrl.data.expression import Expression


def log(count, **columns):
    return {"obs": np.arange(count, dtype=float), "action": np.arange(count) + 0.5, "cost": np.ones(count)} | columns


def firsts(batch):
    return batch.states[:, 0].tolist()


@pytest.mark.parametrize("seed", range(30))
def test_pairing_agrees_with_a_plain_loop(seed):
    rng, count, lags = np.random.default_rng(seed), 80, seed % 3
    terminal, timeout, start, lost, gap, new = rng.random((6, count)) < 0.05
    data = log(count, terminals=terminal, timeouts=timeout, episode_starts=start, episode=np.cumsum(new) % 2)
    data["t"], data["cost"][lost] = np.cumsum(1 + gap), np.nan
    expected, age = [], 0
    for i in range(count):
        goes_on = i + 1 < count and not any(
            [terminal[i], timeout[i], start[i + 1], new[i + 1], gap[i + 1], lost[i + 1]]
        )
        if not lost[i] and age >= lags and (goes_on or terminal[i]):
            expected.append(i)
        age = age + 1 if goes_on and not lost[i] else 0
    batch = read_batch(data, time="t", lags=lags)
    assert firsts(batch) == expected
    assert np.array_equal(batch.terminals, terminal[expected])
    assert np.array_equal(batch.next_states[~batch.terminals], batch.states[~batch.terminals] + 1)
    assert batch.account.dropped == lost.sum()


def test_lags_come_newest_first():
    batch = read_batch(log(4), lags=2)
    assert batch.schema.state_names == ["obs", "obs[t-1]", "action[t-1]", "obs[t-2]", "action[t-2]"]
    assert batch.states.tolist() == [[2, 1, 1.5, 0, 0.5]]


def test_a_logged_next_state_keeps_the_last_row_and_a_terminal_needs_none():
    batch = read_batch(log(3, next_obs=[1, 9, np.nan], timeouts=[0, 1, 1], terminals=[0, 0, 1]))
    assert (batch.next_states[:, 0].tolist(), batch.terminals.tolist()) == ([1, 9, 2], [False, False, True])


def test_starts_are_the_episodes_and_none_for_one_run():
    assert read_batch(log(5, episode=list("aabbb"))).starts.tolist() == [[0], [2]]
    assert read_batch(log(5)).starts is None


def test_done_at_a_fixed_length_is_a_time_out_unless_named_a_terminal():
    data = log(9, done=[0, 0, 1] * 3)
    assert (len(read_batch(data)), len(read_batch(data, terminal="done")), len(read_batch(data, terminal=False))) == (
        6,
        9,
        8,
    )


STAMPS = pd.Timestamp("2024-03-01 23:59:50") + pd.to_timedelta([0, 5, 10, 30, 35], "s")


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        STAMPS.tz_localize("UTC"),
        STAMPS.as_unit("ns").asi8,
        [0.1, 0.2, 0.31, 0.5, 0.6],
        *(STAMPS.strftime(form) for form in ("%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%X")),
    ],
)
def test_no_pair_crosses_a_gap_in_time(times):
    assert firsts(read_batch(log(5, t=times), time="t")) == [0, 1, 3]


def test_a_bad_time_is_named():
    with pytest.raises(InputError, match=r"row 2.*'t'.*'soon'"):
        read_batch(log(3, t=["2024-01-01 10:00", "soon", "2024-01-01 10:02"]), time="t")


def test_newest_first_and_interleaved_logs():
    assert firsts(read_batch(log(4, t=[3, 2, 1, 0]), time="t")) == [3, 2, 1]
    assert read_batch(log(6, episode=[1, 2] * 3)).next_states[:, 0].tolist() == [2, 4, 3, 5]


def value(text, **columns):
    def resolve(name):
        if name not in columns:
            raise InputError(f"there is no column {name}")
        return name

    return Expression.parse(text, resolve)(lambda name: np.float64(columns[name]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 2^3^2 / 4", 119),
        ("max(x, 1, `a (b)`) % 4 - min(x, .5e1)", -2),
        ("where(x >= 3, lambda, 0) + (x != 3)", 2),
        ("wrap(x + pi) + clip(x, 0, 1)", 4 - math.pi),
        ("9**9**9**9", math.inf),
    ],
)
def test_expressions(text, expected):
    assert value(text, x=3, **{"a (b)": 5, "lambda": 2}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.__class__",
        "[x for x in x]",
        "x; x",
        "sin(x, x)",
        "x +",
        "",
        "x if x else x",
        "(" * 250 + "x" + ")" * 250,
        "x+" * 100_000 + "x",
        "sin(*x)",
    ],
    ids=range(11),
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        value(text, x=1)
