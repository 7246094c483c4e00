"""Reads the quality columns that historians write beside their values."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow.compute as pc

from stitchrl.core.arrays import Array
from stitchrl.data.names import folded, words_of

_FIRM_WORDS = {"quality", "qual", "qualität", "validity", "valid", "statuscode", "questionable"}
_LOOSE_WORDS = {"status", "flag"}  # which may also say that a pump runs, so only their words count
_PLAIN_WORDS = _FIRM_WORDS | _LOOSE_WORDS | {"opc", "data", "code", "is", "value", "sensor", "signal"}
_BAD = re.compile(
    r"^(?:bad|uncertain|question|suspect|invalid|poor|stale|schlecht|not.?(?:good|ok)|nok$|comm|sensor.?(?:fail|fault))"
)
_ALSO_BAD = re.compile(r"fail|fault|err|time.?out|range|offline|^[bu]$")
OPC_GOOD, UA_UNCERTAIN = 192, 2**30  # the least good code of classic OPC, and the least doubtful one of OPC UA


def quality_columns(names: list[str], used: Collection[str], taken: Collection[str]) -> dict[str, str]:
    """For each used column that has one: its namesake, the next to its right if there are several, or the only one."""
    found = [name for name in names if name not in taken and (_FIRM_WORDS | _LOOSE_WORDS).intersection(words_of(name))]
    general = [name for name in found if _PLAIN_WORDS.issuperset(words_of(name))]
    firm = [name for name in general if _FIRM_WORDS.intersection(words_of(name))] or general
    qualities = {}
    for name in used:
        stem = re.escape(re.sub(r"[ ._-]*(?:value|val)$", "", folded(name)) or folded(name))
        namesakes = [other for other in found if re.search(rf"(?<![^\W_]){stem}(?![^\W_])", folded(other))]
        following = names[names.index(name) + 1 :][:1] if name in names else []
        if options := namesakes or (firm if len(firm) == 1 else [other for other in following if other in firm]):
            qualities[name] = options[0]
    return qualities


def is_bad(name: str, cells: Any) -> tuple[Array, list[str]]:
    """For each cell of a quality column, whether it condemns its reading; and the codes that do."""
    encoded = pc.dictionary_encode(cells)
    codes, which = (
        [folded(str(code)) for code in encoded.dictionary.to_pylist()],
        encoded.indices.fill_null(-1).to_numpy(),
    )
    words = words_of(name)
    is_firm = bool(_FIRM_WORDS.intersection(words))
    numbers = [{"true": "1", "false": "0"}.get(code, code.removesuffix(".0")) for code in codes]
    if is_firm and all(number.isdecimal() for number in numbers):
        verdicts = _bad_numbers(np.array(numbers, float), np.bincount(which[which >= 0], minlength=len(codes)), words)
    else:
        has_good = is_firm or any(code.startswith(("good", "ok")) for code in codes)
        verdicts = [bool(_BAD.search(code) or (has_good and _ALSO_BAD.search(code))) for code in codes]
    spellings = encoded.dictionary.to_pylist()
    return np.array([*verdicts, False])[which], [
        str(code) for code, bad in zip(spellings, verdicts, strict=True) if bad
    ]


def _bad_numbers(codes: Array, counts: Array, words: list[str]) -> list[bool]:
    """Any other numbers may be a product's quality, which says nothing of the readings."""
    if (codes >= UA_UNCERTAIN).any():
        return list(codes >= UA_UNCERTAIN)
    if OPC_GOOD in codes and codes.max() < 256:
        return list(codes < OPC_GOOD)
    if set(codes) != {0, 1}:
        return [False] * len(codes)
    good = 1 if {"valid", "validity"}.intersection(words) else codes[counts.argmax()]
    return list(codes != good)
