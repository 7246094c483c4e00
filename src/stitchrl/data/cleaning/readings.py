"""Turns cells with words in them into readings: units, named states and status words."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.data.cleaning.findings import Findings, counted
from stitchrl.data.cleaning.strand import BAD
from stitchrl.data.names import folded, listed
from stitchrl.data.tables.cells import FLAGS, BadCell, NumberStyle

_NUMBER_AND_UNIT = (
    r"^(?P<number>[-+−]?[.,]?[0-9](?:[0-9.,'’ \x{a0}\x{202f}\x{2009}]*[0-9])?[.,]?(?:[eE][-+−]?[0-9]+)?)"
    r"[\s\x{a0}\x{202f}]*(?P<unit>[\pL°%‰℃℉/\[(\x{fffd}].{0,15})?$"
)
_ONES = "open opened running run started start active enabled high heating auf offen ein an ouvert marche abierto"
_ZEROS = "closed close shut stopped stop inactive disabled low idle zu geschlossen aus fermé arrêt cerrado"
STATES = dict.fromkeys(_ONES.split(), 1.0) | dict.fromkeys(_ZEROS.split(), 0.0) | {"auto": 1.0, "manual": 0.0}
STATES |= {word: float(value) for word, value in FLAGS.items()}
# One unknown word may be a slip of the hand, and is refused. These are what historians and loggers write.
_STATUS = re.compile(
    r"bad|err|fail|fault|fehler|stör|time.?out|offline|invalid|unknown|undef|uncertain|question|suspect|stale|frozen"
    r"|range|overflow|underflow|^ov|^o\.?l$|^[-+]?inf|shutdown|disconn|comm|calib|configure|substitut|maint|burn|unavail"
    r"|^no.?(?:data|value|sample|result|signal|read)|^nc$|^n/?c$|^[#*<>?!+_x-]{2,}|^#|^[<>]|[^\W\d][ _/]+[^\W\d]"
)
HABIT = 3  # times that any other word must occur to be a logger's own


def readings_of(
    name: str, cells: Any, rows: Array, style: NumberStyle, missing: Collection[str], findings: Findings
) -> tuple[Array, bool]:
    """Floats from an Arrow array of text that came from `rows`, and whether they stand for named states."""
    matches = pc.extract_regex(cells, _NUMBER_AND_UNIT)
    numbers, units = matches.flatten()
    usual = _usual_unit(name, units, rows, findings)
    is_number = pc.is_in(_plain(units), pa.array(["", usual], units.type)).fill_null(False)
    try:
        values = style.parse(name, pc.if_else(is_number, numbers, None).cast(pa.large_string())).copy()
    except BadCell as bad:
        raise BadCell(name, int(rows[bad.row]), bad.problem) from None
    worded = np.flatnonzero(pc.and_not(cells.is_valid(), is_number).to_numpy(zero_copy_only=False))
    if not len(worded):
        return values, False
    encoded = pc.dictionary_encode(cells.take(worded))
    spellings, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    words = [folded(spelling) for spelling in spellings]
    counts: Counter[str] = Counter()
    for word, count in zip(words, np.bincount(which), strict=True):
        counts[word] += count
    states = _named_states(name, [word for word in counts if word not in missing], values, findings)
    has_numbers = len(worded) < len(cells) - cells.null_count
    for number, word in enumerate(words):
        is_habit = counts[word] >= HABIT and has_numbers and not re.search(r"\d", word)
        if not (word in states or word in missing or word in FLAGS or is_habit or _STATUS.search(word)):
            mend = "Correct it, leave the cell empty, or add it to dataset.missing"
            raise BadCell(
                name,
                int(rows[worded[np.argmax(which == number)]]),
                f"{spellings[number][:40]!r} is not a number. {mend}",
            )
    values[worded] = np.array([states.get(word, BAD) for word in words])[which]
    if len(bad_rows := worded[values[worded] == BAD]):
        seen = [spelling for spelling, word in zip(spellings, words, strict=True) if word not in states]
        findings.warnings.append(
            f"{name!r} has {counted(len(bad_rows), 'status word')} in place of readings ({listed(seen)}), "
            f"at {findings.places(rows[bad_rows])}. They are not used."
        )
    return values, bool(states)


def _plain(units: Any) -> Any:
    return pc.utf8_trim_whitespace(units)


def _usual_unit(name: str, units: Any, rows: Array, findings: Findings) -> str:
    """The unit that most cells have. Another one would put readings on two scales."""
    counts = {row["values"]: row["counts"] for row in pc.value_counts(_plain(units).drop_null()).to_pylist()}
    if not (usual := max(counts, key=counts.__getitem__, default="")):
        return ""
    for other in counts.keys() - {usual, ""}:
        row = pc.index(_plain(units), other).as_py()
        raise BadCell(
            name, int(rows[row]), f"its unit is {other!r}, and other cells have {usual!r}. Convert them to one unit"
        )
    findings.notes.append(f"Took the unit {usual!r} off {counted(counts[usual], 'cell')} of {name!r}.")
    findings.units[name] = usual
    return usual


def _named_states(name: str, words: list[str], numbers: Array, findings: Findings) -> dict[str, float]:
    """Beside numbers other than 0 and 1, "Off" is a status and no state."""
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        return {}
    states = {word: STATES[word] for word in words if word in STATES}
    others = sorted(word for word in words if word not in STATES and not _STATUS.search(word))
    if (
        np.isnan(numbers).all()
        and len(others) + len(states) == 2
        and not any(re.search(r"\d", word) for word in others)
    ):
        free = [value for value in (0.0, 1.0) if value not in states.values()]
        states |= dict(zip(others, free, strict=False))
    if len(set(states.values())) < len(states) and not FLAGS.keys() >= states.keys():  # such as Off, Low and High
        raise InputError(
            f"column {name!r} names the states {listed(states)}, which are not two ways. Write them as numbers"
        )
    if states:
        findings.notes.append(f"In {name!r}, {', '.join(f'{word!r} is {value:g}' for word, value in states.items())}.")
    return states
