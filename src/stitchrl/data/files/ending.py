"""Tells whether a last line without its newline was cut short."""

import re
from statistics import median
from typing import Literal

from stitchrl.data.files.rows import Flaw, Record
from stitchrl.data.files.vocabulary import form_of, magnitude

LEAST_PEERS = 5  # fewer cells than this show no usual form
_PARTS = re.compile(r"[-+]?\d+(?:[.,](?P<decimals>\d*))?(?P<exponent>e[-+]?\d+)?(?P<unit>.*)", re.I)

Verdict = Literal["whole", "doubtful", "cut"]


def judge_ending(last: Record, before: list[Record]) -> Verdict:
    """`before` holds the samples just above it."""
    if last.flaw is Flaw.OPEN_QUOTE or len(last.cells) < min((len(row.cells) for row in before), default=0):
        return "cut"
    column = len(last.cells) - 1
    # In a long table, a value is compared with those of its own tag.
    same_tag = [row for row in before if _tags(row, column) == _tags(last, column)]
    peers = [row.cell(column) for row in (same_tag if len(same_tag) >= LEAST_PEERS else before)]
    cell = last.cell(column)
    if cell in peers or len(peers) < LEAST_PEERS:
        return "whole"
    if cell in ("", "-", "+") or re.fullmatch(r"[-+]?[\d.,]+e[-+]?", cell, re.I):
        return "cut"
    numbers = [peer for peer in peers if magnitude(peer) is not None and _PARTS.fullmatch(peer)]
    if len(numbers) >= LEAST_PEERS and _PARTS.fullmatch(cell):
        return _judge_number(cell, numbers)
    if all(form_of(peer) == "stamp" for peer in peers):
        return "cut" if len(cell) < min(map(len, peers)) else "whole"
    return "cut" if any(peer.startswith(cell) and peers.count(peer) > 1 for peer in peers) else "whole"


def _tags(row: Record, end: int) -> list[str]:
    return [cell for cell in row.cells[:end] if form_of(cell) == "word"]


def _judge_number(cell: str, peers: list[str]) -> Verdict:
    own, *others = (found.groupdict("") for text in [cell, *peers] if (found := _PARTS.fullmatch(text)))
    if any(len(own[part]) < min(len(other[part]) for other in others) for part in ("unit", "exponent")):
        return "cut"
    if cell[-1] in ".," and not any(peer[-1] in ".," for peer in peers):
        return "cut"
    values, value = [magnitude(peer) or 0.0 for peer in peers], magnitude(cell)
    low, high = min(values), max(values)
    is_implausible = value is not None and not 2 * low - high <= value <= 2 * high - low
    fewest = min(len(other["decimals"]) for other in others)
    # A writer that keeps a final zero, as in 20.0, never writes fewer decimals.
    is_padded = any(len(other["decimals"]) == fewest and other["decimals"].endswith("0") for other in others)
    if len(own["decimals"]) < fewest and not own["exponent"] and (is_padded or is_implausible):
        return "cut"
    return "doubtful" if is_implausible and len(cell) < median(map(len, peers)) else "whole"
