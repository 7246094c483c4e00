"""The verdict and the saving in plain words, for the page and the terminal alike."""

from collections.abc import Sequence
from typing import Any

from stitchrl.reports.page import Page

ANSWERS = {
    "supported": ("Yes, with care", "The log backs the new controller. Try it under watch before you rely on it."),
    "doubtful": ("Only as a trial", "The new controller looks better, but it can be worse than the present one."),
    "unsupported": ("No", "The log cannot support a change. Keep the present controller."),
}


def parts_of(result: dict[str, Any]) -> tuple[list[str], list[str], list[str]]:
    """The objections, the reassurances, and the warnings that are neither."""
    reasons = result.get("reasons", [])
    # A result of the first release lists its objections only among its warnings.
    objections = result.get("objections", [reason for reason in reasons if reason in result["warnings"]])
    others = [warning for warning in result["warnings"] if warning not in reasons]
    return objections, [reason for reason in reasons if reason not in objections], others


def interval_in_words(interval: Sequence[float | None]) -> str:
    low, high = ("?" if end is None else f"{end:.0%}" for end in interval)
    return f"95% interval {low} to {high}"


def add_verdict(page: Page, result: dict[str, Any]) -> None:
    word, (objections, reassurances, warnings) = result["verdict"], parts_of(result)
    answer, meaning = ANSWERS[word]
    with page.answer("Should I use it?", word):
        page.text(f"{answer}: {word}", kind="headline")
        page.text(meaning)
        page.items(objections, "objections")
        page.items(warnings, "warnings")
        page.items(reassurances, "reassurances")


def add_saving(page: Page, result: dict[str, Any]) -> None:
    share = result["improvement"]
    if result["is_clone"]:
        page.text("No gain was shown", kind="headline")
    elif share == share:  # NaN if the log cost nothing
        page.text(f"{abs(share):.0%} {'lower' if share >= 0 else 'higher'} cost", kind="headline")
        page.text(f"This is an estimate ({interval_in_words(result['improvement_interval'])}).", kind="note")
