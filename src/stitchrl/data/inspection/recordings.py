"""Says how the historian kept a log's tags."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stitchrl.core.text import duration
from stitchrl.data.batch import Batch
from stitchrl.data.cleaning.compression import compressed_in
from stitchrl.data.cleaning.loading import Loading
from stitchrl.data.cleaning.pace import is_one_step, pace_of
from stitchrl.data.clock import Clock
from stitchrl.data.historian import Kind, recording_of
from stitchrl.data.loops import Loops


def tag_findings(loading: Loading) -> dict[str, str]:
    """A sentence for each tag that lost readings, whatever its role."""
    unit, found = loading.times.unit if loading.times else "samples", {}
    names = [name for strand in loading.strands for name in strand.columns]
    for name, points in compressed_in(loading.strands, names, names).items():
        if points.kind is not Kind.EVERY_ROW:
            found[name] = points.in_words(name)
    for strand in loading.strands:
        period, is_even = (1.0, True) if strand.times is None else pace_of(strand.steps)
        is_next = strand.is_same_series if strand.times is None else is_one_step(strand.steps, period)
        for name, values in strand.columns.items():
            if name in found or not is_even or not (is_good := np.isfinite(values)).any():
                continue
            recording = recording_of(values[is_good], np.r_[False, is_next & is_good[:-1]][is_good])
            if recording.kind is not Kind.EVERY_ROW:
                found[name] = recording.in_words(name, Clock(period, unit))
    return found


class Finding(NamedTuple):
    words: str
    is_loss: bool = True  # and not only good to know


def loop_findings(batch: Batch) -> list[Finding]:
    if not batch.loops or not batch.schema:
        return []
    names = zip(batch.schema.state, map(str, batch.schema.setpoint), batch.schema.action, strict=True)
    return list(dict.fromkeys(_findings(batch.loops, list(names))))


def _findings(loops: Loops, names: Sequence[tuple[str, str, str]]) -> Iterator[Finding]:
    """`names` has each loop's measurement, set point and action."""
    clock = loops.clock
    for tags, recordings, is_averaged, skew in zip(
        names, loops.recordings, loops.is_averaged, loops.skews, strict=True
    ):
        measured, _, action = tags
        for tag, recording in zip(tags, recordings, strict=True):
            if recording.kind is not Kind.EVERY_ROW:
                yield Finding(recording.in_words(tag, clock))
        if is_averaged:
            yield Finding(
                f"The rows are averages over {duration(clock.period, clock.unit)}: the loop's steps show a "
                "value in between. Averages hide noise and add lag, so export snapshots if you can."
            )
        elif is_averaged is False and all(recording.kind is Kind.EVERY_ROW for recording in recordings):
            yield Finding("The rows look like snapshots: the loop's steps show no value in between.", False)
        if skew:
            yield Finding(
                f"{measured!r} is stamped {duration(abs(skew) * clock.period, clock.unit)} "
                f"{'early' if skew > 0 else 'late'} against {action!r}, which mirrors its noise that much "
                f"{'later. A delay in the controller looks the same' if skew > 0 else 'sooner'}. "
                "Export both tags with the controller's own time stamps."
            )
