"""What the controller's logic needs of a programming language, so that it is written once for all of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array

INDENT = "    "
LONGEST_LINE = 110


class Variable(NamedTuple):
    kind: str  # "real", "flag" or "index"
    length: int | None = None  # of an array
    note: str = ""


class Constant(NamedTuple):
    values: Array
    note: str


class Language(ABC):
    """Collects statements, and the declarations that they need. Expressions are text."""

    AND: str
    OR: str
    EQUAL: str
    UNEQUAL: str
    TRUE: str
    FALSE: str
    functions: dict[str, str]  # the operations of an expression that it has built in

    def __init__(self) -> None:
        self.constants: dict[str, Constant] = {}
        self.memory: dict[str, Variable] = {}  # kept from call to call
        self.locals: dict[str, Variable] = {}
        self.lines: list[str] = []
        self._depth = 1

    @abstractmethod
    def number(self, value: float) -> str:
        """A literal that reads back as the very same double."""

    @abstractmethod
    def select(self, test: str, yes: str, no: str) -> str: ...

    @abstractmethod
    def negation(self, test: str) -> str: ...

    @abstractmethod
    def is_finite(self, value: str) -> str: ...

    @abstractmethod
    def element(self, array: str, *indices: Any) -> str: ...

    @abstractmethod
    def remark(self, text: str) -> str:
        """`text` as a comment."""

    @abstractmethod
    def assign(self, target: str, value: str) -> None: ...

    @abstractmethod
    def when(self, test: str) -> AbstractContextManager[None]: ...

    @abstractmethod
    def each(self, index: str, count: int) -> AbstractContextManager[None]:
        """A loop from 0 to count - 1."""

    def remembered(self, name: str, kind: str = "real", length: int | None = None, note: str = "") -> str:
        self.memory.setdefault(name, Variable(kind, length, note))
        return name

    def local(self, name: str, kind: str = "real", length: int | None = None) -> str:
        self.locals.setdefault(name, Variable(kind, length))
        return name

    def constant(self, name: str, values: Any, note: str = "") -> str:
        self.constants[name] = Constant(np.asarray(values, float), note)
        return name

    def named(self, value: str) -> str:
        """A variable that holds this expression, which can then be used twice."""
        if value.isidentifier():
            return value
        name = self.local(f"term{sum(name.startswith('term') for name in self.locals) + 1}")
        self.assign(name, value)
        return name

    def noted(self, line: str, note: str) -> str:
        return f"{line} {self.remark(note)}" if note else line

    def comment(self, text: str) -> None:
        if self.lines and self.lines[-1].startswith(INDENT * self._depth):
            self.lines.append("")
        self.write(self.remark(text))

    def joined(self, operator: str, parts: list[str]) -> str:
        """On several lines, if one would be long."""
        line = f" {operator} ".join(parts)
        is_long = len(line) + len(INDENT) * (self._depth + 5) > LONGEST_LINE
        return f"\n{INDENT * (self._depth + 1)}{operator} ".join(parts) if is_long else line

    def write(self, line: str) -> None:
        self.lines.append(INDENT * self._depth + line)

    @contextmanager
    def block(self, opening: str, closing: str) -> Iterator[None]:
        self.write(opening)
        self._depth += 1
        yield
        self._depth -= 1
        self.write(closing)
