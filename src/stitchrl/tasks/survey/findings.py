"""What a survey found for each loop, and the order in which the loops deserve attention."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from stitchrl.data import Batch
from stitchrl.data.loops import Loops
from stitchrl.data.unit import ListedLoop
from stitchrl.tasks.diagnosis import alone
from stitchrl.tasks.diagnosis.result import Advice, Diagnosis
from stitchrl.tasks.outcome import Judgement
from stitchrl.tasks.retune.result import Retuning
from stitchrl.tasks.survey.oscillations import SharedOscillation, shared_oscillations


@dataclass(frozen=True, kw_only=True)
class Finding:
    number: int  # the loop's place in the loop list, and its job's number
    loop: ListedLoop
    advice: Advice
    log: Loops | None = None  # None where its tags could not be read
    diagnosis: Diagnosis | None = None
    judgement: Judgement | None = None  # these two are None where the retuning failed
    retuning: Retuning | None = None
    failure: str | None = None
    shared: SharedOscillation | None = None
    priority: float = 0.0  # its importance times its stake, and the same for each loop that it upsets

    @property
    def oscillation_period(self) -> float:
        own = self.shared or (self.diagnosis and self.diagnosis.oscillation)
        return own.period if own else math.nan


class Conclusions(NamedTuple):
    findings: list[Finding]  # the most pressing first
    oscillations: list[SharedOscillation]
    left_over: list[str]
    notes: list[str]


def finding_of(number: int, loop: ListedLoop, batch: Batch | None, result: dict[str, Any] | str) -> Finding:
    """`result` has the fields of the loop's result.json, or is the cause of its failure."""
    log = batch.loops if batch else None
    if not isinstance(result, str):
        judgement, retuning = Judgement.from_json(result), Retuning.from_json(result)
        diagnosis, advice = retuning.loops[0].diagnosis, retuning.loops[0].advice
        assert advice is not None
        return Finding(
            number=number,
            loop=loop,
            advice=advice,
            log=log,
            diagnosis=diagnosis,
            judgement=judgement,
            retuning=retuning,
        )
    advice = Advice(word="export", reason=f"It could not be judged: {result}", stake=0.0)
    diagnosis = None
    if batch is not None:
        diagnosis, own = alone(batch, loop.bounds)
        if own.word in ("manual", "saturated", "repair"):  # these need no fit, and are why it failed
            advice = own
    return Finding(number=number, loop=loop, advice=advice, log=log, diagnosis=diagnosis, failure=result)


def conclude(findings: list[Finding], left_over: list[str], notes: list[str]) -> Conclusions:
    """Trace shared oscillations to their sources, and rank the loops."""
    inners = {one.loop.outer: one.loop.name for one in findings if one.loop.outer}
    findings = [_as_outer(one, inners[one.loop.name]) if one.loop.name in inners else one for one in findings]
    by_name = {one.loop.name: replace(one, priority=one.loop.importance * one.advice.stake) for one in findings}
    oscillations = shared_oscillations(
        {name: one.log for name, one in by_name.items() if one.log and one.diagnosis},
        {name: one.diagnosis for name, one in by_name.items() if one.diagnosis},
        {name: one.loop.outer for name, one in by_name.items() if one.loop.outer},
    )
    for shared in oscillations:
        upset = [_upset_by(by_name[name], shared) for name in shared.loops if name != shared.source]
        by_name |= {one.loop.name: one for one in upset}
        by_name[shared.source] = _as_source(by_name[shared.source], shared, upset)
    ranked = sorted(by_name.values(), key=lambda one: (-one.priority, one.advice.word == "leave", one.number))
    return Conclusions(ranked, oscillations, left_over, notes)


def _as_outer(finding: Finding, inner: str) -> Finding:
    """An outer loop has no valve to send for repair."""
    defects = finding.diagnosis.defects if finding.diagnosis else []
    if finding.advice.word != "repair" or not all(defect.is_of_valve for defect in defects):
        return finding
    reason = (
        f"It runs as if its valve had play, but its action is the set point of {inner}. Make small steps in that set "
        f"point, and see whether {inner} follows them."
    )
    return replace(finding, advice=replace(finding.advice, word="test", reason=reason))


def _upset_by(finding: Finding, shared: SharedOscillation) -> Finding:
    defects = {defect.kind for defect in finding.diagnosis.defects} if finding.diagnosis else set()
    if finding.advice.word in ("manual", "saturated") or defects & {"frozen", "noisy"}:
        return replace(finding, shared=shared)
    reason = f"It oscillates with {shared.source}, which is the likeliest source. Mend that loop first."
    if defects:  # the jumps of a valve upstream look like those of its own
        reason += " If it goes on oscillating, check its own valve."
    advice = Advice(word="upstream", reason=reason, stake=shared.shares[finding.loop.name])
    return replace(finding, advice=advice, shared=shared, priority=finding.loop.importance * advice.stake)


def _as_source(finding: Finding, shared: SharedOscillation, upset: list[Finding]) -> Finding:
    names = ", ".join(one.loop.name for one in upset)
    spread = f"It is the likeliest source of an oscillation in {names}."
    if finding.advice.word == "leave":
        mend = "Put it in manual for a few periods: if the oscillation dies away, its valve or its tuning is the cause."
        advice = Advice(word="test", reason=f"{spread} {mend}", stake=shared.shares[shared.source])
    else:
        advice = replace(finding.advice, reason=f"{finding.advice.reason} {spread}")
    priority = finding.loop.importance * advice.stake
    priority += sum(one.loop.importance * shared.shares[one.loop.name] for one in upset)
    return replace(finding, advice=advice, shared=shared, priority=priority)
