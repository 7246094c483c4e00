"""Text for a terminal."""

from datetime import datetime, timedelta


def printable(text: str) -> str:
    """Without the control characters by which a file's text could command a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def aligned(rows: list[list[str]]) -> str:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def duration(length: float, unit: str = "s") -> str:
    """As people write it. Any `unit` but "s" and "samples" is the name of a time column of plain numbers."""
    if unit != "s":
        return f"{rounded(length)} {unit if unit == 'samples' else f'(in units of {unit})'}"
    for name, seconds in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if abs(length) >= 2 * seconds or (length == seconds and name != "days"):
            return f"{rounded(length / seconds)} {name}"
    return f"{rounded(length)} s"


def rounded(value: float, digits: int = 3) -> str:
    """With no exponent for a number of everyday size."""
    value = float(f"{value:.{digits}g}") + 0.0
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def moment(seconds: float) -> str:
    """A time in seconds since 1970."""
    if not abs(seconds) < 1e11:
        return f"{seconds:g} s"
    return str(datetime(1970, 1, 1) + timedelta(seconds=round(seconds)))
