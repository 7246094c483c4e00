"""What the text of a date can mean."""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from stitchrl.core.arrays import Array

DAY = 86_400.0
_EPOCH = date(1970, 1, 1)
# How each month's name begins in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTH_NAMES = "jan jän ene gen|feb fév fev|mar mär mrz maa mrt|apr avr abr|may mai mag mei|jun juin giu|"
_MONTH_NAMES += "jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
_MONTHS = {start: month for month, starts in enumerate(_MONTH_NAMES.split("|"), 1) for start in starts.split()}
_FILLERS = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|de|t)\b|(?<=\d)t$|[年月日]"
)
ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
NO_YEAR = (1971, 1972)  # stand-ins for a year that is not written: a common one and a leap year


def _fields(text: str) -> tuple[list[str], int | None] | None:
    """The numbers in a date, and its month if that is a word."""
    text = _FILLERS.sub(" ", text.lower())
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    months = [month for word in words for start, month in _MONTHS.items() if word.startswith(start)]
    if len(words) > 1 or (words and not months):
        return None
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    return (numbers, months[0] if months else None) if 2 <= len(numbers) + len(words) <= 3 else None


def _day(numbers: list[str], month: int | None, order: str, stand_in: int) -> float:
    letters = order.replace("m", "") if month else order
    letters = letters if len(numbers) == len(letters) else letters.replace("y", "")
    parts = dict(zip(letters, numbers, strict=True))
    if len(parts["d"]) <= 2 and len(parts.get("y", "00")) in (2, 4):
        year = int(parts.get("y", stand_in))
        with suppress(ValueError, OverflowError):
            return (date(year + 2000 * (year < 100), month or int(parts["m"]), int(parts["d"])) - _EPOCH).days * DAY
    return np.nan


def date_readings(texts: list[str]) -> list[tuple[str, Array]]:
    """For each order of the fields, these distinct dates as seconds, with NaN where it does not fit.

    The likeliest order comes first. Dates with no year must be in the order of the log, which may pass New Year.
    """
    fields = [_fields(text) for text in texts]
    is_whole = any(map(has_year, texts[:50]))
    readings = []
    for order in ("mdy", "dmy", "ymd") if "/" in texts[0] else ("dmy", "mdy", "ymd"):
        for stand_in in NO_YEAR[: 1 if is_whole else 2]:
            days = np.array([_day(*found, order, stand_in) if found else np.nan for found in fields])
            if not is_whole:
                year = (366 if stand_in % 4 == 0 else 365) * DAY
                days -= year * np.cumsum(np.nan_to_num(np.rint(np.diff(days, prepend=days[0]) / year)))
            readings.append((ORDERS[order], days))
    return readings


def has_year(text: str) -> bool:
    return (found := _fields(text)) is not None and len(found[0]) + bool(found[1]) == 3
