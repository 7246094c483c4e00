"""A `Tryout` as the JSON that the page's scripts read. Limits and constants come from where the verdict has them."""

import math
from typing import Any

import numpy as np

from stitchrl.core.files import json_text, plain
from stitchrl.estimators.response.margins import Spectrum
from stitchrl.estimators.response.model import SENSOR_POLE, Path, Quirks, Response, Valve
from stitchrl.estimators.response.replay import PARTS
from stitchrl.policies.forms import DIGITS, FEWEST_DIGITS, FORMS, NO_FILTER, SERIES_DERIVATIVE
from stitchrl.policies.pid import Gains
from stitchrl.policies.storage import policy_document
from stitchrl.reports.charts import CHOSEN, OLD, TARGET
from stitchrl.reports.loop_figures import with_unit
from stitchrl.reports.packing import MOST_BITS, USUAL_BITS, packed
from stitchrl.reports.trend import TIME_UNITS, points_of, rows_a_point
from stitchrl.tasks.outcome import Judgement
from stitchrl.tasks.retune import checks, comparison, evidence, transients
from stitchrl.tasks.retune.baseline import LEAST_MEDIAN
from stitchrl.tasks.retune.evidence import LoopTraces
from stitchrl.tasks.retune.result import SETTLING_BAND, Retuning
from stitchrl.tasks.retune.tryout import Tryout

NOISE_BITS = 14
MOST_DIGITS = 6
PLACES = {"gentler": -1, "running": 0, "new": 0, "firmer": 1}  # on the slider
LAG_DOMINANT = 8.0  # times the response time; from here a lower gain needs a longer Ti, or the loop swings slowly


def tryout_data(traces: LoopTraces, retuning: Retuning, judgement: Judgement, units: dict[str, str]) -> Any:
    """What is not finite becomes null."""
    tryout, loop = traces.tryout, retuning.loops[0]
    assert tryout is not None
    scenario, replay, path = tryout.scenario, tryout.replay, tryout.scenario.best.own(0)
    step, own = 1 / replay.steps, judgement.verdict
    judged: dict[str, dict[str, Any]] = {
        name: {"verdict": other.verdict, "objections": tryout.offered[name][1].origin.objections}
        for name, other in (retuning.alternatives or {}).items()
    }
    judged["new"] = {"verdict": own.word, "objections": own.objections}
    if tryout.share == 1:  # the verdict's interval also spans what is not known of the block
        judged["new"]["interval"] = judgement.improvement_interval
    offered = [
        {
            "name": name,
            "place": PLACES[name],
            "gains": _gains(gains),
            **judged.get(name, {}),
            "file": json_text(policy_document(policy)),
        }
        for name, (gains, policy) in tryout.offered.items()
    ]
    return plain(
        {
            "names": {"state": loop.state, "action": loop.action, "disturbances": tryout.blank.schema.disturbance},
            "labels": {"state": with_unit(loop.state, units), "action": with_unit(loop.action, units)},
            "colours": {"chosen": CHOSEN, "running": OLD, "target": TARGET},
            "time": {"row": replay.log.clock.period, "unit": retuning.time_unit, "units": TIME_UNITS},
            "scan": scenario.scan,
            "log": _log(tryout),
            "plants": [_plant(response, step, scenario.scan) for response in scenario.plausible],
            "spectrum": _spectrum(tryout.spectrum, scenario.guarded, scenario.scan),
            "steps": _steps(
                scenario.plausible if tryout.recipe.max_overshoot is not None else [scenario.best], scenario.scan
            ),
            "trend": _trend(tryout, traces),
            "running": _running(tryout),
            "offered": sorted(offered, key=lambda one: one["place"]),
            "isLagDominant": path.lag > LAG_DOMINANT * path.response_time,
            "blank": policy_document(tryout.blank),
            "block": _block(tryout, retuning.time_unit),
            "limits": _limits(tryout),
            "objections": tryout.objections,
        }
    )


def _gains(gains: Gains) -> dict[str, Any]:
    return gains.at(0)._asdict()


def _log(tryout: Tryout) -> dict[str, Any]:
    replay, responses = tryout.replay, tryout.scenario.plausible
    log, scans = replay.log, replay.scans
    # At a valve's band or a block's gap, the least rounding can decide whether something moves.
    is_touchy = any(response.valves[0].band or response.quirks_of(0).gap for response in responses)
    bits = MOST_BITS if is_touchy else USUAL_BITS
    series = {
        "measured": packed(scans.measured, bits),
        "setpoints": packed(scans.setpoints, bits),
        "actions": packed(scans.actions, bits),
        "noise": packed(scans.noise, bits if is_touchy else NOISE_BITS),
        "isLogged": packed(log.is_logged),
        "isAutomatic": packed(tryout.scenario.is_automatic),
    }
    return {
        "series": series,
        "disturbances": [packed(column, bits) for column in replay.spread(log.disturbances).T],
        "edges": log.edges,
        "steps": replay.steps,
        "parts": PARTS,
        "movePenalty": replay.move_penalty,
        "hasUsualCost": log.cost is None,
        "low": tryout.limits[0],
        "high": tryout.limits[1],
    }


def _recursion(path: Path) -> dict[str, Any]:
    return dict(zip(("poles", "taps", "delay"), path.sampled(), strict=True))


def _plant(response: Response, step: float, scan: float) -> dict[str, Any]:
    return _recursion(response.own(0).stepped(step, scan)) | {
        "valve": response.valves[0]._asdict(),
        "quirks": response.quirks_of(0).stepped(step),
        "hiddenNoise": response.hidden_noise,
    }


def _spectrum(spectrum: Spectrum, responses: list[Response], scan: float) -> dict[str, Any]:
    plants = []
    for response, blurred_from in zip(responses, spectrum.blurred_from.tolist(), strict=True):
        path, valve = response.own(0).stepped(spectrum.step, scan), response.valves[0]
        path = path._replace(lag=min(path.lag, 1 / spectrum.leak))
        poles = np.exp(-np.array([rate for rate in path.rates if rate != math.inf], complex))
        own = {
            "poles": np.column_stack([poles.real, poles.imag]),
            "sensorPole": response.quirks_of(0).stepped(spectrum.step)[SENSOR_POLE],
            "slopes": valve.slopes()[::-1] if valve.is_curved else [1.0],
            "blurredFrom": blurred_from,
        }
        plants.append(_recursion(path) | own)
    grid = {"frequencies": spectrum.frequencies, "leak": spectrum.leak}
    return grid | {"step": spectrum.step, "scan": scan, "plants": plants}


def _steps(responses: list[Response], scan: float) -> dict[str, Any]:
    step = evidence.drawn_step(responses[0], scan)
    straight = (
        Response([Valve(0.0, 1.0)], one.paths, (Quirks(one.quirks_of(0).measurement_filter),)) for one in responses
    )
    return {
        "plants": [_plant(response, step, scan) for response in straight],
        "step": step,
        "lengths": transients.LENGTHS,
        "runaway": transients.RUNAWAY,
        "endedShare": transients.ENDED,
        "shortest": evidence.SHORTEST_STEP,
        "limit": transients.NO_LIMIT,
        "settledShare": SETTLING_BAND,
        "flatShare": evidence.SETTLED,
        "mostSlower": evidence.MOST_SLOWER,
        "afterSettling": evidence.AFTER_SETTLING,
    }


def _trend(tryout: Tryout, traces: LoopTraces) -> dict[str, Any] | None:
    if tryout.rows is None:
        return None
    scenario = tryout.scenario
    kept = [(0.0, 1, 0.0)] * 2
    if scenario.is_simulated:
        kept = scenario.models[0].historian.settings(tryout.replay.steps, scenario.scan)
    return {
        "points": packed(points_of(traces.log, tryout.rows)),
        "isThinned": rows_a_point(traces.log) > 1,
        "kept": [dict(zip(("early", "window", "pole"), tag, strict=True)) for tag in kept],
    }


def _running(tryout: Tryout) -> dict[str, Any]:
    running, unit = tryout.running, tryout.running.unit_costs
    return {
        "gains": running.gains and _gains(running.gains),
        "rmsError": running.rms_error,
        "travel": running.travel,
        "scales": unit.costs[:, 0],
        "costs": unit.logged,
        "growth": running.unit_growth,
        "isRehearsed": unit.is_rehearsed,
    }


def _block(tryout: Tryout, time_unit: str) -> dict[str, Any]:
    block, gain = tryout.block, next(iter(tryout.offered.values()))[0].kp.item()
    return {
        "form": block.form,
        "forms": {
            name: form._asdict() | {"headings": form.headings(time_unit)}
            for name, form in FORMS.items()
            if time_unit == "s" or not form.needs_seconds
        },
        "span": block.span,
        "actionSpan": tryout.action_span,
        "sign": math.copysign(1, gain),
        "shownSign": math.copysign(1, (block.running and block.running[0]) or gain),
        "runningDigits": max(_digits_of(number or 0) for number in block.running or (0,)),
        "filterRatio": tryout.filter_ratio,
        "derivativeWeight": tryout.derivative_weight,
        "rules": {"digits": DIGITS, "fewestDigits": FEWEST_DIGITS, "noFilter": NO_FILTER, "series": SERIES_DERIVATIVE},
    }


def _limits(tryout: Tryout) -> dict[str, Any]:
    scenario = tryout.scenario
    return {
        "sensitivity": tryout.recipe.max_sensitivity,
        "overshoot": tryout.recipe.max_overshoot,
        "unseenOvershoot": transients.UNSEEN_OVERSHOOT,
        "runaway": checks.RUNAWAY,
        "leastSaving": checks.LEAST_SAVING,
        "moreError": checks.MORE_ERROR,
        "moreUsualError": checks.MORE_USUAL_ERROR,
        "leastMedian": LEAST_MEDIAN,
        "leap": checks.FURTHEST_LEAP if tryout.checks_leap else None,
        "pace": scenario.best.own(0).response_time,
        "showsNoise": tryout.shows_noise,
        "modelError": comparison.LEAST_MODEL_ERROR + comparison.MISFIT_ERROR * scenario.evidence[0].misfit,
        "roughness": tryout.roughness,
        "otherMix": comparison.OTHER_MIX,
        "otherDuty": comparison.OTHER_DUTY,
        "partErrors": comparison.PART_ERRORS,
        "leastReach": tryout.running.unit_costs.least_reach,
    }


def _digits_of(number: float) -> int:
    """As many as the user typed. More would show the fit's tiny adjustment as if it were in their block."""
    return next(
        (digits for digits in range(DIGITS, MOST_DIGITS) if float(f"{number:.{digits}g}") == number), MOST_DIGITS
    )
