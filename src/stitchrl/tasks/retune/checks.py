"""What speaks for and against a loop's log, and a controller that is replayed on it."""

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import duration, rounded
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.prediction_error import LEAST_DAMPING
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.estimators.response.scenarios import WORSE_MISFIT
from stitchrl.estimators.response.stability import unmodelled_kind
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.comparison import Comparison
from stitchrl.tasks.verdict import Check, doubt, fault, merit

# The response to outside moves, in standard deviations of the noise. Its inverse is about the gain's relative error.
LEAST_EXCITATION, CLEAR_EXCITATION = 4.0, 5.0
AMPLE_EXCITATION = 12.0  # from which a tuning that saves nothing says more of the plant than of the log
CYCLING_EXCITATION = 10.0  # the least in a loop that cycles, which a fit can match with quite the wrong plant
DOUBTFUL_MISFIT, HOPELESS_MISFIT = 0.25, 0.6  # of that response, which no structure explains
CLEAR_STICTION = 30.0  # of the BIC, by which a sticking valve must win to be more than a suspicion
STICTION_A_ROW = 0.06  # of the same, which sound valves did not reach on slow or averaged rows
WIDE_BAND = 0.3  # of the action's range. The bands that such rows lent to sound valves stayed under a tenth
OUTER_LOOP_TURNS = 0.1  # of the rows; an operator or a programme turns the set point round far less often
CLEAR_CYCLE = 0.5  # the error's correlation with itself one period later, and minus that at half a period
LEAST_SAVING = 0.05  # of the cost; less is not worth touching a running loop for
MORE_ERROR, MORE_USUAL_ERROR = 1.25, 2.0  # factors on the RMS and the median error that an operator would notice
SHARP_RESONANCE = 1.02  # times the least damping that a fit may have
LONG_DERIVATIVE = 8.0  # times the plant's response time. Tuning rules give about half of it, or one
FURTHEST_LEAP = 20.0  # a factor on the controller's gain. Very sluggish loops were rightly made ten times as firm
RUNAWAY = 10.0  # times the logged cost


def is_sticking(estimator: Counterfactual, loop: int) -> bool:
    """Without steps to go by, only a clear win counts. Where the rows are not what the block saw, a smooth valve never
    fits quite right either, so the win must grow with their number, unless the band is too wide to come from that.
    """
    evidence, valve = estimator.scenario.evidence[loop], estimator.identified.best.valves[loop]
    if is_band_a_patch(estimator, loop):
        return False
    needed = CLEAR_STICTION if is_unknown(estimator, loop) else 0.0
    is_scanned = estimator.running.is_exact[loop] and estimator.scenario.scan >= 1
    if not is_scanned and valve.band + valve.trail < WIDE_BAND * 2 * valve.reach:
        needed = max(CLEAR_STICTION, STICTION_A_ROW * evidence.rows)
    return evidence.stiction_gain > needed


def is_band_a_patch(estimator: Counterfactual, loop: int) -> bool:
    """Whether the direct fit is wrong anyway, so that any band in its valve only patches it."""
    evidence, misfit = estimator.scenario.evidence[loop], estimator.identified.evidence[loop].misfit
    if estimator.is_rehearsed:
        return misfit > DOUBTFUL_MISFIT
    # The closed-loop fit, whose valve is smooth, explains the steps far better.
    return evidence.excitation >= AMPLE_EXCITATION and misfit > evidence.misfit + WORSE_MISFIT


def is_unknown(estimator: Counterfactual, loop: int) -> bool:
    """Whether the log fails to show this loop's response."""
    evidence = estimator.scenario.evidence[loop]
    is_weak = evidence.excitation < _least_excitation(estimator, loop)
    return is_weak or evidence.misfit > HOPELESS_MISFIT or _is_contradicted(estimator, loop)


def _is_contradicted(estimator: Counterfactual, loop: int) -> bool:
    """Whether the tuning that plainly ran, and kept the loop from cycling, could not have held the fitted response."""
    running = estimator.running
    if estimator.scenario.is_closed_loop or not (running.is_faithful & running.is_recognised).all():
        return False
    return not (estimator.scenario.holds_best or cycle_period(estimator.log.errors[estimator.is_replayed, loop]))


def _least_excitation(estimator: Counterfactual, loop: int) -> float:
    excitation, errors = estimator.scenario.evidence[loop].excitation, estimator.log.errors[estimator.is_replayed, loop]
    is_cycling = excitation < CYCLING_EXCITATION and cycle_period(errors)
    return CYCLING_EXCITATION if is_cycling else LEAST_EXCITATION


def check_loop(estimator: Counterfactual, schema: Schema, loop: int) -> list[Check]:
    checks = [_check_response(estimator, schema, loop)]
    log, state = estimator.log, schema.state[loop]
    if is_led_from_outside(estimator, loop):
        checks.append(
            merit(
                f"The set point of {state} moves all the time, as from an outer loop, and that tests the plant. "
                "The replay keeps it as logged."
            )
        )
    if is_unknown(estimator, loop) and (period := cycle_period(log.errors[estimator.is_replayed, loop])):
        every = duration(period * log.clock.period, log.clock.unit)
        checks.append(
            doubt(
                f"{state} cycles steadily, every {every}. The cause can be the tuning, a sticking valve or something "
                "upstream. Put the loop in manual for a few cycles: if they go on, it is upstream."
            )
        )
    return checks


def is_led_from_outside(estimator: Counterfactual, loop: int) -> bool:
    """Whether the set point wanders, as one does that comes from an outer loop, a ratio or the weather."""
    log = estimator.log
    moves = log.changes(log.setpoints[:, loop]) * ~estimator.running.is_manual[:, loop]
    return bool(np.count_nonzero(np.diff(np.sign(moves[moves != 0]))) > OUTER_LOOP_TURNS * len(log))


def _check_response(estimator: Counterfactual, schema: Schema, loop: int) -> Check:
    evidence, log = estimator.scenario.evidence[loop], estimator.log
    subject = f"how {schema.state[loop]} responds to {schema.action[loop]}"
    if not np.ptp(log.actions[:, loop]):
        return fault(f"The action never varies, so the log cannot show {subject}.")
    if (
        not np.ptp(log.setpoints[:, loop])
        and not estimator.running.test_moves[:, loop].any()
        and is_unknown(estimator, loop)
    ):
        return fault(f"The set point never moves, so the log cannot show {subject}: the action only answers the noise.")
    if evidence.excitation < _least_excitation(estimator, loop):
        return fault(f"The log's steps are too few or too small beside its noise to show {subject}.")
    if _is_contradicted(estimator, loop):
        return fault(f"The log does not show {subject}: the running tuning could not have held the plant that fits it.")
    if evidence.misfit > DOUBTFUL_MISFIT:
        grade = fault if evidence.misfit > HOPELESS_MISFIT else doubt
        return grade(
            f"The response that was found misses {evidence.misfit:.0%} of {subject}. The plant may be changing."
        )
    if evidence.excitation < CLEAR_EXCITATION:
        return doubt(f"The log's steps show {subject} only roughly.")
    return merit(f"The log's steps show clearly {subject}.")


def check_plant_kind(estimator: Counterfactual, schema: Schema, loop: int) -> list[Check]:
    """Whether the plant is of a kind that can be modelled."""
    scenario, state = estimator.scenario, schema.state[loop]
    is_held_by_pid = scenario.is_recognised[loop] and not estimator.running.tests[loop]
    gain = float(scenario.running.kp[loop]) if is_held_by_pid else 0.0
    if kind := unmodelled_kind(estimator.replayed, loop, gain, estimator.identified.best.own(loop)):
        return [
            fault(
                f"{state} seems to be a plant that {kind.value}. stitchrl cannot model that, and a lower gain or less "
                "derivative could fail to hold it. Tune it from its physics."
            )
        ]
    path = scenario.best.own(loop)
    if gain and path.is_integrating and scenario.running.kd[loop] / gain > LONG_DERIVATIVE * path.response_time:
        return [
            doubt(
                f"The running tuning has far more derivative than a level needs, so {state} may integrate twice, as a "
                "position does under a force. If so, keep the derivative: less could fail to hold it."
            )
        ]
    slow = path.rates[0]
    if slow.real < SHARP_RESONANCE * LEAST_DAMPING * abs(slow) and not is_unknown(estimator, loop):
        return [
            doubt(
                f"{state} has a sharper resonance than stitchrl can model, so the margins may be less than they seem."
            )
        ]
    return []


def cycle_period(errors: Array) -> int:
    """In rows, or 0 if the error does not cycle."""
    errors = errors - errors.mean()
    correlation = np.fft.irfft(abs(np.fft.rfft(errors, 2 * len(errors))) ** 2)[: len(errors) // 3]
    troughs = np.flatnonzero(correlation < -CLEAR_CYCLE * correlation[0])
    if not len(troughs):
        return 0
    period = int(troughs[0] + np.argmax(correlation[troughs[0] : 4 * troughs[0] + 1]))
    return period if correlation[period] > CLEAR_CYCLE * correlation[0] else 0


def check_saving(comparison: Comparison, interval: tuple[float, float] | None = None) -> Check:
    saving, (low, high) = comparison.improvement, interval or comparison.improvement_interval
    if comparison.cost > RUNAWAY * comparison.logged_cost > 0:
        ratio = rounded(comparison.cost / comparison.logged_cost)
        return fault(f"It runs away on the replayed log, at {ratio} times the logged cost.")
    if not saving >= LEAST_SAVING:
        side = "less" if saving >= 0 else "more"
        return fault(
            f"On the replayed log it costs {abs(saving):.0%} {side} than the logged control: not worth a change."
        )
    found = f"On the replayed log it saves {saving:.0%} of the cost (95% interval {low:.0%} to {high:.0%})"
    if low <= 0:
        return doubt(f"{found}, so it may be no better than the logged control.")
    if comparison.costs.mean(axis=1).max() >= comparison.logged_cost:
        return doubt(f"{found}, but under one plausible response or more it is no better than the logged control.")
    return merit(f"{found}, and it saves under every plausible response.")


def check_error(rms: float, median: float) -> list[Check]:
    """The factors by which the error's RMS and its median size grow. A saving on travel can hide them."""
    if rms <= MORE_ERROR and (median <= MORE_USUAL_ERROR or rms < 1 / MORE_ERROR):
        return []
    which, factor = ("RMS", rms) if rms > MORE_ERROR else ("usual", median)
    return [
        (fault if rms > MORE_ERROR**4 else doubt)(
            f"It saves on travel, but the {which} error grows to {rounded(factor, 2)} times the running tuning's. "
            "Lower recipe.move_penalty to weigh the error more."
        )
    ]


def check_leap(scenario: Scenario, gains: Gains, is_tested: Array) -> list[Check]:
    """A running loop shows its plant near its own pace, and a fit can be quite wrong far from there."""
    paces = np.array([scenario.best.own(loop).response_time for loop in range(len(gains.kp))])
    new, old = (abs(own.kp) + abs(own.ki) * paces + 1e-300 for own in (gains, scenario.running))
    factors = np.where(is_tested | ~scenario.is_recognised, 1.0, new / old)
    factor = factors[np.argmax(abs(np.log(factors)))]
    if 1 / FURTHEST_LEAP <= factor <= FURTHEST_LEAP:
        return []
    return [
        doubt(
            f"It acts about {rounded(max(factor, 1 / factor), 2)} times as {'firmly' if factor > 1 else 'gently'} as "
            "the running tuning, and the log cannot show the plant so far from how it was run. Change the gain by a "
            "factor of five at most, and fit a new log."
        )
    ]


def check_overshoot(expected: float, worst: float, most: float, is_met: bool) -> Check:
    found = f"It overshoots a set-point step by {expected:.1%}, and at most {worst:.1%} under any plausible response"
    return merit(f"{found}.") if is_met else doubt(f"{found}. That is over the limit of {100 * most:g}%.")


def check_sensitivity(peaks: Array, most: float) -> Check:
    """`peaks` is a PID's Ms under each plausible response, the best first."""
    if np.isinf(peaks).any():
        grade = fault if np.isinf(peaks[0]) else doubt
        return grade(f"It is unstable under {np.isinf(peaks).sum()} of the {len(peaks)} plausible responses.")
    found = f"Its peak sensitivity Ms is {peaks[0]:.2f}, and at most {peaks.max():.2f} under any plausible response"
    if peaks.max() > most:
        return doubt(f"{found}. That is over the limit of {most:g}, so a small change in the plant could make it ring.")
    return merit(f"{found}.")
