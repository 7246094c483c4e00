"""Fits two logs of the same loops at once, and tests whether the tuning and the plant differ between them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stitchrl.estimators.response.closed_loop.fitting import FittedLoop, agrees, disagreement, steps_a_row
from stitchrl.estimators.response.closed_loop.pair_likelihood import BOTH, PairFit, Term
from stitchrl.estimators.response.closed_loop.pair_search import ACTION_DISCOUNT, PairSearch
from stitchrl.estimators.response.closed_loop.pair_starts import GAINS, DayStart, PairStarts, with_gains
from stitchrl.estimators.response.closed_loop.plausible import evidence_of, inflation_toward
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning
from stitchrl.estimators.response.closed_loop.structures import CLEAR_GAIN
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.estimators.response.scenarios import HIDDEN_NOISE, Finder, LogFacts, declared_tuning, with_tunings

# Of the deviance, by which a fit with two tunings, or two plants, must beat that with one.
OTHER_TUNING = 12.0  # nearly all unchanged loops that gained more had two tunings that were much alike
LIKELY_OTHER_PLANT, SURELY_OTHER_PLANT = 10.0, 30.0  # about one unchanged plant in 25 gains so much, and one in 70
LEAST_OTHER_PLANT = 0.2  # of ln G. A curved valve at another level accounts for less
HIDDEN_GAIN = 0.2  # the standard error of ln kp and of ln ki, from which a day cannot show that its tuning stayed
UNSEEN_MEMORY = 0.3  # rows. Noise that lasts longer shows in the averages as a drift
WHITE_NOISE_LEEWAY = 1.25  # the factor by which the fit of its size may fall short


class Alone(NamedTuple):
    """One log, with its own fit."""

    facts: LogFacts
    scenario: Scenario
    shows_plant: bool


class Joint(NamedTuple):
    scenarios: list[Scenario]  # for each log
    is_retuned: list[bool]  # for each loop, whether the logs need two tunings, whatever numbers were given
    has_two_plants: list[bool]  # and whether they surely need two plants


class _Loop(NamedTuple):
    days: list[FittedLoop]
    is_retuned: bool
    has_two_plants: bool
    hides_tuning: list[bool]  # for each day
    has_snapshots: bool  # whether the rows are known to be those


@np.errstate(all="ignore")  # a wild trial may overflow, and then just scores as infinitely bad
def fitted_jointly(days: Sequence[Alone], has_own_numbers: bool) -> Joint | None:
    """None if some loop has no such fit. `has_own_numbers` says that any numbers in a log's blocks are that log's."""
    finders, loops = [Finder(day.facts) for day in days], []
    if not (moved := [day for day in days if day.shows_plant or np.ptp(day.facts.outside, axis=0).any()]):
        return None
    lead = max(moved, key=_clarity).scenario
    for loop in range(len(lead.loops)):
        steps, weight = steps_a_row(lead.models[loop].path, lead.scan), days[0].facts.blocks[loop].setpoint_weight
        starts = [_start(day, finder, loop, steps, lead.scan) for day, finder in zip(days, finders, strict=True)]
        weight = weight if isinstance(weight, float) else None
        search = PairSearch(PairStarts(starts, weight, _is_averaged(days, loop, lead.scan)))
        period, direction = lead.loops[loop].log.clock.period, float(lead.running.kp[loop])
        declared = [declared_tuning(day.facts.blocks[loop], period, direction) for day in days]
        if not (found := _fitted_loop(search, declared, has_own_numbers, len(lead.plausible))):
            return None
        loops.append(found)
    scenarios = []
    for number, finder in enumerate(finders):
        fits = [loop.days[number] for loop in loops]
        hidden_noise = _hidden_noise(fits, lead.scan, days[number].facts.blocks[0].scan is not None)
        scenario = finder.from_simulation(lead.scan, fits, hidden_noise)
        draws = zip(*(fit.models for fit in fits), strict=True)
        tunings = tuple(with_tunings(scenario.running, draw) for draw in draws)
        is_recognised = scenario.is_recognised & np.logical_not([loop.hides_tuning[number] for loop in loops])
        logged = [
            own._replace(shows_averages=False) if loop.has_snapshots and own.shows_averages is None else own
            for own, loop in zip(scenario.loops, loops, strict=True)
        ]
        scenarios.append(replace(scenario, tunings=tunings, is_recognised=is_recognised, loops=logged))
    return Joint(scenarios, [loop.is_retuned for loop in loops], [loop.has_two_plants for loop in loops])


def _clarity(day: Alone) -> float:
    """A log whose own fit failed may yet show its plant beside the other."""
    return math.inf if day.shows_plant else min(evidence.excitation for evidence in day.scenario.evidence)


def _is_averaged(days: Sequence[Alone], loop: int, scan: float) -> bool | None:
    """As the steps show it. None if neither day's do, or if the days disagree."""
    signs = {day.facts.rows.log.is_averaged[loop] for day in days} - {None}
    if len(signs) != 1:
        return None
    return bool(signs.pop()) and scan < 1  # the average of one scan is a snapshot


def _hidden_noise(fits: Sequence[FittedLoop], scan: float, is_scan_given: bool) -> tuple[float, float]:
    """The least and the most factor on the white noise that would explain the rows.

    Of all noises with the same averages, that which is new on each scan is the largest. One that lasts a time T is
    √(scan/(scan + T)) times as large.
    """
    least, most = HIDDEN_NOISE
    if not (is_scan_given and all(fit.likelihood.is_whole for fit in fits)):
        return least, most
    return max(least, math.sqrt(scan / (scan + UNSEEN_MEMORY))), WHITE_NOISE_LEEWAY


def _start(day: Alone, finder: Finder, loop: int, steps: int, scan: float) -> DayStart:
    likelihood, rows = finder.fitted_part(loop).likelihood(steps, scan), day.facts.rows
    model = day.scenario.models[loop]._replace(timings=likelihood.usual_timings)
    direct = finder.at_scan(day.facts.direct.best, scan).own(loop)
    return DayStart(likelihood, model, direct, day.shows_plant, rows.early[loop], rows.late[loop])


def _fitted_loop(
    search: PairSearch, declared: list[BlockTuning | None], has_own_numbers: bool, count: int
) -> _Loop | None:
    if not ((sharpest := search.sharpest()) and (fit := search.discounted(sharpest))):
        return None
    alike = search.with_one_tuning(fit)
    is_retuned = alike.deviance > fit.deviance + OTHER_TUNING
    hides_tuning = [
        is_open and not (is_retuned or (has_own_numbers and declared[day]))
        for day, is_open in enumerate(_leaves_a_change_open(search, fit, alike))
    ]
    if has_own_numbers:
        for day in sorted(BOTH, key=lambda day: not search.days[day].likelihood.outside):
            fit = _with_numbers(search, fit, declared[day], [(day,)])
    elif is_retuned:
        fit = _with_numbers(search, fit, declared[0], [(day,) for day in BOTH])
    else:
        fit = _with_numbers(search, alike, declared[0], [BOTH])

    shared, gain = search.with_one_plant(fit), 0.0
    if search.are_both_moved and (apart := search.with_two_plants(fit)).days:
        gain = _gain_of_two_plants(search, shared, apart)
    if not (fit := apart if gain > LIKELY_OTHER_PLANT else shared).days:
        return None
    draws = [fit, *search.fitter.near(fit.models).draws(fit, count - 1, np.random.default_rng(0))]
    days = []
    for number, (day, own, sharp) in enumerate(zip(search.days, *map(search.untempered, (fit, sharpest)), strict=True)):
        excitation, misfit, action_misfit = evidence_of(day.likelihood, own)
        # Whether a PID was running is for the fit that tried hardest to explain the action.
        action_misfit = min(action_misfit, evidence_of(day.likelihood, sharp)[2])
        models = [draw.models[number] for draw in draws]
        days.append(FittedLoop(models, excitation, misfit, action_misfit, own, day.likelihood))
    return _Loop(days, is_retuned, gain > SURELY_OTHER_PLANT, hides_tuning, search.is_averaged is False)


def _leaves_a_change_open(search: PairSearch, fit: PairFit, alike: PairFit) -> list[bool]:
    """For each day. A gap between the days' gains counts against the vaguer day, even if it proves no change."""
    found = search.fitter.near(fit.models).errors(fit)
    errors = np.array([[found.get(Term(name, (day,)), math.inf) for name in ("kp", "ki")] for day in BOTH])
    if fit.deviance < alike.deviance:  # or else the gap is only that of a fit which has yet to settle
        old, new = np.log(np.abs([model.tuning[:2] for model in fit.models]))
        vaguer = np.argmax(errors.min(axis=1))
        errors[vaguer] = np.hypot(errors[vaguer], new - old)
    return [bool(day.min() > HIDDEN_GAIN) for day in errors]


def _gain_of_two_plants(search: PairSearch, shared: PairFit, apart: PairFit) -> float:
    """In the deviance of the rows. The action's counts too, or a wrong tuning could make up for a changed gain."""
    if not shared.days:
        return math.inf
    if disagreement(*(model.plant for model in apart.models)) < LEAST_OTHER_PLANT:
        return 0.0
    shares = np.array([1, 1 / ACTION_DISCOUNT])
    return sum(
        2 * float(shares * day.likelihood.counts @ np.log(one.spreads / own.spreads)) / inflation_toward(one, own)
        for day, one, own in zip(search.days, search.untempered(shared), search.untempered(apart), strict=True)
    )


def _with_numbers(
    search: PairSearch, fit: PairFit, declared: BlockTuning | None, owners: list[tuple[int, ...]]
) -> PairFit:
    """With the declared gains held, on whichever of these sets of days they suit best, unless the logs refute them."""
    if declared is None:
        return fit
    likelihood, accepted = search.fitter.near(fit.models), []
    free = likelihood.score(fit.models, fit.terms)
    for days in owners:
        models = [with_gains(model, declared) if day in days else model for day, model in enumerate(fit.models)]
        terms = tuple(term for term in fit.terms if not (term.name in GAINS and term.days == days))
        held, model, own = likelihood.improve(models, terms), fit.models[days[0]], search.days[days[0]].likelihood
        found = model.tuning._replace(setpoint_weight=declared.setpoint_weight)
        is_near = agrees(found, declared, own.simulation.scan, own.pace(model)) and math.isfinite(held.deviance)
        if is_near or held.deviance < free.deviance + CLEAR_GAIN:
            accepted.append((not own.outside, held))
    # A day with a steady set point refutes little, so it comes last.
    return min(accepted, key=lambda pair: (pair[0], pair[1].deviance))[1] if accepted else fit
