"""The PID block that is installed in the plant: how often it runs, and how its three numbers are written."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from stitchrl.core.errors import ArgumentError, InputError, choice, number, positive
from stitchrl.data.cleaning.pace import given_period
from stitchrl.data.loops import Clock, Loops
from stitchrl.policies.base import checked_bounds
from stitchrl.policies.forms import FORMS, Form, Numbers

FREE = "free"  # a setting that may be tuned
SAME_NUMBER = 1e-6  # the share by which two numbers may differ after a conversion and back


@dataclass(frozen=True)
class Block:
    """The controller that a tuning will be typed into.

    form: `standard`, Kc·(1 + 1/(Ti·s) + Td·s); `parallel`, Kp + Ki/s + Kd·s; or `series`, Kc·(1 + 1/(Ti·s))·(1 + Td·s).
        Or a maker's: `siemens_compact`, `rockwell_pid`, `rockwell_pide`, `rockwell_dependent`, `deltav`,
        `deltav_series`, `band`, `arduino` or `klipper`.
    scan: its period, in seconds or as a duration such as "500ms". If the log's time has no unit, in that time.
    running: the three numbers that are in it now, in the form's units. A Ti of 0, None or inf means no integral.
    setpoint_weight: its b, from 0 to 1, or "free" if that may be tuned.
    filter_ratio: Td over the time constant of the derivative's filter, or "free".
    span: the measurement's span, for a form that works in percent. An advised step keeps within a tenth of it.
    action_span: the action's span, for such a form. By default it is the width of the bounds that are given.

    What is None is unknown, unless the form has a fixed set-point weight or a default filter.
    """

    form: str = "standard"
    scan: float | str | None = None
    running: Sequence[float | None] | None = None
    setpoint_weight: float | Literal["free"] | None = None
    filter_ratio: float | Literal["free"] | None = None
    span: float | None = None
    action_span: float | None = None

    def __post_init__(self) -> None:
        choice("form", self.form, FORMS)
        checks: dict[str, Callable[[Any], Any]] = {
            "scan": _checked_scan,
            "running": lambda numbers: self._checked_numbers("running", numbers),
            "setpoint_weight": _checked_setpoint_weight,
            "filter_ratio": _checked_filter_ratio,
            "span": lambda span: positive("span", span),
            "action_span": lambda span: positive("action_span", span),
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))
        if self.setpoint_weight == FREE and (weights := self._form.weights):
            offered = " or ".join(f"{weight:g}" for weight in weights)
            raise ArgumentError("setpoint_weight", f"cannot be {FREE} in the {self.form} form. Give {offered}")

    @classmethod
    def per_loop(cls, **keys: Any) -> "Block | list[Block]":
        """What the config group builds. A key with a list has a value for each loop, and any other serves them all."""
        lists = {key: value for key, value in keys.items() if is_per_loop(key, value)}
        if not lists:
            return cls(**keys)
        (first, count), *others = ((key, len(values)) for key, values in lists.items())
        for key, length in others:
            if length != count:
                raise ArgumentError(key, f"lists {length} loop(s), but {first} lists {count}. Give one for each loop")
        return [cls(**keys | {key: values[loop] for key, values in lists.items()}) for loop in range(count)]

    @property
    def _form(self) -> Form:
        return FORMS[self.form]

    @property
    def longest_derivative(self) -> float:
        """The most Td/Ti, of the standard form, that this form can express."""
        return self._form.longest_derivative

    def to_standard(self, numbers: Any) -> Numbers:
        """(Kc, Ti, Td) for three numbers of this form. Ti is inf if there is no integral."""
        gain, integral_time, derivative_time = self._form.to_standard(*self._checked_numbers("numbers", numbers))
        return gain / self._gain_scale(), integral_time, derivative_time

    def from_standard(self, gain: float, integral_time: float | None, derivative_time: float) -> Numbers:
        """This form's three numbers for Kc, Ti and Td, not rounded."""
        integral_time = float(integral_time or math.inf)
        if not self._holds(integral_time, derivative_time):
            raise InputError(
                f"the {self.form} form needs Td to be at most {self.longest_derivative:g} of Ti, "
                f"and here Td is {derivative_time:g} and Ti is {integral_time:g}"
            )
        return self._form.from_standard(float(gain) * self._gain_scale(), integral_time, float(derivative_time))

    def shown(self, gain: float, integral_time: float, derivative_time: float, exact: bool = False) -> Numbers | None:
        """Kc, Ti and Td as its faceplate would show them, which is rounded unless they are `exact` or `running`.

        The sign is that of `running`, since many blocks set their direction by a switch. None if it cannot hold them.
        """
        if not gain or not self._holds(integral_time, derivative_time):
            return None
        gain = math.copysign(gain, self.running[0] or 1.0) if self.running else gain
        numbers = self.from_standard(gain, integral_time, derivative_time)
        if exact or (self.running and np.allclose(numbers, np.array(self.running), SAME_NUMBER, 0)):
            first, second, third = (float(f"{number:.6g}") for number in numbers)  # without the conversion's noise
            return first, second, third
        return self._form.rounded(numbers)

    def _holds(self, integral_time: float, derivative_time: float) -> bool:
        return derivative_time / integral_time <= self.longest_derivative * (1 + SAME_NUMBER)

    def _gain_scale(self) -> float:
        """From the log's units to shares of the spans that the form uses."""
        form = self._form
        if form.uses_span and self.span is None:
            raise InputError(
                f"the {self.form} form works in percent of the measurement's span. Give block.span: the top of the "
                "block's range less its bottom"
            )
        if form.uses_action_span and self.action_span is None:
            raise InputError(
                f"the {self.form} form works in shares of the action's span. Give its full range, as in "
                "policy.bounds=[0,100], or block.action_span"
            )
        span, action_span = form.uses_span and self.span, form.uses_action_span and self.action_span
        return (span or 1.0) / (action_span or 1.0)

    def _completed(self, clock: Clock) -> "Block":
        """With its form's own settings where none were given. It fails if the form cannot be written for this log."""
        form, weight = self._form, self.setpoint_weight
        if form.needs_seconds and clock.unit != "s":
            raise InputError(
                f"the {self.form} form has its times in {'minutes' if form.units[2] == 'min' else 'seconds'}, but the "
                f"log's time has no unit. Give it time stamps or a heading such as time_s, or use block={form.base}"
            )
        self._gain_scale()
        if weight is None and form.weights and len(form.weights) == 1:
            (weight,) = form.weights
        return replace(self, setpoint_weight=weight, filter_ratio=self.filter_ratio or form.filter_ratio)

    def scan_in(self, clock: Clock) -> float | None:
        """The scan in the unit of a log's clock."""
        if self.scan is None:
            return None
        scan, has_unit = given_period(self.scan)
        if has_unit and clock.unit != "s":
            mend = "in rows, or name the log's time" if clock.unit == "samples" else f"in the numbers of {clock.unit!r}"
            raise InputError(f"block.scan is {self.scan}, but the log's time has no unit. Give a plain number, {mend}")
        return scan

    def _checked_numbers(self, name: str, numbers: Any) -> Numbers:
        form = self._form
        if not _is_list(numbers) or len(numbers) != 3:
            raise ArgumentError(name, f"must be three numbers, [{', '.join(form.labels)}], not {numbers!r}")
        gain, integral, derivative = numbers
        if not (gain := number(name, gain)):
            raise ArgumentError(name, f"needs a {form.labels[0]} other than 0")
        if gain < 0 and not form.is_signed:
            raise ArgumentError(name, f"has a {form.labels[0]} of {gain:g}. Give it no sign, as the block has a switch")
        is_endless = not form.has_gains and isinstance(integral, float | np.floating) and integral == math.inf
        integral = math.inf if is_endless else number(name, 0 if integral is None else integral)
        derivative = number(name, 0 if derivative is None else derivative)
        for label, value in zip(form.labels[1:], (integral, derivative), strict=True):
            if form.has_gains and value * gain < 0:
                raise ArgumentError(name, f"has a {label} of {value:g}. Give it the sign of {form.labels[0]}")
            if not form.has_gains and value < 0:
                raise ArgumentError(name, f"has a {label} of {value:g}. A time cannot be negative")
        return gain, integral, derivative


def with_action_spans(block: Any, bounds: Any, loops: Loops) -> Any:
    """Each block whose form needs the action's span gets that of the `bounds`. "auto" is only the logged range."""
    if block is None or bounds is None or isinstance(bounds, str):
        return block
    blocks = _one_each(block, loops)
    for loop, each in enumerate(blocks):
        if FORMS[each.form].uses_action_span and each.action_span is None:
            low, high = checked_bounds(bounds, loops.count)
            blocks[loop] = replace(each, action_span=float(high[loop] - low[loop]) or None)
    return blocks


def _one_each(block: Any, loops: Loops) -> list[Block]:
    blocks = [Block() if each is None else each for each in (block if _is_list(block) else [block] * loops.count)]
    if not all(isinstance(each, Block) for each in blocks):
        raise InputError(f"block must be a stitchrl.Block, or a list with one for each loop, not {block!r}")
    if len(blocks) != loops.count:
        raise InputError(
            f"block describes {len(blocks)} loop(s), but the log has {loops.count}. Give one for all, or one for each"
        )
    return blocks


def blocks_for(block: Block | Sequence[Block | None] | None, loops: Loops) -> tuple[Block, ...]:
    """One block for each of a log's loops, from none, one for all, or a list of one each."""
    blocks = tuple(each._completed(loops.clock) for each in _one_each(block, loops))
    if len({each.scan_in(loops.clock) for each in blocks}) > 1:
        scans = ", ".join("none" if each.scan is None else str(each.scan) for each in blocks)
        raise InputError(f"loops that are tuned together must share one scan, not {scans}. Tune them one at a time")
    return blocks


def block_needs_a_loop() -> InputError:
    return InputError("block describes a loop's PID, and this log has no set point. Give dataset.setpoint, or drop it")


def _is_list(value: Any) -> bool:
    is_sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return is_sized and not isinstance(value, str | bytes | Mapping | set)


def is_per_loop(key: str, value: Any) -> bool:
    if not _is_list(value) or not len(value):
        return False
    return key != "running" or any(map(_is_list, value))


def _checked_scan(scan: Any) -> float | str:
    problem = ArgumentError("scan", f"must be a number above 0, or a duration such as 1s or 500ms, not {scan!r}")
    # pandas would read "1,5s" as 15 seconds.
    if isinstance(scan, str) and not re.fullmatch(r"[0-9]*\.?[0-9]+( ?[A-Za-z]+)?", scan):
        raise problem
    try:
        period, has_unit = given_period(scan)
    except ArgumentError:
        raise problem from None
    return scan if has_unit else period


def _checked_setpoint_weight(weight: Any) -> float | str:
    if not isinstance(weight, str):
        return number("setpoint_weight", weight, 0, 1)
    if weight != FREE:
        raise ArgumentError("setpoint_weight", f"must be a number from 0 to 1, or {FREE}, not {weight!r}")
    return weight


def _checked_filter_ratio(ratio: Any) -> float | str:
    if not isinstance(ratio, str):
        return positive("filter_ratio", ratio)
    if ratio != FREE:
        raise ArgumentError("filter_ratio", f"must be a number above 0, or {FREE}, not {ratio!r}")
    return ratio
