"""Turns a loop's diagnosis, and its retuning if there is one, into one word."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.data.activity import WORDS, Activity
from stitchrl.estimators.response.sampling import FEWEST_ROWS
from stitchrl.tasks.diagnosis.oscillation import rebound
from stitchrl.tasks.diagnosis.record import Record
from stitchrl.tasks.diagnosis.result import Advice, Defect, Diagnosis
from stitchrl.tasks.diagnosis.variance import minimum_variance_share

MOSTLY = 0.5  # of the rows
OUT_OF_AUTOMATIC = (Activity.MANUAL, Activity.OVERRIDDEN, Activity.OFF)
TELLING_ROWS = 150  # fewer hold too few swings to judge a valve or a tuning by
WORTH_A_TEST = 0.15  # of the cost, as a saving that is in doubt
PLAIN_CYCLE = 0.35  # of the error's variance
# With a constant set point these sort three generated loops in four rightly, as well as any rule that was tried.
FAR_FROM_BEST = 0.04  # Harris's index
REBOUND = 0.2  # minus the error's correlation with itself, a swing later

# A stake is a rough guide for ranking. Only a supported retuning's is measured.
UNPROVEN = 0.6  # of a gain that a test has yet to confirm
REACHED = 0.8  # of the variance above the least possible, which a sound loop in automatic removes
LEAST_STAKE = 0.3  # of a fault. The error can hide its cost, as when the set point follows the measurement in manual
SENSOR_STAKES = {"frozen": 0.9, "noisy": 0.4}  # the logged error is not the true one, so it cannot tell
EXPORT_STAKE = 0.05
GRAVITY = ("frozen", "stiction", "backlash", "noisy")

ANY_TEST = "A few steps of the set point, up and down, would show it. Fit that log."


class Prospect(NamedTuple):
    """What a retuning found."""

    verdict: str = "unsupported"
    improvement: float = 0.0
    objection: str = ""  # the gravest
    is_settled: bool = False  # whether the log shows the plant, and the best tuning on it saves next to nothing
    is_robust: bool = False  # the running tuning
    is_relay: bool = False  # whether the action only switches between two values
    export: str = ""  # why the columns are the wrong ones, or the rows too slow
    test: str = ANY_TEST


def advise(record: Record, diagnosis: Diagnosis, prospect: Prospect | None = None) -> Advice:
    prospect = prospect or Prospect()
    defect = min(diagnosis.defects, key=lambda one: GRAVITY.index(one.kind), default=None)
    # No tuning helps a loop that is mostly out of automatic, or at a limit.
    is_in_service = max(record.share(*OUT_OF_AUTOMATIC), diagnosis.limit_share) < MOSTLY
    if prospect.verdict == "supported" and (is_in_service or prospect.is_relay):
        reason = f"A better tuning saves about {prospect.improvement:.0%} of the cost."
        if defect is None:
            return Advice(word="retune", reason=reason, stake=prospect.improvement)
        stake = max(_stake_of(defect, record, diagnosis), prospect.improvement)
        return Advice(word="repair", reason=f"{defect.evidence} {reason} Repair comes first.", stake=stake)
    if prospect.is_relay and defect is None:
        reason = f"{record.action} only switches between two values, as in a relay test, so no PID was in charge."
        return Advice(word="manual", reason=reason, stake=max(REACHED * _avoidable(record, diagnosis), LEAST_STAKE))
    return (
        _on_service(record, diagnosis, defect)
        or _on_export(record, prospect)
        or _on_tuning(record, diagnosis, prospect)
        or _leave(record, prospect)
    )


def _on_service(record: Record, diagnosis: Diagnosis, defect: Defect | None) -> Advice | None:
    """Whatever keeps the loop from controlling comes before its tuning."""
    # A frozen sensor or a stuck valve winds the action up to its limit, and is then the cause.
    is_cause = defect is not None and defect.kind in ("frozen", "stiction")
    if record.is_short:
        return None
    if (share := record.share(*OUT_OF_AUTOMATIC)) >= MOSTLY and not (defect and defect.kind == "frozen"):
        how = WORDS[max(OUT_OF_AUTOMATIC, key=record.share).key]
        modes = record.log.modes
        is_said = modes is not None and np.isin(modes[:, record.loop], OUT_OF_AUTOMATIC).mean() >= MOSTLY
        if record.tags.measured.is_sparse and not is_said:
            return None  # compression holds the action still too
        extent = f"out of automatic on {share:.0%} of the rows, mostly {how}. Find out why."
        reason = f"The loop is {extent}" if is_said else f"By how {record.action} moves, the loop seems to be {extent}"
        return Advice(word="manual", reason=reason, stake=max(REACHED * _avoidable(record, diagnosis), LEAST_STAKE))
    if (share := diagnosis.limit_share) >= MOSTLY and not is_cause:
        reason = (
            f"{record.action} is at its limit on {share:.0%} of the rows, where no tuning can help. "
            "Check the set point, the size of the valve, and whether the plant was running."
        )
        return Advice(word="saturated", reason=reason, stake=max(_avoidable(record, diagnosis), LEAST_STAKE))
    if defect is None:
        return None
    return Advice(word="repair", reason=defect.evidence, stake=_stake_of(defect, record, diagnosis))


def _stake_of(defect: Defect, record: Record, diagnosis: Diagnosis) -> float:
    if not defect.is_of_valve:
        return SENSOR_STAKES[defect.kind]
    cycle = diagnosis.oscillation.share if diagnosis.oscillation else 0.0
    return max(REACHED * _avoidable(record, diagnosis), cycle, LEAST_STAKE)


def _avoidable(record: Record, diagnosis: Diagnosis) -> float:
    """The share of the squared error above the least possible, over all the rows and not just those in control."""
    dead_time = min(diagnosis.dead_time / record.log.clock.period, record.longest_dead_time)
    share = minimum_variance_share(record.log, record.loop, dead_time)
    return 0.0 if math.isnan(share) else 1 - share


def _on_export(record: Record, prospect: Prospect) -> Advice | None:
    clock, tags = record.log.clock, record.tags
    if record.is_short or (record.control is None and not tags.measured.is_sparse):
        reason = f"The log has under {FEWEST_ROWS} unbroken rows of control. Export a longer time, with no gaps."
    elif prospect.export:
        reason = prospect.export
    elif len(record.log) < TELLING_ROWS:
        reason = f"The log has under {TELLING_ROWS} rows, which cannot show how a loop runs. Export a longer time."
    elif tags.measured.is_sparse:
        reason = tags.measured.in_words(record.state, clock)
    else:
        return None
    return Advice(word="export", reason=reason, stake=EXPORT_STAKE)


def _on_tuning(record: Record, diagnosis: Diagnosis, prospect: Prospect) -> Advice | None:
    cycle, least, log = diagnosis.oscillation, diagnosis.minimum_variance_share, record.control
    assert log is not None
    if prospect.verdict == "doubtful" and prospect.improvement >= WORTH_A_TEST:
        found = f"A tuning may save {prospect.improvement:.0%} of the cost, but that is in doubt. {prospect.objection}"
        gain = prospect.improvement
    elif prospect.is_settled and prospect.is_robust:
        return None
    elif cycle and cycle.share >= PLAIN_CYCLE and not cycle.is_in_setpoint:
        found = (
            f"{record.state} cycles every {record.time(cycle.period / log.clock.period)}, and the valve shows no "
            "fault. The cause is the tuning, or a load that cycles."
        )
        gain = cycle.share
    elif prospect.verdict == "doubtful" or prospect.is_settled:
        return None
    elif least < FAR_FROM_BEST:
        found = (
            f"The tuning may be too weak: the least possible variance of {record.state} is {least:.0%} of the error's."
        )
        gain = 1 - least
    elif not np.ptp(log.setpoints[:, record.loop]) and (swing := rebound(log.errors[:, record.loop])).depth > REBOUND:
        found = (
            f"An error of {record.state} tends to come back reversed after {record.time(swing.rows)}. The tuning may "
            "ring, or be too weak for a load that swings."
        )
        gain = float(np.fmax(1 - least, swing.depth))
    else:
        return None
    return Advice(word="test", reason=f"{found} {prospect.test}", stake=UNPROVEN * gain)


def _leave(record: Record, prospect: Prospect) -> Advice:
    if prospect.is_settled and prospect.is_robust:
        reason = f"The log shows how {record.state} responds, and no safe tuning does usefully better on it."
        return Advice(word="leave", reason=reason, stake=0.0, is_well_tuned=True)
    if prospect.is_settled:
        reason = "No safe tuning does usefully better. The running one has little margin, so watch it for ringing."
    elif prospect.verdict == "doubtful" and prospect.improvement <= 0:  # it only mends an overshoot
        reason = prospect.objection
    elif prospect.verdict == "doubtful":
        reason = f"A tuning may save {prospect.improvement:.0%} of the cost, which is too little to test for."
    else:
        reason = "It shows no defect, and no plain sign of a bad tuning. The log backs no better one."
    return Advice(word="leave", reason=reason, stake=0.0)
