"""`dataset.where`: a condition on rows. It is arithmetic with `and`, `or`, `not` and text in quotes."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError
from stitchrl.data.cleaning.stamps import temporal_times, text_times
from stitchrl.data.expression import OPERATIONS, Expression
from stitchrl.data.names import folded, listed

_TEXT_TEST = re.compile(r"""(`[^`]+`|[^\W\d][\w.]*)\s*([=!<>]=|[<>=])\s*(?:"([^"]*)"|'([^']*)')""")


class TextTest(NamedTuple):
    column: str
    symbol: str
    text: str

    def holds(self, cells: Any) -> Array:
        if self.symbol not in ("==", "!="):
            times = temporal_times(cells) if pa.types.is_temporal(cells.type) else text_times(cells.cast(pa.string()))
            (moment,) = text_times(pa.array([self.text])).values
            if np.isnan(moment):
                raise ArgumentError("where", f"orders {self.column!r} against {self.text!r}, which is not a time")
            return OPERATIONS[self.symbol][0](times.values, moment)
        encoded = pc.dictionary_encode(cells.cast(pa.large_string()))
        words = encoded.dictionary.to_pylist()
        is_equal = np.array([*(folded(word) == folded(self.text) for word in words), False])
        if self.symbol == "==" and not is_equal.any():
            raise ArgumentError("where", f"asks for {self.text!r}, but {self.column!r} holds only {listed(words)}")
        return (is_equal[encoded.indices.fill_null(-1).to_numpy()] == (self.symbol == "==")) * 1.0


class Condition:
    """`numbers` and `labels` are the columns that it needs as such."""

    def __init__(self, text: Any, resolve: Callable[[str], str]) -> None:
        if not isinstance(text, str):
            raise ArgumentError("where", f'must be a condition such as quality == "Good", not {text!r}')
        self._tests: dict[str, TextTest] = {}

        def set_aside(found: re.Match[str]) -> str:
            key = f"(test {len(self._tests)})"
            symbol = "==" if found[2] == "=" else found[2]
            self._tests[key] = TextTest(resolve(found[1].strip("`")), symbol, found[3] or found[4] or "")
            return f"`{key}`"

        arithmetic = _TEXT_TEST.sub(set_aside, text)
        self._expression = Expression.parse(arithmetic, lambda name: name if name in self._tests else resolve(name))
        self.numbers = [name for name in self._expression.columns if name not in self._tests]
        self.labels = [test.column for test in self._tests.values()]

    def holds(self, numbers: Mapping[str, Array], labels: Mapping[str, Any]) -> Array:
        if not self._expression.columns:
            raise ArgumentError("where", "names no column")
        tested = {key: test.holds(labels[test.column]) for key, test in self._tests.items()}
        return np.nan_to_num(self._expression({**numbers, **tested}.__getitem__)) != 0
