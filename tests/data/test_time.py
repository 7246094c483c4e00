"""Time is found, not assumed."""

import numpy as np
import pandas as pd
import pytest

from stitchrl import InputError, read_batch
from tests.data.exports import KEYS, lengthened, pairs_of, read, room, said, triples

CLEAN = room(period="10s", start="2025-03-04 23:55:00")
SECONDS = (CLEAN.time - pd.Timestamp(0)).dt.total_seconds()
ELAPSED = SECONDS - SECONDS[0]
FORMS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S+01:00",
    "%Y-%m-%d %H:%M:%S UTC-0500",
    "%d.%m.%Y %H:%M:%S,%f",
    "%m/%d/%y %I:%M:%S %p",
    "%d/%m/%Y %H:%M:%S",
    "%d-%b-%y %I:%M:%S %p EST",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S CET %Y",
    "%b %d %H:%M:%S",
    "%m/%d  %H:%M:%S",
    "%Y/%m/%d %H:%M:%S Europe/Berlin",
    "%Y-%m-%d-%H:%M:%S",
    "%Y-%m-%d_%H-%M-%S",
    "%Y%m%dT%H%M%S",
    "%Y%m%d%H%M%S",
    "%H:%M:%S",
    "%H%M%S",
    "%M:%S.0",
]
SPELLINGS = {form: CLEAN.time.dt.strftime(form) for form in FORMS} | {
    "epoch seconds": SECONDS.astype(int),
    "epoch milliseconds": SECONDS.astype(int) * 1000,
    "serial": (SECONDS / 86400 + 25569).round(8),
    "timedelta": pd.to_timedelta(ELAPSED, "s").astype(str),
    "ISO duration": ELAPSED.map("PT{:.0f}S".format),
    "with a unit": ELAPSED.map("{:.0f} s".format),
    "days before the clock": "1." + CLEAN.time.sub(pd.Timedelta("2h")).dt.strftime("%H:%M:%S"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("time", [None, "time"])
def test_every_spelling_shows_the_gap_and_the_order(tmp_path, spelling, time):
    frame = CLEAN.assign(time=SPELLINGS[spelling]).drop(index=[40, 41])[::-1]
    batch = read(tmp_path, frame, time=time)
    assert triples(batch) == pairs_of(CLEAN, without=[40, 41])
    assert batch.clock[:2] == (10, "s")


def test_midnight_as_24_00_and_new_year_with_no_year(tmp_path):
    frame = room(period="1h", start="2025-12-30 01:00")
    late = (frame.time - pd.Timedelta("1h")).dt.strftime("%Y-%m-%d 24:00:00")
    for stamps in (frame.time.astype(str).where(frame.time.dt.hour > 0, late), frame.time.dt.strftime("%d %b %H:%M")):
        assert triples(read(tmp_path, frame.assign(time=stamps))) == pairs_of(frame)


@pytest.mark.parametrize("period", ["5min", "1h"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S %Z"])
@pytest.mark.parametrize("layout", [lambda frame: frame, lambda frame: frame[::-1], lengthened])
def test_the_hour_that_a_clock_change_repeats(tmp_path, period, form, layout):
    frame = room(period=period, start=pd.Timestamp("2025-10-26 00:00", tz="Europe/Berlin"))
    assert triples(read(tmp_path, layout(frame.assign(time=frame.time.dt.strftime(form))))) == pairs_of(frame)


@pytest.mark.parametrize("time", [None, ["date", "time"]])
def test_a_date_and_a_time_column(tmp_path, time):
    frame = room()
    stamps = frame.time + pd.to_timedelta(3 * (frame.index >= 30), "D")
    frame = frame.assign(date=stamps.dt.date, time=stamps.dt.time)[["date", "time", "temp", "heat"]]
    expected = [pair for row, pair in enumerate(pairs_of(frame)) if row != 29]
    assert triples(read(tmp_path, frame, time=time)) == triples(read_batch(frame, **KEYS, time=time)) == expected


def test_it_is_found_by_content_in_an_index_and_can_be_turned_off(tmp_path):
    backwards = CLEAN[::-1]
    assert triples(read(tmp_path, backwards.rename(columns={"time": "A"}))) == pairs_of(CLEAN)
    assert triples(read_batch(backwards.set_index("time").rename_axis(None), **KEYS)) == pairs_of(CLEAN)
    assert triples(read(tmp_path, backwards, time=False)) == pairs_of(backwards)


@pytest.mark.parametrize("name", ["cycle time", "T", "solve_time", "T1", "update"])
def test_a_measurement_with_a_name_like_time_orders_nothing(tmp_path, name):
    frame = CLEAN.drop(columns="time").assign(**{name: np.random.default_rng(0).uniform(1, 2, 60).round(3)})
    assert triples(read(tmp_path, frame)) == pairs_of(CLEAN)


def test_shuffled_and_overlapping_exports(tmp_path):
    assert triples(read(tmp_path, CLEAN.sample(frac=1, random_state=0))) == pairs_of(CLEAN)
    for parts in ([CLEAN[:40], CLEAN[25:]], [CLEAN[25:], CLEAN[:40]], [CLEAN, CLEAN]):
        batch = read(tmp_path, pd.concat(parts))
        assert triples(batch) == pairs_of(CLEAN) and "repeated rows" in said(batch)


def test_two_values_for_one_time_are_both_set_aside(tmp_path):
    batch = read(tmp_path, pd.concat([CLEAN[:21], CLEAN[20:21].assign(temp=21.5), CLEAN[21:]]))
    assert triples(batch) == pairs_of(CLEAN, without=[20]) and "line 22, line 23" in said(batch)


def test_a_clock_that_starts_again_is_not_sorted_into_itself(tmp_path):
    runs = [room(seed=seed).assign(time=np.arange(60) + 0.01 * seed) for seed in range(3)]
    assert triples(read(tmp_path, pd.concat(runs))) == [pair for run in runs for pair in pairs_of(run)]


def test_stamps_that_lost_their_seconds(tmp_path):
    frame = room(period="10s", start="2025-03-04 08:00:30")
    coarse = frame.assign(time=frame.time.dt.strftime("%m/%d/%Y %H:%M"))
    batch = read(tmp_path, coarse)
    assert (triples(batch), batch.clock.period) == (pairs_of(frame), 10)
    assert triples(read(tmp_path, coarse.drop(index=23))) == pairs_of(frame, without=range(21, 27))
    with pytest.raises(InputError, match="too coarse"):
        read(tmp_path, coarse.sample(frac=1, random_state=0))


def test_short_steps_make_no_pairs(tmp_path):
    steps = np.where((np.arange(60) > 20) & (np.arange(60) <= 40), 1, 60)
    expected = [pair for pair, step in zip(pairs_of(CLEAN), steps[1:], strict=True) if step == 60]
    assert triples(read(tmp_path, CLEAN.assign(time=np.cumsum(steps)))) == expected


def test_the_account_gives_times_as_people_write_them(tmp_path):
    assert "2025-03-04 08:00:00 to 2025-03-04 08:59:00, 59 min, every 1 min" in str(read(tmp_path, room()).account)
