"""How a historian kept a loop's tags, found from their values."""

import numpy as np
import pandas as pd
import pytest

from stitchrl import read_batch
from stitchrl.data.historian import Kind
from tests.data.historians import dead_band, held, joined, loops_of, raw_export, running_loop, swinging_door

SEEDS = range(8)
KEYS = {"state": "PV", "setpoint": "SP", "action": "OP"}
WHOLE = [Kind.EVERY_ROW] * 3
ROWS = np.arange(2000)


def kinds(*tags, digits=3):
    return [recording.kind for recording in loops_of(*tags, digits).recordings[0]]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("digits", [None, 4, 2, 1, 0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": 0.0},
        {"sensor_step": 100 / 1023},
        {"sensor_step": 0.25, "noise": 0.005},
        {"limits": (48.5, 51.5)},
        {"setpoints": np.interp(ROWS, np.arange(0, 2001, 200), [50, 53, 53, 48, 48, 51, 55, 55, 49, 50, 50])},
    ],
    ids=["plain", "smooth", "converter", "coarse", "limited", "programme"],
)
def test_a_log_that_lost_nothing_is_left_alone(seed, digits, options):
    loops = loops_of(*running_loop(seed, **options), digits)
    assert [(tag.kind, tag.tolerance) for tag in loops.recordings[0]] == [(Kind.EVERY_ROW, 0)] * 3
    assert loops.skews == [0] and not loops.is_averaged[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_manual_a_relay_and_an_integrator_are_no_compression(seed):
    rng = np.random.default_rng(seed)
    measured, setpoints, actions = running_loop(seed)
    moves = np.r_[0, np.sort(rng.choice(np.arange(20, 2000, 20), 30, replace=False))]
    by_hand = held(rng.uniform(40, 60, 2000).round(1), moves)
    assert kinds(measured, setpoints, by_hand) == WHOLE
    assert kinds(measured, setpoints, np.where(ROWS % 400 < 150, held(actions, ROWS[::400]), actions)) == WHOLE
    assert kinds(measured, setpoints, 100.0 * (measured < setpoints)) == WHOLE
    assert kinds(50 + np.cumsum(by_hand - 50) / 100, setpoints, by_hand) == WHOLE
    assert kinds(np.full(2000, 50.0), setpoints, 50 + np.cumsum(setpoints - 50) / 50) == WHOLE


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("digits", [None, 2])
def test_a_dead_band_is_found_with_its_size(seed, digits):
    measured, setpoints, actions = running_loop(seed)
    kept = dead_band(measured, 0.2)
    loops = loops_of(held(measured, kept), setpoints, held(actions, dead_band(actions, 0.15)), digits)
    sensor, target, output = loops.recordings[0]
    assert (sensor.kind, target.kind, output.kind) == (Kind.HELD, Kind.EVERY_ROW, Kind.HELD)
    assert (sensor.tolerance, output.tolerance) == pytest.approx((0.2, 0.15), rel=0.2)
    assert np.array_equal(np.flatnonzero(sensor.is_recorded), kept)
    assert "dead-band compression of about 0.2" in sensor.in_words("PV", loops.clock)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("digits", [None, 3])
def test_a_swinging_door_is_found_with_its_corners(seed, digits):
    measured, setpoints, actions = running_loop(seed)
    lined = joined(measured, kept := swinging_door(measured, 0.2))
    loops = loops_of(lined, setpoints, joined(actions, swinging_door(actions, 0.1)), digits)
    sensor, target, output = loops.recordings[0]
    assert (sensor.kind, target.kind, output.kind) == (Kind.INTERPOLATED, Kind.EVERY_ROW, Kind.INTERPOLATED)
    assert sensor.is_recorded[kept].mean() > 0.9 and sensor.is_recorded.sum() < 1.5 * len(kept)
    assert 0.2 / 3 < sensor.tolerance < 0.2 * 3
    assert "swinging-door" in sensor.in_words("PV", loops.clock)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("interval", [2, 3, 7.5, 30])
def test_slow_readings_are_found_with_their_interval(seed, interval):
    tags, times = running_loop(seed), np.arange(0, 2000, interval)
    lined = loops_of(*(joined(tag, times) for tag in tags), 4)
    assert [tag.kind for tag in lined.recordings[0]] == [Kind.INTERPOLATED] * 3 and lined.is_averaged == [None]
    repeated = loops_of(*(held(tag, np.ceil(times).astype(int)) for tag in tags))
    assert [tag.kind for tag in repeated.recordings[0]] == [Kind.HELD, Kind.EVERY_ROW, Kind.HELD]
    for loops in (lined, repeated):
        assert loops.recordings[0].measured.interval == pytest.approx(interval, rel=0.02)
    assert interval != 3 or "every 30 s, joined by" in lined.recordings[0].measured.in_words("PV", lined.clock)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("step", [0.0, 0.01, 0.25, 100 / 4095])
@pytest.mark.parametrize(
    "stored",
    [
        lambda values: values,
        lambda values: values.astype(np.float32).astype(float),
        lambda values: values.astype(np.float32).astype(str).astype(float),
    ],
    ids=["double", "single", "printed"],
)
def test_the_resolution_shows_through_the_storage(seed, step, stored):
    loops = loops_of(*map(stored, running_loop(seed, sensor_step=step)), None)
    assert loops.recordings[0].measured.resolution == pytest.approx(step, rel=1e-3)
    assert [tag.kind for tag in loops.recordings[0]] == WHOLE


@pytest.mark.parametrize("seed", SEEDS)
def test_averages_are_told_from_snapshots(seed):
    tags = [tag[3:-2].reshape(-1, 5) for tag in running_loop(seed)]
    assert loops_of(*(tag.mean(axis=1) for tag in tags)).is_averaged == [True]
    assert loops_of(*(tag[:, 0] for tag in tags)).is_averaged == [False]
    assert loops_of(*running_loop(seed, setpoints=np.full(2000, 50.0))).is_averaged == [None]


def test_steps_in_manual_tell_averages_from_snapshots_too():
    actions = np.repeat([50.0, 60, 45, 55, 40, 50], 203)[:1215].reshape(-1, 5)
    measured, setpoints = np.random.default_rng(0).normal(size=len(actions)), np.zeros(len(actions))
    assert loops_of(measured, setpoints, actions.mean(axis=1)).is_averaged == [True]
    assert loops_of(measured, setpoints, actions[:, 0]).is_averaged == [False]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("skew", [-3, -1, 1, 2])
def test_a_skew_is_found(seed, skew):
    measured, setpoints, actions = running_loop(seed)
    assert loops_of(np.roll(measured, -skew)[5:-5], setpoints[5:-5], actions[5:-5]).skews == [skew]


def test_a_plant_that_follows_a_dither_is_no_skew():
    setpoints = running_loop(0)[1]
    actions = setpoints + np.random.default_rng(0).normal(0, 0.2, 2000)
    assert loops_of(np.roll(actions, 3), setpoints, actions).skews == [0]


@pytest.mark.parametrize("rows", [1, 2, 19, 25, 150])
@pytest.mark.parametrize("scale", [0.0, 1e-40, 1.0, 1e14])
def test_short_flat_or_broken_logs_raise_nothing(rows, scale):
    loops = loops_of(*(scale * tag for tag in running_loop(0)), None)
    for part in (loops.part(ROWS[:rows]), loops.part(ROWS[: 2 * rows : 2])):
        assert [tag.kind for tag in part.recordings[0]] == WHOLE
        assert (part.skews, part.is_averaged) == ([0], [None])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(("compress", "kind"), [(dead_band, Kind.HELD), (swinging_door, Kind.INTERPOLATED)])
def test_a_raw_compressed_export_is_one_run(seed, is_wide, compress, kind):
    tags = running_loop(seed)
    kept = [compress(tag, size) for tag, size in zip(tags, (0.15, 0.01, 0.1), strict=True)]
    table = raw_export(tags, kept, is_wide)
    for step in (None, "10s"):
        batch = read_batch(table, **KEYS, step=step)
        assert len(batch.loops.stretches) == 1 and batch.loops.is_logged.all() and not batch.account.warnings
        assert 10 <= batch.loops.clock.period <= 120
    loops, rows = batch.loops, kept[0][-1] + 1
    assert [tag.kind for tag in loops.recordings[0]] == [kind, Kind.EVERY_ROW, kind]
    assert np.array_equal(np.flatnonzero(loops.recordings[0].measured.is_recorded), kept[0])
    assert np.array_equal(loops.setpoints[:, 0], tags[1][:rows])
    assert np.abs(loops.measured[:, 0] - tags[0][:rows]).max() < 0.152
    assert np.abs(loops.actions[:, 0] - tags[2][:rows]).max() < 0.102


def test_a_day_of_silence_is_still_a_gap():
    tags = running_loop(0)
    table = raw_export(tags, [swinging_door(tag, 0.1) for tag in tags])
    table.loc[table.time > table.time.median(), "time"] += pd.Timedelta(days=1)
    assert len(read_batch(table, **KEYS).loops.stretches) == 2


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("share", [0.05, 0.3, 0.9])
def test_readings_at_random_times_are_not_compressed(seed, share):
    rng = np.random.default_rng(seed)
    kept = [np.flatnonzero(rng.random(2000) < share) for _ in range(3)]
    assert not read_batch(raw_export(running_loop(seed), kept), **KEYS).loops.kept_points


@pytest.mark.parametrize("keys", [[], ["state=PV", "setpoint=SP", "action=OP"]])
def test_inspect_names_what_the_historian_did(cli, keys):
    tags = measured, setpoints, actions = running_loop(1)

    def listing(*columns, table=None):
        if table is None:
            table = raw_export(columns, [np.arange(len(columns[0]))] * 3, is_wide=True)
        table.to_csv("log.csv", index=False)
        return cli("inspect", "log.csv", *keys).out

    assert "'PV' shows dead-band" in listing(held(measured, dead_band(measured, 0.2)), setpoints, actions)
    assert "'PV' is stamped 20 s early against 'OP'" in listing(measured[2:], setpoints[:-2], actions[:-2])
    assert "The rows are averages" in listing(*(tag[3:-2].reshape(-1, 5).mean(axis=1) for tag in tags))
    assert "'OP' shows swinging-door" in listing(table=raw_export(tags, [swinging_door(tag, 0.1) for tag in tags]))
    assert "compression" not in listing(*tags)
