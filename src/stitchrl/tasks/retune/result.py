"""What the recipe found, in the log's units and time.

A field's name is its key in result.json, so a name must never change. To add a figure, add a field with a default,
which is what a stored result that lacks the key then reads as.
"""

import math
from dataclasses import asdict, dataclass, field, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from stitchrl.tasks.diagnosis.result import Advice, Diagnosis

SETTLING_BAND = 0.05  # of the step. A settling time is that after which the error stays within it


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The standard form Kc·(1 + 1/(Ti·s) + Td·s), and the parallel form Kp + Ki/s + Kd·s."""

    Kc: float
    Ti: float
    Td: float
    Kp: float
    Ki: float
    Kd: float
    setpoint_weight: float
    filter_time: float
    derivative_weight: float
    feedforward: dict[str, float]  # by disturbance


@dataclass(frozen=True, kw_only=True)
class MarginFigures:
    peak_sensitivity: float  # not finite where the loop is unstable
    gain_margin: float
    phase_margin: float  # in degrees


@dataclass(frozen=True, kw_only=True)
class Performance:
    """One loop under one tuning."""

    tuning: Tuning | None  # None where no PID explains the logged actions
    margins: MarginFigures | None  # None also where the response is not known
    rms_error: float
    travel: float  # the sum of the action's moves, at the block's scan
    numbers: tuple[float, float, float] | None = None  # the tuning in the block's own form, if it has one there
    # These are as in `Transient`. They are None also where there are no margins, or the loop is unstable.
    overshoot: float | None = None
    settling_time: float | None = None
    load_peak: float | None = None


@dataclass(frozen=True, kw_only=True)
class LoggedPerformance(Performance):
    explained: float  # the share of the action's moves that the tuning explains


@dataclass(frozen=True, kw_only=True)
class Resonance:
    period: float
    damping: float


@dataclass(frozen=True, kw_only=True)
class ResponseFigures:
    gain: float | None
    slope: float | None  # an integrator has this in place of a gain
    lags: list[float]
    resonance: Resonance | None  # in place of the lags
    dead_time: float
    lead: float  # negative for an inverse response
    valve_slopes: tuple[float, float] | None  # a curved valve's least and greatest
    stiction: float | None  # how far the action must turn back before the valve follows


@dataclass(frozen=True, kw_only=True)
class LoopFigures:
    state: str
    setpoint: str | float
    action: str
    units: dict[str, str] = field(default_factory=dict)  # by column
    old: LoggedPerformance
    new: Performance
    response: ResponseFigures | None  # None where the log does not show it
    manual_share: float
    saturated_share: float
    excitation: float  # these two are as in `ResponseEvidence`
    misfit: float
    form: str = "standard"  # of the block
    span: float | None = None  # of the measurement and of the action, where the block has them
    action_span: float | None = None
    stretches: dict[str, float] = field(default_factory=dict)  # the share of the rows, by `Activity.key`
    diagnosis: Diagnosis | None = None
    advice: Advice | None = None  # None where a given tuning was only scored


@dataclass(frozen=True, kw_only=True)
class StepTest:
    """A test on the plant that would show a loop's response."""

    loop: int
    column: str  # what to step
    size: float
    hold: float  # the time at each level
    steps: int


@dataclass(frozen=True, kw_only=True)
class AlternativeFigures:
    verdict: str
    objections: list[str]  # beyond those to the best tuning
    improvement: float
    loops: list[Performance]


@dataclass(frozen=True, kw_only=True)
class Retuning:
    cost_interval: tuple[float, float]
    logged_cost: float
    move_penalty: float
    period: float  # of a row
    time_unit: str
    loops: list[LoopFigures]
    is_clone: bool  # whether the running tuning is kept
    tests: list[StepTest]
    scan: float | None = None  # of the block; None where it was not given
    alternatives: dict[str, AlternativeFigures] | None = None  # by name; None where none were sought
    period_doubt: str | None = None  # why the period or its unit is a guess

    @property
    def is_well_tuned(self) -> bool:
        return all(loop.advice and loop.advice.is_well_tuned for loop in self.loops)

    def to_json(self) -> dict[str, Any]:
        """Its keys of result.json. What is None at this level is left out."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_json(cls, result: dict[str, Any]) -> "Retuning":
        return _read(cls, result)


def _read(kind: Any, value: Any) -> Any:
    """A stored value as the type `kind`. JSON has null for a float that is not finite, which comes back as NaN."""
    origin, arguments = get_origin(kind), get_args(kind)
    if value is None:
        return math.nan if kind is float else None
    if origin is UnionType:
        return _read(next(option for option in arguments if option is not NoneType), value)
    if origin is list:
        return [_read(arguments[0], item) for item in value]
    if origin is tuple:
        return tuple(map(_read, arguments, value))
    if origin is dict:
        return {key: _read(arguments[1], item) for key, item in value.items()}
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{name: _read(own, value[name]) for name, own in get_type_hints(kind).items() if name in value})
    return value
