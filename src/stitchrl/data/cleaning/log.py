"""The columns that play a role, in time order, with what they say about each row."""

from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.data.cleaning.clock import episode_numbers, is_clock, seconds
from stitchrl.data.cleaning.marks import Marks, reordering
from stitchrl.data.cleaning.roles import Roles, Term
from stitchrl.data.tables.cells import BadCell
from stitchrl.data.tables.table import PART, Table


class Log:
    def __init__(self, table: Table, keys: dict[str, Any]) -> None:
        roles = Roles(table, keys)
        self.terms, self.guessed, self.notes = roles.terms, roles.guessed, table.notes
        numbers, labels = roles.wanted()
        for term in self.terms["time"]:
            if table.looks_numeric(term.name) and self.terms["episode"] != [term]:
                labels.remove(term.name)
                numbers += [term.name] * (term.name not in numbers)
        loaded = table.load(numbers + [PART] * (PART in table.names), labels)
        self.count = len(loaded.numbers[numbers[0]])
        if not self.count:
            raise InputError("it has no rows")
        self.columns = roles.expand(loaded.numbers)
        self.labels = {PART: loaded.numbers[PART]} if PART in loaded.numbers else {}
        for term in self.terms["episode"]:
            self.labels["episode"] = episode_numbers(loaded.labels[term.name])
        self.time_unit = "samples"
        for term in self.terms["time"]:
            if term.name in loaded.labels:
                self.labels["time"] = seconds(term.name, loaded.labels[term.name], self.notes)
                self.time_unit = "s" if is_clock(loaded.labels[term.name]) else term.name
            else:
                self.labels["time"] = loaded.numbers[term.name]
                self.time_unit = term.name
        self.missing: dict[str, int] = {}  # how many rows lack each column
        self._order: Array | None = None
        self.marks = self._marks()
        if (order := reordering(self.marks, self.notes)) is not None:
            self.columns = {name: values[order] for name, values in self.columns.items()}
            self.labels = {role: values[order] for role, values in self.labels.items()}
            self._order = order
            self.marks = self._marks()

    def value(self, term: Term) -> Array:
        values = term.expression(self.columns.__getitem__)
        return values if np.ndim(values) else np.full(self.count, values)

    def values(self, role: str) -> Array:
        columns = [self.value(term) for term in self.terms[role]]
        for column, term in zip(columns, self.terms[role], strict=True):
            if not term.is_column and len(odd := np.flatnonzero(self.marks.complete & ~np.isfinite(column))):
                raise self._bad(term, odd[0], f"the expression gives {column[odd[0]]}. Keep it finite on every row")
        return np.column_stack(columns) if len(columns) > 1 else columns[0][:, None]

    def _marks(self) -> Marks:
        self._doubt_terminals()
        terminal, complete = self._flag("terminal"), np.ones(self.count, bool)
        terminal = np.zeros(self.count, bool) if terminal is None else terminal
        others = [term for role, terms in self.terms.items() if role != "next_state" for term in terms]
        always_needed = {name for term in others for name in term.expression.columns}
        labels = {self.terms[role][0].name: values for role, values in self.labels.items() if role != PART}
        for name, values in (self.columns | labels).items():
            present = np.isfinite(values) if name in always_needed else np.isfinite(values) | terminal
            if not present.all():
                self.missing[name] = self.count - int(present.sum())
                complete &= present
        groups = [values for role, values in self.labels.items() if role != "time"]
        return Marks(complete, terminal, self._flag("timeout"), self._flag("start"), self.labels.get("time"), groups)

    def _doubt_terminals(self) -> None:
        """A search would steer for the rows of a time-out that passes as a terminal."""
        if (terminal := self._flag("terminal")) is None or terminal.sum() < 3:
            return
        lengths, name = np.diff(np.flatnonzero(terminal), prepend=-1), self.terms["terminal"][0].name
        if lengths.min() < lengths.max() or lengths[0] == 1:
            return
        advice = "If that is a time limit, name it as dataset.timeout."
        if "terminal" in self.guessed and name.lower().startswith("done") and not self.terms["timeout"]:
            self.terms["timeout"], self.terms["terminal"] = self.terms["terminal"], []
            advice = "It is read as a time-out; name it as dataset.terminal if the cost really ends there."
        self.notes.append(f"{name!r} ends every episode after {lengths[0]} rows. {advice}")

    def _flag(self, role: str) -> Array | None:
        for term in self.terms[role]:
            values = self.value(term)
            if len(odd := np.flatnonzero(np.isfinite(values) & (values != 0) & (values != 1))):
                mend = f"Use true and false or 1 and 0, or set dataset.{role} to another column or to false"
                raise self._bad(term, odd[0], f"{values[odd[0]]:g} is no {role} flag. {mend}")
            return values == 1
        return None

    def _bad(self, term: Term, row: int, problem: str) -> BadCell:
        return BadCell(term.name, int(row if self._order is None else self._order[row]), problem)
