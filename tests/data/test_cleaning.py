"""Series are kept apart, tags are aligned, and bad readings are not data."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from stitchrl import InputError, read_batch
from tests.data.exports import KEYS, START, lengthened, pairs_of, put, read, room, said, saved, triples

CLEAN = room()
UNITS = {"A": CLEAN, "B": room(seed=1, level=50)}
BOTH = sorted(pair for frame in UNITS.values() for pair in pairs_of(frame))


def two_units(name="unit", shift="0s"):
    frames = [
        frame.assign(time=frame.time + pd.Timedelta(shift) * i, **{name: unit})
        for i, (unit, frame) in enumerate(UNITS.items())
    ]
    return pd.concat(frames).sort_values("time", kind="stable")


@pytest.mark.parametrize(
    "frame",
    [
        two_units(),
        two_units("xyz"),
        two_units("xyz", "30s"),
        two_units(shift="1h"),
        two_units().sample(frac=1, random_state=0),
        two_units().drop(columns="time"),
        two_units("xyz").replace({"xyz": {"A": 7, "B": 9}}),
        two_units().assign(name=lambda frame: frame.unit + " line"),
        lengthened(two_units()),
    ],
    ids=[
        "named",
        "unnamed",
        "own clocks",
        "one after the other",
        "shuffled",
        "no time",
        "numbers",
        "said twice",
        "long",
    ],
)
def test_several_units_become_episodes(tmp_path, frame):
    batch = read(tmp_path, frame)
    assert (sorted(triples(batch)), batch.account.episodes) == (BOTH, 2)


def test_units_that_cannot_be_told_apart_are_refused(tmp_path):
    with pytest.raises(InputError, match="several series"):
        read(tmp_path, two_units().drop(columns="unit"))
    rival = two_units().assign(crew=np.ravel([["x", "y"] if row % 7 < 4 else ["y", "x"] for row in range(60)]))
    with pytest.raises(InputError, match="'unit', 'crew'"):
        read(tmp_path, rival)
    assert sorted(triples(read(tmp_path, rival, episode="unit"))) == BOTH
    assert triples(read(tmp_path, rival, where='unit == "B"')) == pairs_of(UNITS["B"])


@pytest.mark.parametrize(
    "respelt", ["Run A", "RUN A", " run a ", "run\u00a0a", "run  a", "run\ta", "<b>run a</b>", "\x1b[31mrun a\x1b[0m"]
)
def test_a_respelt_label_splits_no_episode(tmp_path, respelt):
    assert triples(read(tmp_path, put(CLEAN.assign(episode="run a"), "episode", {9: respelt}))) == pairs_of(CLEAN)
    assert triples(read(tmp_path, put(CLEAN.assign(episode="1"), "episode", {9: "1.0", 20: "01"}))) == pairs_of(CLEAN)


def test_a_stray_label_is_named(tmp_path):
    assert "line 11" in said(read(tmp_path, put(CLEAN.assign(episode="run a"), "episode", {9: "rnu a"})))


def test_a_mode_or_a_batch_number_splits_no_continuous_log(tmp_path):
    frame = CLEAN.assign(mode=["fill"] * 25 + ["drain"] * 35, batch=np.arange(60) // 20)
    assert triples(read(tmp_path, frame)) == pairs_of(CLEAN)


def test_one_row_a_tag_and_time(tmp_path):
    long = lengthened(CLEAN)
    assert triples(read(tmp_path, long)) == pairs_of(CLEAN)
    odd = long.sample(frac=1, random_state=0).rename(columns={"tag": "what", "value": "how much"}).assign(spare=1)
    assert triples(read(tmp_path, odd, tag="what", value="how much")) == pairs_of(CLEAN)
    wincc = pd.DataFrame(
        {"VarName": long.tag, "TimeString": long.time.dt.strftime("%d.%m.%Y %H:%M:%S"), "VarValue": long.value}
    )
    assert triples(read_batch(saved(tmp_path, wincc.assign(Validity=1), sep=";", decimal=","), **KEYS)) == pairs_of(
        CLEAN
    )
    with pytest.raises(InputError, match="Did you mean 'heat'"):
        read(tmp_path, long, action="haet")


def test_tags_read_one_after_another_make_one_row(tmp_path):
    long = lengthened(CLEAN)
    long.loc[long.tag == "heat", "time"] += pd.Timedelta("250ms")
    assert triples(read(tmp_path, long)) == pairs_of(CLEAN)


def test_a_clock_for_each_tag(tmp_path):
    slow = room(period="3min")
    frame = pd.DataFrame({"temp Time": CLEAN.time, "temp": CLEAN.temp, "heat Time": slow.time, "heat": slow.heat})
    assert triples(read(tmp_path, frame)) == pairs_of(CLEAN.assign(heat=np.repeat(slow.heat[:20].to_numpy(), 3)))


@pytest.mark.parametrize("layout", [lambda frame: frame, lambda frame: lengthened(frame).dropna()])
def test_an_action_that_is_written_only_on_change_holds(tmp_path, layout):
    frame = room(hold=5)
    assert triples(read(tmp_path, layout(frame.assign(heat=frame.heat.where(frame.heat.diff() != 0))))) == pairs_of(
        frame
    )


def test_a_bad_action_is_not_held_over_and_a_dropout_is_not_filled(tmp_path):
    frame = room(hold=5)
    sparse = put(frame.assign(heat=frame.heat.where(frame.heat.diff() != 0)), "heat", {20: "Comm Fail"})
    assert triples(read(tmp_path, sparse)) == pairs_of(frame, without=range(20, 25))
    assert triples(read(tmp_path, put(CLEAN, "heat", {20: ""}))) == pairs_of(CLEAN, without=[20])
    assert triples(read(tmp_path, lengthened(CLEAN).drop(index=[20, 100]))) == pairs_of(CLEAN, without=[20, 40])


def test_a_measurement_that_is_written_only_on_change_holds_too(tmp_path):
    frame = room(rows=400).assign(temp=(20 + np.sin(np.arange(400) / 20)).round(1))
    batch = read(tmp_path, frame.assign(temp=frame.temp.where(frame.temp.diff() != 0)))
    assert len(batch) > 380 and triples(batch) == pairs_of(frame)[: len(batch)]


@pytest.mark.parametrize("step", [None, "20s", 20])
def test_uneven_tags_never_look_ahead_or_across_a_gap(tmp_path, step):
    rng = np.random.default_rng(0)
    seconds = {
        tag: np.cumsum(rng.exponential(scale, 4000 // scale)).round(3) for tag, scale in (("temp", 10), ("heat", 70))
    }
    seconds["temp"] = seconds["temp"][(seconds["temp"] < 1500) | (seconds["temp"] > 2200)]
    # Each value is its own time, so that a row shows where its readings came from.
    long = pd.concat(
        pd.DataFrame({"tag": tag, "time": START + pd.to_timedelta(own, "s"), "value": own})
        for tag, own in seconds.items()
    )
    batch = read(tmp_path, long, step=step)
    grid = seconds["temp"][0] + batch.clock.period * np.arange(1000)
    latest = [np.r_[np.nan, own][np.searchsorted(own, grid + 1e-6)] for own in seconds.values()]
    assert set(triples(batch)) <= set(zip(latest[0], latest[1], latest[0][1:], strict=False))
    assert np.max(batch.next_states - batch.states) < 100 and len(batch) > 2400 / batch.clock.period
    assert batch.clock.period in ([20] if step else [5, 10])


def test_a_step_thins_the_log_or_is_refused_if_too_fine(tmp_path):
    assert triples(read(tmp_path, CLEAN, step="5min")) == pairs_of(CLEAN[::5])
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, CLEAN, step="1us")
    with pytest.raises(InputError, match="such as 10s"):
        read(tmp_path, CLEAN, step="often")


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (
            {20: "I/O Timeout", 21: "Bad Input", 40: "Bad"},
            ["'I/O Timeout', 'Bad Input', 'Bad'", "line 22, line 23, line 42"],
        ),
        ({20: -127, 40: -9999}, ["-127, -9999", "line 22, line 42"]),
        (dict.fromkeys(range(20, 30), 32767), ["10 fault codes"]),
        ({20: 85, 33: 0, 34: 0}, ["3 lone spikes", "line 22, line 35, line 36"]),
        ({20: 1e300}, ["'temp'", "1e+300", "line 22"]),
        (dict.fromkeys((5, 15, 25), "Kaputt"), ["'Kaputt'"]),
    ],
)
def test_bad_readings_are_named_and_left_out(tmp_path, cells, words):
    batch = read(tmp_path, put(CLEAN, "temp", cells))
    assert triples(batch) == pairs_of(CLEAN, without=cells)
    assert [word for word in words if word not in " ".join(batch.account.warnings)] == []


def test_the_user_decides_what_is_missing(tmp_path):
    frame = put(CLEAN, "temp", {20: -127, 40: 21.001})
    assert triples(read(tmp_path, frame, missing=[-127, 21.001])) == pairs_of(CLEAN, without=[20, 40])
    assert triples(read(tmp_path, frame, missing=False)) == pairs_of(frame)
    with pytest.raises(InputError, match=r"line 22.*'oops'.*dataset.missing"):
        read(tmp_path, put(CLEAN, "temp", {20: "oops"}))
    assert triples(read(tmp_path, put(CLEAN, "temp", {20: "oops"}), missing="oops")) == pairs_of(CLEAN, without=[20])


def test_real_jumps_are_no_spikes(tmp_path):
    rng, steps = np.random.default_rng(0), np.arange(200)
    kick = 100.0 * (steps == 50)
    for temp, heat in (
        (rng.normal(20, 0.01, 200) + 5 * (steps > 80), steps),
        ((np.pi + rng.normal(0, 0.01, 200) - 0.02 + np.pi) % (2 * np.pi) - np.pi, steps),
        (rng.normal(20, 0.01, 200) + np.roll(kick, 1), kick),
    ):
        assert len(read(tmp_path, pd.DataFrame({"temp": temp, "heat": heat}))) == 199


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("quality", "Good", "Bad"),
        ("Status", "OK", "Sensor Fault"),
        ("temp.Quality", 192, 0),
        ("Validity", 1, 0),
        ("valid", True, False),
    ],
)
def test_a_quality_column(tmp_path, name, good, bad):
    frame = put(put(CLEAN.assign(**{name: good}), name, {20: bad, 21: bad}), "temp", {20: 21.5, 21: 21.5})
    assert triples(read(tmp_path, frame)) == pairs_of(CLEAN, without=[20, 21])


def test_where(tmp_path):
    frame = put(CLEAN.assign(quality="Good", grade=np.arange(60) % 4), "quality", {20: "Uncertain", 30: "Bad"})
    assert triples(read(tmp_path, frame, where='quality != "bad"')) == pairs_of(CLEAN, without=[30])
    assert triples(read(tmp_path, frame, where="not (quality == 'Good' or grade > 9) | heat >= 0")) == pairs_of(CLEAN)
    late = read(tmp_path, CLEAN, where='time >= "2025-03-04 08:30" and heat <= 100')
    assert triples(late) == pairs_of(CLEAN[30:])
    assert triples(read(tmp_path, lengthened(CLEAN), where="heat < 90")) == pairs_of(
        CLEAN, np.flatnonzero(CLEAN.heat >= 90)
    )
    with pytest.raises(InputError, match="holds only 'Good'"):
        read(tmp_path, frame, where='quality == "Fine"')


def test_units_and_named_states(tmp_path):
    frame = CLEAN.assign(temp=CLEAN.temp.astype(str) + " °C", heat=CLEAN.heat.astype(str) + "%")
    assert triples(read_batch(frame, **KEYS)) == pairs_of(CLEAN)
    with pytest.raises(InputError, match="'°F', and other cells have '°C'"):
        read_batch(put(frame, "temp", {9: "70 °F"}), **KEYS)
    for on, off in (("Open", "Closed"), ("ON", "OFF"), ("Running", "Stopped")):
        batch = read(tmp_path, CLEAN.assign(heat=np.where(CLEAN.heat > 50, on, off)))
        assert triples(batch) == pairs_of(CLEAN.assign(heat=CLEAN.heat > 50)) and f"'{on.lower()}' is 1" in said(batch)


def test_rllib_s_names(tmp_path):
    rows = [
        {"eps_id": 10**17 + e, "obs": [e + t / 10], "new_obs": [e + (t + 1) / 10], "actions": t, "rewards": 1}
        | {"terminateds": t == 3 and e % 2 == 0, "truncateds": t == 3 and e % 2 == 1}
        for e in range(50)
        for t in range(4)
    ]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, rows)))
    batch = read_batch(tmp_path / "log.jsonl")
    assert (len(batch), batch.account.episodes, batch.terminals.sum()) == (200, 50, 25)


@pytest.mark.parametrize("seed", range(150))
def test_any_mix_of_disguises_gives_no_pair_that_the_clean_log_lacks(tmp_path, seed):
    rng = np.random.default_rng(seed)
    units = [
        room(90, "10s", 2 * seed + i, level=20 + 30 * i, hold=rng.choice([1, 6])) for i in range(rng.choice([1, 1, 2]))
    ]
    expected, frames = [], []
    is_on_change, is_long, is_coarse = rng.random(3) < (0.3, 0.3, 0.1)
    for name, frame in zip("AB", units, strict=False):
        spoilt = rng.choice(np.arange(3, 87, 6), rng.choice([0, 0, 2]), replace=False)
        expected += pairs_of(frame, without=spoilt)
        if is_on_change:
            frame = frame.assign(heat=frame.heat.where(frame.heat.diff() != 0))
        frame = put(frame, "temp", {row: [-9999, "I/O Timeout", 1e38, 500, ""][rng.integers(5)] for row in spoilt})
        frames.append(frame.assign(unit=name) if len(units) > 1 else frame)
    frame = pd.concat(frames).sort_values("time", kind="stable") if rng.random() < 0.7 else pd.concat(frames)
    forms = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H%M%S", "%d-%b-%y %I:%M:%S %p EST"]
    frame["time"] = frame.time.dt.strftime("%m/%d/%Y %H:%M" if is_coarse else forms[rng.integers(4)])
    if is_long:
        frame = lengthened(frame, ignore_index=False).dropna().sort_index(kind="stable")
    if rng.random() < 0.3:
        frame = pd.concat([frame[: 2 * len(frame) // 3], frame[len(frame) // 2 :]])
    frame = [frame, frame[::-1], frame.sample(frac=1, random_state=seed)][rng.integers(3)]
    try:
        batch = read(tmp_path, frame)
    except InputError as error:
        assert is_coarse and ("coarse" in str(error) or "series" in str(error))
        return
    assert set(triples(batch)) <= set(expected)
    assert sorted(triples(batch)) == sorted(expected) or (is_coarse and batch.account.warnings)


def test_inspect_lists_the_tags_and_problems_and_its_command_runs(cli, tmp_path):
    cli("generate", "loop", "loop.csv", "--rows", "900")
    frame = put(pd.read_csv("loop.csv"), "TT1", {20: "I/O Timeout", 400: -9999})
    long = frame.rename(columns={"SP1": "TIC 1.SP", "TT1": "TIC 1.PV", "valve": "TIC 1.OP"}).melt(
        "time", var_name="tag"
    )
    for table, state in ((frame[::-1], "TT1"), (long, "TIC 1.PV")):
        table.to_csv("my log.csv", index=False)
        listing = cli("inspect", "my log.csv").out
        assert [word for word in ("every 10 s", "'I/O Timeout'", "-9999", "898") if word not in listing] == []
        program, *arguments = shlex.split(listing.splitlines()[-1])
        (loop,) = cli(*arguments, "recipe.restarts=1").result["loops"]
        assert (program, loop["state"], loop["old"]["explained"]) == ("stitchrl", state, pytest.approx(1, abs=0.01))
    assert "899 transitions" in cli("inspect", "loop.csv", "state=TT1", "dataset.action=valve").out
    assert cli("inspect", "nothing.csv").status == 2
