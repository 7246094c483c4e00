"""Random loops, alone, in a cascade, or passing an oscillation on, each with its truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter, welch

from benchmarks.historian.cases import _between, generated
from benchmarks.historian.days import Climate, random_day
from benchmarks.historian.margins import stability_margin
from benchmarks.historian.scenes import response_time
from benchmarks.historian.simulator import HIGHEST_ACTION, LOWEST_ACTION, Plant, Tuning
from benchmarks.historian.tunings import simc
from benchmarks.unit.simulator import Loop, Record, faultless, played
from benchmarks.unit.truth import Price, Truth, cheapest, of_tuning, price_of

# Each option with its weight.
KINDS = {"flow": 3, "temperature": 3, "level": 2, "dead_time": 1}
SELF_REGULATING = {kind: weight for kind, weight in KINDS.items() if kind != "level"}
TUNINGS = {"sluggish": 3, "ringing": 2, "decent": 1, "best PI": 2, "best PID": 2}
QUIRKS = {"none": 16, "filter": 1, "gap": 1, "ramp": 1, "delay": 1}
TROUBLES = {
    "none": 60,
    "stiction": 9,
    "backlash": 4,
    "frozen": 3,
    "noisy": 3,
    "saturated": 6,
    "manual": 7,
    "slow rows": 3,
    "compressed": 3,
    "short": 2,
}
REMEDIES = dict.fromkeys(("stiction", "backlash", "frozen", "noisy"), "repair")
REMEDIES |= {"saturated": "saturated", "manual": "manual"}
STEPPED_SHARE, SPELL_SHARE = 0.55, 0.1  # of loops whose set point moves, and that are in manual for a short spell
LEAST_HARM = 0.2  # a fault that costs a loop less is no case for a remedy, and is drawn again
MOSTLY = 0.5
SPREAD_LOOPS, FEWEST_CYCLES, LEAST_PEAK_SHARE = 5, 12, 0.5


@dataclass(frozen=True)
class Member:
    """A loop of a unit."""

    loop: Loop
    climate: Climate
    scans_per_row: int
    kind: str
    style: str  # of its tuning
    is_stepped: bool
    trouble: str = "none"
    role: str = ""  # outer, inner, source or downstream
    record: Record | None = None
    truth: Truth | None = None

    @property
    def has_sound_valve(self) -> bool:
        return not self.loop.faults.breakaway

    def __str__(self) -> str:
        rows = self.climate.response_time / self.climate.scan / self.scans_per_row
        parts = [self.role, f"{self.kind} of {rows:.1f} rows", self.style, "steps" if self.is_stepped else "no steps"]
        return ", ".join(filter(None, [*parts, self.trouble != "none" and self.trouble]))

    def tuned(self, tuning: Tuning) -> "Member":
        return replace(self, loop=self.loop._replace(tuning=tuning))

    def faulty(self, **faults: object) -> "Member":
        return replace(self, loop=self.loop._replace(faults=self.loop.faults._replace(**faults)))

    def run(self) -> Record:
        return played(self.loop)[0]


def pick(rng: Generator, options: dict[str, float]) -> str:
    weights = np.array(list(options.values()))
    return list(options)[rng.choice(len(options), p=weights / weights.sum())]


def _drawn(
    rng: Generator, rows: int, kind: str, style: str, response_rows: float, scans_per_row: int, is_stepped: bool
) -> Member:
    """A sound loop of the historian benchmark, on a clock that makes it answer in `response_rows`."""
    seed = int(rng.integers(2**31))
    row = response_time(seed, kind) / response_rows
    pinned = {"kind": kind, "rows": rows, "row": row, "scan": row / scans_per_row, "quirk": pick(rng, QUIRKS)}
    tuning = "decent" if style.startswith("best") else style
    case = generated(seed, tuning=tuning, setpoint="steps", recording="snapshot", **pinned)
    climate = case.climate._replace(scans=(rows + 3) * scans_per_row)
    day = random_day(climate, rng)
    if not is_stepped:
        day = day._replace(setpoint=np.full(climate.scans, climate.resting_setpoint))
    loop = Loop(case.plant, case.controller, case.running, day, faultless(climate.scans))
    if not np.ptp(played(loop)[0].output):  # a coarse sensor that never flickers leaves nothing to price
        return _drawn(rng, rows, kind, style, response_rows, scans_per_row, is_stepped)
    return Member(loop, climate, scans_per_row, kind, style, is_stepped)


def _priced(member: Member, run: Callable[[Tuning], Record] | None = None) -> tuple[Price, Callable[[Tuning], Record]]:
    run = run or (lambda tuning: member.tuned(tuning).run())
    return price_of(run(simc(member.loop.plant, member.loop.controller)), member.scans_per_row), run


def _as_styled(member: Member, run: Callable[[Tuning], Record] | None = None) -> Member:
    """A loop that someone has tuned well runs a little below the best of its kind."""
    if not member.style.startswith("best"):
        return member
    price, run = _priced(member, run)
    best = cheapest(lambda tuning: price(run(tuning)), *member.loop[:2], is_pid=member.style == "best PID")
    return member.tuned(best._replace(gain=0.97 * best.gain))


def _judged_by_tuning(member: Member, run: Callable[[Tuning], Record] | None = None) -> Member:
    price, run = _priced(member, run)
    record, best = run(member.loop.tuning), cheapest(lambda tuning: price(run(tuning)), *member.loop[:2])
    return replace(member, record=record, truth=of_tuning(price.saving(record, run(best)), member.is_stepped))


def _judged_by_remedy(member: Member, mended: Member, word: str) -> Member:
    record = member.run()
    return replace(member, record=record, truth=Truth((word,), _priced(mended)[0].saving(record, mended.run())))


def single(rng: Generator, rows: int, trouble: str) -> Member:
    while True:
        kind, style = pick(rng, SELF_REGULATING if trouble in ("saturated", "manual") else KINDS), pick(rng, TUNINGS)
        if trouble == "slow rows":
            member = _drawn(rng, rows, "flow", "decent", _between(rng, 0.3, 1), 30, is_stepped=True)
        else:
            is_stepped = rng.random() < STEPPED_SHARE
            member = _drawn(rng, rows, kind, style, _between(rng, 6, 40), int(rng.choice([2, 5, 10])), is_stepped)
        member = replace(_as_styled(member), trouble=trouble)
        if trouble not in REMEDIES:
            if trouble == "none" and kind != "level" and rng.random() < SPELL_SHARE:
                member = _in_manual(member, rng.uniform(0.03, 0.2), rng)
            member = _judged_by_tuning(member)
            if _limit_share(member.record) < MOSTLY / 2:
                return member if trouble == "none" else replace(member, truth=Truth(("export",), member.truth.gain))
            continue
        member = _judged_by_remedy(_troubled(member, trouble, rng), member, REMEDIES[trouble])
        is_limited = _limit_share(member.record) > MOSTLY
        if member.truth.gain >= LEAST_HARM and (trouble == "frozen" or is_limited == (trouble == "saturated")):
            return member


def _limit_share(record: Record) -> float:
    return float(np.mean((record.output <= LOWEST_ACTION) | (record.output >= HIGHEST_ACTION)))


def _spell(member: Member, share: float, rng: Generator) -> np.ndarray:
    start, shares = rng.uniform(0, 1 - share), np.arange(member.climate.scans) / member.climate.scans
    return (shares > start) & (shares <= start + share)


def _in_manual(member: Member, share: float, rng: Generator) -> Member:
    """The operator leaves the output where it was, and trims it up to three times."""
    is_manual, scans = _spell(member, share, rng), member.climate.scans
    output = np.full(scans, member.run().output[is_manual.argmax()])
    for moment in rng.choice(np.flatnonzero(is_manual), rng.integers(4)):
        output[moment:] = round(output[moment] + rng.normal(0, 1.5))
    return member.faulty(manual=np.where(is_manual, output.clip(LOWEST_ACTION, HIGHEST_ACTION), np.nan))


def _troubled(member: Member, trouble: str, rng: Generator) -> Member:
    climate, rest = member.climate, member.loop.plant.resting_action
    if trouble in ("stiction", "backlash"):
        breakaway = _between(rng, 0.7, 4)
        return member.faulty(breakaway=breakaway, sliding=breakaway * (trouble == "backlash" or rng.uniform(0, 0.7)))
    if trouble == "frozen":
        return member.faulty(is_frozen=_spell(member, rng.uniform(0.2, 0.7), rng))
    if trouble == "noisy":
        static = _between(rng, 6, 20) * climate.noise * rng.standard_normal(climate.scans)
        return member.faulty(static=static * (np.arange(climate.scans) > rng.uniform(0.2, 0.7) * climate.scans))
    if trouble == "manual":
        return _in_manual(member, min(rng.uniform(0.6, 1.2), 1.0), rng)
    travel = rng.choice([LOWEST_ACTION, HIGHEST_ACTION]) - rest
    beyond = travel * (1 + member.loop.plant.curvature * travel / 2) + np.sign(travel) * rng.uniform(3, 15)
    spell = _spell(member, min(rng.uniform(0.65, 1.1), 1.0), rng)
    return member.faulty(shortfall=-beyond * _lagging(spell, 2 * climate.response_time / climate.scan))


def _lagging(values: np.ndarray, scans: float) -> np.ndarray:
    decay = math.exp(-1 / scans)
    return lfilter([1 - decay], [1, -decay], values)


def cascade(rng: Generator, rows: int) -> list[Member]:
    """The outer loop, and then the inner one. Each is judged with the other as it runs."""
    scans_per_row, inner_rows, is_stepped = 5, _between(rng, 5, 8), rng.random() < STEPPED_SHARE
    inner = _drawn(rng, rows, "flow", pick(rng, {"decent": 1, "best PI": 2}), inner_rows, scans_per_row, True)
    inner = replace(_as_styled(inner), role="inner")
    style = pick(rng, {"sluggish": 1, "best PI": 1, "best PID": 1})
    outer = _drawn(rng, rows, "temperature", style, inner_rows * rng.uniform(4, 7), scans_per_row, is_stepped)
    # For its margins, the outer loop's valve is the closed inner loop.
    seconds = outer.climate.scan / inner.climate.scan
    plant: Plant = outer.loop.plant._replace(valve_lag=inner.climate.response_time * seconds, curvature=0.0)
    outer = replace(outer, loop=outer.loop._replace(plant=plant), role="outer")
    textbook = simc(plant, outer.loop.controller)
    outer = outer.tuned(textbook._replace(gain=textbook.gain * rng.uniform(0.15, 0.4)))

    def run_outer(tuning: Tuning) -> Record:
        return played(outer.loop._replace(tuning=tuning), inner.loop)[0]

    outer = _judged_by_tuning(_as_styled(outer, run_outer), run_outer)
    asked = played(outer.loop, inner.loop)[1].setpoint
    inner = replace(inner, loop=inner.loop._replace(day=inner.loop.day._replace(setpoint=asked)), is_stepped=is_stepped)
    inner = _judged_by_tuning(inner)
    if not is_stepped and inner.truth.words != ("leave",):  # the outer loop's own moves may or may not show the plant
        inner = replace(inner, truth=inner.truth._replace(words=(*inner.truth.words, "retune")))
    return [outer, inner]


def spread(rng: Generator, rows: int) -> list[Member]:
    """A loop that cycles, and then four that it upsets, each through the one before or an earlier one."""
    scans_per_row = int(rng.choice([2, 5]))
    source, period = _source(rng, rows, scans_per_row, is_sticking=rng.random() < 0.5)
    members = [source]
    while len(members) < SPREAD_LOOPS:
        feeder = members[-1 if rng.random() < 0.6 else rng.integers(len(members))].record
        response_rows = max(period / scans_per_row * _between(rng, 0.08, 0.8), 4)
        style = pick(rng, {"sluggish": 1, "decent": 3})
        own = _drawn(rng, rows, pick(rng, KINDS), style, response_rows, scans_per_row, rng.random() < 0.2)
        passage = _lagging(feeder.actual - feeder.setpoint, period * _between(rng, 0.01, 0.15))
        passage = np.append(np.zeros(round(period * rng.uniform(0, 0.3))), passage)[: len(passage)]
        passage *= rng.choice([-1, 1]) / passage.std()
        quiet, upset = own.run(), own.faulty(feed=passage).run()
        harm = _between(rng, 1.5, 15) * np.var(quiet.setpoint - quiet.sound)
        member = own.faulty(feed=passage * math.sqrt(harm / np.var(upset.actual - quiet.actual)))
        member = _judged_by_remedy(replace(member, role="downstream"), own, "upstream")
        if member.truth.gain > MOSTLY and _limit_share(member.record) < 0.05:
            members.append(member)
    return members


def _source(rng: Generator, rows: int, scans_per_row: int, is_sticking: bool) -> tuple[Member, float]:
    """A loop whose error is mostly one oscillation, and its period in scans."""
    while True:
        member = _drawn(rng, rows, pick(rng, KINDS), "decent", _between(rng, 5, 25), scans_per_row, rng.random() < 0.2)
        member = replace(member, role="source")
        if is_sticking:
            troubled = replace(_troubled(member, "stiction", rng), trouble="stiction")
        else:
            troubled = replace(member.tuned(_too_tight(member.loop, rng)), style="too tight")
        record = troubled.run()
        errors = record.setpoint - record.sound
        frequencies, powers = welch(errors, nperseg=len(errors) // 3)
        peak = frequencies[powers.argmax()]
        share = powers[abs(frequencies - peak) <= peak / 4].sum() / powers.sum()
        if peak * len(errors) >= FEWEST_CYCLES and share >= LEAST_PEAK_SHARE and _limit_share(record) < MOSTLY / 2:
            judged = _judged_by_remedy(troubled, member, "repair") if is_sticking else _judged_by_tuning(troubled)
            if judged.truth.gain >= LEAST_HARM:
                return judged, 1 / peak


def _too_tight(loop: Loop, rng: Generator) -> Tuning:
    """More gain, more integral action or both, up to an Ms between 6 and 40."""
    tuning, margin, share = loop.tuning, 1 / _between(rng, 6, 40), rng.random()
    for step in (1.1, 1.01):
        while True:
            harder = Tuning(tuning.gain * step**share, tuning.integral_time / step ** (1 - share), tuning[2])
            if stability_margin(loop.plant, loop.controller, harder) < margin:
                break
            tuning = harder
    return tuning
