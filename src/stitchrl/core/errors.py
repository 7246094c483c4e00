"""Errors that a user can mend, and the scalar checks that raise them."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from stitchrl.core.secrets import redact


class InputError(ValueError):
    """Bad input. The message names the cause and the mend."""


class InstallError(InputError):
    """A library fails as it is imported, which is no fault of the user's data."""


class ArgumentError(InputError):
    """One bad argument. The command line turns its name into the full config key."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(name, problem)
        self.name = name
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.name} {self.problem}"


def first_line(error: BaseException) -> str:
    """What another library's exception says, short enough to quote."""
    return redact((str(error).strip() or type(error).__name__).splitlines()[0])[:200]


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ArgumentError(name, f"must be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ArgumentError(name, f"must be {allowed}, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ArgumentError(name, f"must be above 0, not {value!r}")
    return float(value)


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # 1e6 on a command line
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        allowed = f"at least {low}" if high == math.inf else f"from {low} to {high:,.0f}"
        raise ArgumentError(name, f"must be a whole number, {allowed}, not {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ArgumentError(name, f"must be true or false, not {value!r}")
    return value


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(name, f"must be one of {', '.join(options)}, not {value!r}")
    return value


def nearest_hint(word: str, known: Collection[str]) -> str:
    """' Did you mean ...?' for a mistyped name, or nothing when no name is close."""
    folded = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
