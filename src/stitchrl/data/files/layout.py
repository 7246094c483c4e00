"""Finds the header and the data among the first rows of a sheet or a text file."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stitchrl.core.errors import InputError
from stitchrl.data.limits import check_size
from stitchrl.data.names import folded
from stitchrl.data.tables.cells import BadCell, NumberStyle, as_labels, kind_of
from stitchrl.data.tables.table import Loaded, Table

SAMPLE_ROWS = 250
MOST_UNIT_ROWS = 2
COMMENT = re.compile(r"\s*(?:#+|%+|//)")


class Record(NamedTuple):
    line: int  # from 1
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.cells))

    @property
    def is_comment(self) -> bool:
        """Not #N/A, nor a first column of labels such as #3."""
        first = self.cells[0]
        return bool(COMMENT.match(first)) and kind_of(first) != "missing" and not re.fullmatch(r"#\d+", first)


class Layout(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    least_cells: int  # a shorter row has lost a cell, so the others may have slid
    notes: list[str]


def find_layout(sample: list[Record], words: str) -> Layout:
    """`words` holds the names that the user expects."""
    rows = [record for record in sample if not record.is_blank]
    kinds = [[] if row.is_comment else [kind_of(cell) for cell in row.cells] for row in rows]
    body = [own for own in kinds if "number" in own]
    if not body:
        raise InputError("it has no rows of numbers. Check the file, or set dataset.delimiter")
    body = body[len(body) // 2 :]
    width = max(map(len, body))
    check_size(0, width)
    counts = {kind: np.zeros(width) for kind in ("number", "word", "missing")}
    for own in body:
        for column, kind in enumerate(own):
            counts[kind][column] += 1
    numeric = set(np.flatnonzero((counts["number"] >= counts["word"]) & (counts["number"] > 0)).tolist())

    def tally(own: list[str], kind: str) -> int:
        return sum(found == kind for column, found in enumerate(own) if column in numeric)

    clean = (i for i, own in enumerate(kinds) if not tally(own, "word") and 2 * tally(own, "number") > len(numeric))
    first_data = next(clean, len(rows))
    header = _header(rows, first_data, numeric, words)
    if header is None:
        start = next((i for i, own in enumerate(kinds) if 2 * tally(own, "number") > len(numeric)), 0)
        names, notes = [""] * width, ["There is no header, so the columns are c0, c1, …"]
    else:
        names, notes, start = _names(rows[header], width), [], header + 1
        for own, row in islice(zip(kinds[start:], rows[start:], strict=True), MOST_UNIT_ROWS):
            if own and tally(own, "word") <= tally(own, "number"):
                break
            notes.append(f"Skipped line {row.line} under the header, as units: {_excerpt(row)}.")
            start += 1
    if above := rows[: start if header is None else header]:
        notes.insert(0, f"Skipped {len(above)} line(s) above the table, from {_excerpt(above[0])}.")
    filled = np.flatnonzero(counts["number"] > 0.9 * len(body))
    first_line = rows[start].line if start < len(rows) else rows[-1].line + 1
    names = [name or f"c{i}" for i, name in enumerate(names)]
    return Layout(names, first_line, int(filled.max(initial=0)) + 1, notes)


def _header(rows: list[Record], first_data: int, numeric: set[int], words: str) -> int | None:
    def merit(i: int) -> tuple[int, bool, int]:
        cells = _names(rows[i], 0)
        named = [column for column, cell in enumerate(cells) if cell and kind_of(cell) != "number"]
        covered = len(numeric.intersection(named))
        if 2 * covered <= len(numeric):
            return 0, False, 0
        names = {folded(cells[column]) for column in named}
        expected = sum(bool(re.search(rf"(?<!\w){re.escape(n)}(?!\w)", words)) for n in names if n in words)
        return expected, not rows[i].is_comment, covered

    merits = [merit(i) for i in range(min(len(rows), first_data + 50))]
    # Below a row of numbers, only the user's own names prove a header.
    fitting = [i for i, own in enumerate(merits) if own[2] and (i < first_data or own[0] > 1)]
    if fitting:
        highest = max(merits[i] for i in fitting)
        best = [i for i in fitting if merits[i] == highest]
        return best[-1] if rows[best[0]].is_comment else best[0]
    labels = [cell.strip() for cell in rows[0].cells if cell.strip()]
    is_range = len(labels) > 2 and labels == [str(i) for i in range(len(labels))]  # pandas' default header
    return 0 if is_range and any("." in cell for row in rows[1:3] for cell in row.cells) else None


def _names(header: Record, width: int) -> list[str]:
    names = [" ".join(cell.split()) for cell in header.cells]
    is_column = len(names) == width and not COMMENT.sub("", names[0], 1)  # a column that is called "#"
    if header.is_comment and not is_column:
        names[0] = COMMENT.sub("", names[0], 1).strip()
    while names and not names[-1]:
        names.pop()
    return names


def _excerpt(record: Record) -> str:
    return repr(" ".join(" ".join(record.cells).split())[:60])


class Grid(Table):
    """Rows of text cells under a header."""

    line_word = "line"

    def __init__(self, sample: list[Record], words: str, style: NumberStyle, notes: list[str]) -> None:
        self.layout = find_layout(sample, words)
        self.sample = data = list(self.data_records(iter(sample)))
        self._check_header(data)
        super().__init__(self.layout.names, notes + self.layout.notes)
        self.style = style
        style.observe(cell for record in data for cell in record.cells)

    @abstractmethod
    def records(self) -> Iterator[Record]:
        """Every row of the file."""

    def head(self, name: str) -> list[Any]:
        column = self.names.index(name)
        return [cell.strip() for record in self.sample for cell in record.cells[column : column + 1] or [""]]

    def looks_numeric(self, name: str) -> bool:
        column = self.names.index(name)
        return all(kind_of(cell) != "word" for record in self.sample[:50] for cell in record.cells[column : column + 1])

    def blocks(self, columns: list[int], numeric: int) -> Iterator[list[Any]]:
        """These columns as Arrow text, some rows at a time. The first `numeric` may come as floats."""
        records = self.data_records(self.records())
        while block := list(islice(records, 20_000)):
            yield self.transposed(block, columns)

    def data_records(self, records: Iterator[Record]) -> Iterator[Record]:
        return (r for r in records if r.line >= self.layout.first_line and not r.is_blank and not r.is_comment)

    def transposed(self, records: list[Record], columns: list[int]) -> list[Any]:
        width, rows = len(self.names), []
        for record in records:
            cells = record.cells
            if len(cells) != width:
                self._check_header([record])
                cells = [""] * width if len(cells) < self.layout.least_cells else cells + [""] * (width - len(cells))
            rows.append(cells)
        return [pa.array([cells[column] for cells in rows], pa.string()) for column in columns]

    def _check_header(self, records: list[Record]) -> None:
        width = len(self.layout.names)
        for record in records:
            if any(map(str.strip, record.cells[width:])):
                raise InputError(
                    f"{self.line_word} {record.line} has {len(record.cells)} cells, but the table has {width} columns. "
                    "Name every column, and quote a cell that holds the separator"
                )

    def load(self, numbers: Collection[str], labels: Collection[str]) -> Loaded:
        floats: dict[str, list[Any]] = {name: [np.empty(0)] for name in numbers}
        texts: dict[str, list[Any]] = {name: [] for name in labels}
        rows = 0
        for block in self.blocks([self.names.index(name) for name in [*numbers, *labels]], len(numbers)):
            try:
                for name, cells in zip(numbers, block, strict=False):
                    floats[name].append(self.style.parse(name, cells))
            except BadCell as bad:
                bad.row += rows
                raise
            for name, cells in zip(labels, block[len(numbers) :], strict=True):
                texts[name].append(cells)
            rows += len(block[0])
            check_size(rows, len(block))
        return Loaded(
            {name: np.concatenate(floats.pop(name)) for name in numbers},
            {name: as_labels(name, pa.chunked_array(texts.pop(name), pa.string())) for name in labels},
        )

    def place(self, row: int) -> str:
        record = next(islice(self.data_records(self.records()), row, None))
        return f"{self.line_word} {record.line} (data row {row + 1})"
