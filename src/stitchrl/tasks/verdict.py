"""Whether to trust a controller. A recipe makes checks, and `verdict_of` turns them into a word."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Grade(IntEnum):
    FAULT = 0
    DOUBT = 1
    MERIT = 2


WORDS = {Grade.FAULT: "unsupported", Grade.DOUBT: "doubtful", Grade.MERIT: "supported"}


class Check(NamedTuple):
    grade: Grade
    reason: str  # in plain words, with the mend if there is one


def fault(reason: str) -> Check:
    return Check(Grade.FAULT, reason)


def doubt(reason: str) -> Check:
    return Check(Grade.DOUBT, reason)


def merit(reason: str) -> Check:
    return Check(Grade.MERIT, reason)


class Verdict(NamedTuple):
    word: str
    objections: list[str]  # the gravest first
    reassurances: list[str]

    @property
    def reasons(self) -> list[str]:
        return self.objections + self.reassurances


def has_fault(checks: Iterable[Check]) -> bool:
    return any(check.grade == Grade.FAULT for check in checks)


def verdict_of(checks: Iterable[Check]) -> Verdict:
    """The worst check decides."""
    ordered = sorted(checks, key=lambda check: check.grade)
    objections = [check.reason for check in ordered if check.grade != Grade.MERIT]
    return Verdict(WORDS[ordered[0].grade], objections, [check.reason for check in ordered[len(objections) :]])


class Score(NamedTuple):
    """A given controller beside the logged behaviour. Each interval holds its figure with 95% confidence."""

    cost: float
    interval: tuple[float, float]
    logged_cost: float
    improvement: float  # the share of the logged cost that it saves
    improvement_interval: tuple[float, float]
    verdict: Verdict
