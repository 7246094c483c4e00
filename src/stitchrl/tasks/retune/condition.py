"""Joins the diagnosis to a retuning: the one judgement of each valve, and each loop's advice."""

import math
from dataclasses import replace
from functools import cached_property

from stitchrl.core.arrays import Array
from stitchrl.data.activity import Activity
from stitchrl.data.schema import Schema
from stitchrl.estimators.response.running import PlantTest
from stitchrl.tasks.diagnosis.advice import MOSTLY, Prospect, advise
from stitchrl.tasks.diagnosis.examination import Fitted, diagnose
from stitchrl.tasks.diagnosis.record import Record
from stitchrl.tasks.diagnosis.result import Defect
from stitchrl.tasks.diagnosis.sensor import frozen_sensor
from stitchrl.tasks.diagnosis.valve import play_in_words, stuck_valve, valve_defect
from stitchrl.tasks.outcome import Judgement
from stitchrl.tasks.retune.advice import advised_test, in_words
from stitchrl.tasks.retune.checks import AMPLE_EXCITATION, CLEAR_STICTION, is_band_a_patch, is_sticking, is_unknown
from stitchrl.tasks.retune.column_checks import check_bounds, misreading
from stitchrl.tasks.retune.historian_checks import QUICK, answer_time, are_rows_too_slow, too_slow
from stitchrl.tasks.retune.judging import Judge
from stitchrl.tasks.retune.result import LoopFigures
from stitchrl.tasks.verdict import Check, doubt, fault

CLOSE_MISFIT = 0.05  # of the response. A smooth valve that explains ample steps so well is sound
COMPRESSED_MISFIT = 0.16  # the same behind compression, which itself leaves a tenth or so
NARROW_BAND = 0.05  # of the action's range. Slow or skewed rows lend the direct fit such a band
ROBUST = 1.15  # times the limit on Ms, which a running tuning may reach and still count as well tuned


class Condition:
    """Of one loop."""

    def __init__(self, judge: Judge, schema: Schema, loop: int) -> None:
        self._judge, self._estimator, self._schema, self._loop = judge, judge.estimator, schema, loop
        span = judge.estimator.blocks[loop].span
        self._record = Record.of(judge.estimator.rows, schema, loop, judge.bounds[:, loop], span)

    @cached_property
    def _misreading(self) -> str:
        return misreading(self._estimator, self._schema, self._loop)

    @cached_property
    def _frozen(self) -> Defect | None:
        """A reading that is frozen would pass for a valve that does not move, so the valve is then not judged."""
        return frozen_sensor(self._record)

    @cached_property
    def _stuck(self) -> Defect | None:
        estimator, record = self._estimator, self._record
        if self._frozen or estimator.running.is_open[self._loop]:
            return None
        # The fit leaves out the rows on which the reading stands still, as it does behind a valve that is stuck shut.
        log = record.log if record.share(Activity.FROZEN) >= MOSTLY else estimator.log
        return stuck_valve(log, self._loop, record.state, record.action)

    @cached_property
    def _valve(self) -> Defect | None:
        estimator, record, loop = self._estimator, self._record, self._loop
        if self._frozen or self._stuck or self._misreading:
            return self._stuck
        valve, evidence = estimator.identified.best.valves[loop], estimator.scenario.evidence[loop]
        # On rows that are too slow the fit is wrong, and a band only patches it.
        if is_sticking(estimator, loop) and not are_rows_too_slow(estimator, loop):
            trailing, is_clear = valve.trail / (valve.band or 1.0), evidence.stiction_gain > CLEAR_STICTION
            return play_in_words(record.state, record.action, valve.band + valve.trail, trailing, is_clear)
        return None if estimator.running.tests[loop] else valve_defect(record, self._follows_steps())

    def _follows_steps(self) -> bool:
        """Whether a smooth valve explains ample steps about as well as the rows allow."""
        estimator, loop = self._estimator, self._loop
        valve, evidence = estimator.identified.best.valves[loop], estimator.scenario.evidence[loop]
        is_narrow = estimator.scenario.is_closed_loop and valve.band + valve.trail < NARROW_BAND * 2 * valve.reach
        is_smooth = not valve.band or is_narrow or is_band_a_patch(estimator, loop)
        most_misfit = COMPRESSED_MISFIT if self._record.tags.measured.is_thin else CLOSE_MISFIT
        return is_smooth and evidence.excitation >= AMPLE_EXCITATION and evidence.misfit < most_misfit

    def check_columns(self, limits: Array) -> list[Check]:
        if self._misreading:
            return [fault(self._misreading)]
        return check_bounds(self._estimator.log.actions[:, self._loop], self._record.action, limits)

    def check_valve(self) -> list[Check]:
        if self._stuck:
            return [fault(f"{self._stuck.evidence} No tuning can mend that.")]
        mend = "A repair will do more than any tuning, and the loop should be retuned after it."
        defect = self._frozen or self._valve
        return [doubt(f"{defect.evidence} {mend}")] if defect else []

    def added_to(self, figures: LoopFigures, judgement: Judgement | None, is_settled: bool) -> LoopFigures:
        """There is advice only with the `judgement` of a retuning."""
        estimator, loop = self._estimator, self._loop
        is_known = not is_unknown(estimator, loop)
        dead_time = max(estimator.scenario.best.own(loop).delay, 0.0) if is_known else math.nan
        diagnosis = diagnose(self._record, Fitted(dead_time, self._valve))
        advice = judgement and advise(self._record, diagnosis, self._prospect(figures, judgement, is_settled))
        return replace(figures, diagnosis=diagnosis, advice=advice)

    def _prospect(self, figures: LoopFigures, judgement: Judgement, is_settled: bool) -> Prospect:
        estimator, schema, loop = self._estimator, self._schema, self._loop
        margins, most = figures.old.margins, ROBUST * self._judge.settings.recipe.max_sensitivity
        test = advised_test(estimator, schema, loop, self._judge.bounds[:, loop])
        is_quick = answer_time(estimator, loop) < QUICK
        return Prospect(
            verdict=judgement.verdict.word,
            improvement=judgement.improvement,
            objection=next(iter(judgement.verdict.objections), ""),
            is_settled=is_settled,
            is_robust=margins is None or margins.peak_sensitivity <= most,
            is_relay=estimator.running.tests[loop] is PlantTest.RELAY,
            export=self._misreading or (too_slow(estimator, schema, loop) if is_quick else ""),
            test=in_words(test, schema, loop, estimator.clock.unit),
        )
