"""What two days show of the plant: whether it has changed, and if not, the responses that both allow."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import duration, rounded
from stitchrl.data.loops import Clock
from stitchrl.estimators.response.closed_loop.fitting import CROSSOVER
from stitchrl.estimators.response.model import Path, Response
from stitchrl.estimators.response.scenario import Scenario

LEAST_CHANGE = math.log(1.3)  # of the response. A curved valve or another structure of fit can account for less
STANDARD_ERRORS = 2.0  # over the plausible responses, which are drawn wider than the fit's own errors
STANDS_OUT = 3.0  # the same, for a second figure to be named
NAMED_CHANGE = math.log(1.2)  # of one of the plant's figures, from which it is named
FREQUENCIES = np.array([0.2, 0.5, 1.2])  # radians in the response time, from a gentle tuning's crossover to ringing
LEAST_SPREAD = 0.01  # of ln G; no fit is surer than that
FINE_STEPS = 100  # in the plant's response time, which makes a recursion as good as continuous
LAG_DOMINANT = 8.0  # times the response time. A log shows only the slope of such a plant, and not its gain or lag


def are_apart(before: Scenario, after: Scenario, loop: int) -> bool:
    """Whether the two days' plausible responses cannot be of one plant.

    Fits trade a lag against a gain or a dead time, so the test is on ln G(jω), where a firm tuning would cross over.
    """
    old, new = ([response.own(loop) for response in scenario.plausible] for scenario in (before, after))
    one, other = _marks(old, new, np.array([CROSSOVER]))
    gaps, errors = abs(np.median(one, axis=0) - np.median(other, axis=0)), np.hypot(one.std(axis=0), other.std(axis=0))
    return bool((gaps > np.maximum(LEAST_CHANGE, STANDARD_ERRORS * errors)).any())


def plant_change(before: Scenario, after: Scenario, loop: int, clock: Clock) -> str:
    """What has changed, in words. It is empty if no figure has moved enough to name."""
    old, new = ([response.own(loop) for response in scenario.plausible] for scenario in (before, after))
    return ", and ".join(_changed_figures(old, new, clock))


def on_one_plant(before: Scenario, after: Scenario, are_equally_clear: bool) -> tuple[Scenario, Scenario]:
    """For days that were fitted apart: with only the responses that both bear out, and that both tunings could hold."""
    if are_equally_clear:
        shared = _shared_responses(before, after)
        before, after = replace(before, plausible=shared), replace(after, plausible=shared)
    tunings = [own.running for own in (before, after) if own.is_recognised.all()]
    return before.held_by(tunings), after.held_by(tunings)


def _shared_responses(before: Scenario, after: Scenario) -> list[Response]:
    """The half of both days' plausible responses that the other day bears out best, with the best of them first.

    Each day's are a sample of its own likelihood, so the joint one weighs them by the other day's. That is taken to be
    normal in ln G(jω). A day that shows the plant only roughly then gives way to one that shows it well.
    """
    distances = np.zeros(len(before.plausible) + len(after.plausible))
    for loop in range(len(before.loops)):
        old, new = ([response.own(loop) for response in scenario.plausible] for scenario in (before, after))
        one, other = _marks(old, new, FREQUENCIES)
        distances += np.r_[_distances(one, other), _distances(other, one)]
    responses = before.plausible + after.plausible
    return [responses[number] for number in np.argsort(distances, kind="stable")[: len(before.plausible)]]


def _marks(old: list[Path], new: list[Path], frequencies: Array) -> tuple[Array, Array]:
    """For each day, (paths, 2·frequencies): the real and imaginary parts of ln G(jω), against the first path's."""
    step = math.sqrt(old[0].response_time * new[0].response_time) / FINE_STEPS
    answers = np.array([path.stepped(step).frequency_response(frequencies / FINE_STEPS) for path in old + new])
    logs = np.log(answers / answers[0])
    marks = np.hstack([logs.real, logs.imag])
    return marks[: len(old)], marks[len(old) :]


def _distances(marks: Array, cloud: Array) -> Array:
    return (((marks - np.median(cloud, axis=0)) / np.hypot(cloud.std(axis=0), LEAST_SPREAD)) ** 2).sum(axis=1)


def _changed_figures(old: list[Path], new: list[Path], clock: Clock) -> list[str]:
    def time(rows: float) -> str:
        return duration(rows * clock.period, clock.unit)

    figures: list[tuple[str, Callable[[Path], float], Callable[[float], str]]]
    if any(path.lag > LAG_DOMINANT * path.response_time for path in (old[0], new[0])):
        figures = [("gain over its lag", lambda path: path.slope / clock.period, rounded)]
    else:  # a plausible rival may be integrating, and then has neither figure
        old, new = ([path for path in paths if not path.is_integrating] for paths in (old, new))
        figures = [("gain", lambda path: path.gain, rounded), ("lag", lambda path: path.lag, time)]
    # A log cannot tell a short second lag from dead time.
    figures.append(("dead time", lambda path: max(path.response_time - 1, 0.0), time))
    found = []
    for name, figure, written in figures:
        was, now = (np.array([figure(path) for path in paths]) for paths in (old, new))
        floor = 1.0 if written is time else 1e-300  # a time is known to a row at best
        one, other = (np.log(abs(values) + floor) for values in (was, now))
        gap = abs(np.median(one) - np.median(other)) if was[0] * now[0] >= 0 else math.inf
        if gap > NAMED_CHANGE:
            words = f"its {name} went from {written(float(np.median(was)))} to {written(float(np.median(now)))}"
            found.append((gap / math.hypot(one.std(), other.std(), LEAST_SPREAD), words))
    # Loads can make a fit's gain and lag drift together, so only a figure that stands out is named beside the surest.
    least = min(max((sureness for sureness, _ in found), default=0.0), STANDS_OUT)
    return [words for sureness, words in found if sureness >= least]
