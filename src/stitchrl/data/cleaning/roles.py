"""Gives each role its columns, from the user's keys or else from the usual names."""

import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, InputError, number
from stitchrl.data.expression import Expression, Step
from stitchrl.data.names import folded, listed, match, split_index, unknown
from stitchrl.data.tables.table import Table

USUAL = {
    "state": ("observations", "observation", "obs", "states", "state"),
    "action": ("actions", "action", "acts"),
    "next_state": (),  # next_ or new_, and each state's name
    "reward": ("rewards", "reward", "rews"),
    "cost": ("costs", "cost"),
    "terminal": ("terminals", "terminal", "terminations", "terminated", "terminateds", "is_terminal", "dones", "done"),
    "timeout": ("timeouts", "timeout", "truncations", "truncated", "truncateds", "episode_terminals", "is_last"),
    "start": ("episode_starts", "episode_start", "is_first"),
    "episode": ("episode", "episode_id", "episode_index", "eps_id"),
    "setpoint": (),
    "disturbance": (),
}
_MORE_FLAGS = {"start": ("start", "first", "new_episode", "reset"), "timeout": ("done", "dones", "episode_end")}
FLAG_ROLES = ("terminal", "timeout", "start")
LABEL_ROLES = ("episode",)
LIST_ROLES = ("state", "action", "next_state", "setpoint", "disturbance")


class Term(NamedTuple):
    name: str
    expression: Expression

    @property
    def is_column(self) -> bool:
        return self.expression == Expression.column(self.name)


class ColumnNames:
    """Finds the columns that a key means."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def column(self, key: str, item: Any) -> str:
        terms = self._terms(key, item)
        if len(terms) > 1 or terms[0].name not in self.table.names:
            raise ArgumentError(key, "must be a column, not an expression")
        return terms[0].name

    def _group(self, name: str) -> list[str]:
        """The column of this name, or else its parts: obs.angle and obs.speed, or obs_0 and obs_1."""
        if name in self.table.repeated:
            places = listed([other for other in self.table.names if other.startswith(f"{name}#")])
            raise InputError(f"several columns are called {name!r}. Use a position, or one of {places}")
        if found := match(name, self.table.names) or match(name.replace("/", "."), self.table.names):
            return [found]
        pattern = re.compile(re.escape(folded(name)) + r"(\..+|_\d+|\[\d+\])")
        return [other for other in self.table.names if pattern.fullmatch(folded(other))]

    def resolve(self, name: str) -> str:
        if len(found := self._group(name)) == 1:
            return found[0]
        base, index = split_index(name)
        if index is not None and (whole := match(base, self.table.names)):
            return f"{whole}[{index}]"
        guesses = " ".join(note for note in self.table.notes if "encoding" in note)
        raise InputError(f"{unknown(name, self.table.names)}. {guesses}".rstrip(". "))

    def _terms(self, role: str, item: Any) -> list[Term]:
        names = self.table.names
        if isinstance(item, bool) or not isinstance(item, str | Integral):
            raise ArgumentError(role, f"takes names, positions or expressions, not {item!r}")
        found = self._group(item) if isinstance(item, str) else []
        if not found and re.fullmatch(r"-?[0-9]{1,9}", str(item)):
            found = [names[int(item)]] if 0 <= int(item) < len(names) else self._group(str(item))
            if not found:
                raise ArgumentError(role, f"has position {item}, but the positions run from 0 to {len(names) - 1}")
        if found:
            return [Term(name, Expression.column(name)) for name in found]
        text = str(item).strip()
        try:
            expression = Expression.parse(text, self.resolve)
        except InputError as error:
            # "Level (cm)" is a mistyped name far more often than a call.
            looks_like_name = re.fullmatch(r"[^`*+^()]+( \([^()]*\))?", text) and "no column" not in str(error)
            looks_like_name = looks_like_name and not re.search(r"[-/<>=]", text.partition(" (")[0])
            raise (unknown(text, names) if looks_like_name else error) from None
        if not expression.columns:
            raise ArgumentError(role, f"is {text!r}, which names no column")
        return [Term(expression.columns[0] if len(expression.steps) == 1 else text, expression)]


class Roles(ColumnNames):
    def __init__(self, table: Table, keys: Mapping[str, Any]) -> None:
        super().__init__(table)
        self._keys = keys
        if keys["cost"] is not None and keys["reward"] is not None:
            raise ArgumentError("cost", "and reward are both given. Give one: a reward is minus the cost")
        self.terms = {role: self._given(role, keys[role]) for role in USUAL}
        self.guessed: list[str] = []
        for role in ("start", "timeout"):  # a flag that was given as the episode
            if self.terms["episode"] and folded(self.terms["episode"][0].name) in USUAL[role] + _MORE_FLAGS[role]:
                self.terms[role], self.terms["episode"] = self.terms["episode"], []
        self._guess(keys)
        for role in ("state", "action"):
            if not self.terms[role]:
                raise ArgumentError(role, f"is needed. The columns are {listed(table.names)}")
        if not self.terms["cost"] + self.terms["reward"] + self.terms["setpoint"]:
            columns = listed(table.names)
            raise ArgumentError(
                "cost", f"or reward is needed, or a setpoint: a column, or an expression over {columns}"
            )
        for role in ("setpoint", "disturbance"):
            if any(term.expression.columns and not term.is_column for term in self.terms[role]):
                raise ArgumentError(
                    role, "must name columns, not expressions. Add the expression to the log as a column"
                )
        for role in LABEL_ROLES:
            if self.terms[role] and self.terms[role][0].name not in table.names:
                raise ArgumentError(role, "must be a column, not an expression")

    def _guess(self, keys: Mapping[str, Any]) -> None:
        for role, names in USUAL.items():
            rivals = ("cost", "reward", "setpoint") if role in ("cost", "reward") else (role,)
            if keys[role] is not None or any(self.terms[rival] for rival in rivals):
                continue
            taken = {term.name for terms in self.terms.values() for term in terms}
            if role == "next_state":
                groups = [[found for term in self.terms["state"] for found in self._successor(term)]]
                groups = [group for group in groups if len(group) == len(self.terms["state"])]
            else:
                groups = [self._group(name) for name in names]
            if group := next((group for group in groups if group and not taken.intersection(group)), None):
                self.terms[role] = [Term(name, Expression.column(name)) for name in group]
                self.guessed.append(role)
        if "reward" in self.guessed and any(self._group(name) for name in USUAL["cost"]):
            self.table.notes.append("It has both rewards and costs. Using the rewards; dataset.cost picks the costs.")

    def _successor(self, term: Term) -> list[str]:
        for prefix in ("next", "new") if term.is_column else ():
            with suppress(InputError):
                return [self.resolve(f"{prefix}_{term.name}")]
        return []

    def _given(self, role: str, value: Any) -> list[Term]:
        if value is None or value is False:
            return []
        is_list = hasattr(value, "__iter__") and not isinstance(value, str)
        terms = [term for item in (value if is_list else [value]) for term in self._terms(role, item)]
        if len(terms) > 1 and role not in LIST_ROLES:
            raise ArgumentError(role, f"must be one column, not {listed([term.name for term in terms])}")
        return terms

    def _terms(self, role: str, item: Any) -> list[Term]:
        if role == "setpoint" and (value := self._fixed_setpoint(item)) is not None:
            return [Term(f"{value:.15g}", Expression((Step("number", value),)))]
        return super()._terms(role, item)

    def _fixed_setpoint(self, item: Any) -> float | None:
        """A number is the set point itself, unless it names a column, or the other columns go by position too."""
        if isinstance(item, bool) or not isinstance(item, str | Real) or self._group(str(item)):
            return None
        others = [np.ravel(np.array(self._keys[role], object)).tolist() for role in ("state", "action")]
        positions = [other for keys in others for other in keys if isinstance(other, Integral)]
        if (
            positions
            and isinstance(item, Integral)
            and item not in positions
            and 0 <= int(item) < len(self.table.names)
        ):
            self.table.notes.append(f"The set point {item} is read as a position. For the number, write {item}.0.")
            return None
        try:
            return number("setpoint", float(item))
        except ValueError:
            return None

    def stored(self, name: str) -> str:
        """The table's column that holds `name`."""
        return name if name in self.table.names else split_index(name)[0]

    def columns(self, *roles: str) -> list[str]:
        """The columns that these roles use; by default, all that are numbers."""
        roles = roles or tuple(role for role in self.terms if role not in LABEL_ROLES)
        return list(
            dict.fromkeys(name for role in roles for term in self.terms[role] for name in term.expression.columns)
        )

    def expand(self, loaded: dict[str, Array]) -> dict[str, Array]:
        """Give each number of a list-valued column its own term, and return the columns that the terms use."""
        columns = {}
        for role, terms in self.terms.items():
            if role in LABEL_ROLES:
                continue
            self.terms[role] = terms = [part for term in terms for part in self._parts(term, loaded)]
            if len(terms) > 1 and role not in LIST_ROLES:
                raise ArgumentError(role, f"must be one number a row, but has {len(terms)}. Pick one: {terms[0].name}")
            for name in (name for term in terms for name in term.expression.columns):
                values = loaded[self.stored(name)]
                width, index = values[:1].size, None if name in loaded else split_index(name)[1]
                if (index is None and values.ndim > 1) or (index or 0) >= width:
                    base = self.stored(name)
                    raise InputError(
                        f"{base!r} holds {width} numbers a row. Pick from {base}[0] to {base}[{width - 1}]"
                    )
                columns[name] = values if values.ndim == 1 else values[:, index]
        return columns

    def _parts(self, term: Term, loaded: dict[str, Array]) -> list[Term]:
        if not term.is_column or term.name not in loaded or loaded[term.name].ndim == 1:
            return [term]
        names = [f"{term.name}[{i}]" for i in range(loaded[term.name].shape[1])]
        return [Term(name, Expression.column(name)) for name in names]
