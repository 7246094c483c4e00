"""Delimited text. Arrow splits the regular stretches, and Python's csv module the untidy ones."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from stitchrl.core.errors import ArgumentError, InputError
from stitchrl.data.files.layout import COMMENT, SAMPLE_ROWS, Grid, Record
from stitchrl.data.files.stream import TextFile, count_lines
from stitchrl.data.tables.cells import NumberStyle, kind_of
from stitchrl.data.tables.table import Hints

WIDE_GAP, GAP = "  ", " "  # two spaces or more, which lets a cell hold one; and any run of spaces
DELIMITERS = ("\t", ";", "|", ",", WIDE_GAP, GAP)  # the first wins a tie


class Delimited(Grid):
    def __init__(self, file: TextFile, hints: Hints) -> None:
        self.file = file
        with file.open() as text:
            lines = list(islice(text, SAMPLE_ROWS))
        self.delimiter = _given(hints.delimiter) or _sniff(lines)
        style = NumberStyle(hints.decimal, likely="," if self.delimiter == ";" else None)
        super().__init__(list(_split(lines, self.delimiter)), hints.words, style, file.notes)
        if self.delimiter in (WIDE_GAP, GAP):
            self._check_alignment()
        if style.decimal == ",":
            self.notes.append("Commas in numbers are read as decimal marks.")

    def _check_alignment(self) -> None:
        widest = max((len(record.cells) for record in self.sample), default=0)
        if 0 < widest < len(self.names):
            raise InputError(
                f"the header has {len(self.names)} words over {widest} columns. Quote the names that hold spaces"
            )

    def records(self) -> Iterator[Record]:
        with self.file.open() as text:
            yield from _split(text, self.delimiter)

    def blocks(self, columns: list[int], numeric: int) -> Iterator[list[Any]]:
        floats = set(columns[:numeric]) - set(columns[numeric:]) if self.style.decimal != "," else set()

        def parse(block: bytes, line: int) -> list[Any]:
            if self.delimiter not in (WIDE_GAP, GAP) and not _is_untidy(block):
                found = floats and self._regular(block, columns, floats)
                if found := found or self._regular(block, columns, set()):
                    return found
            records = _split(io.StringIO(block.decode(errors="replace"), newline=None), self.delimiter, line)
            return self.transposed(list(self.data_records(records)), columns)

        line, parsing = self.layout.first_line, deque[Future[list[Any]]]()
        with ThreadPoolExecutor(2) as pool:
            for block in self.file.blocks(line - 1):
                parsing.append(pool.submit(parse, block, line))
                line += count_lines(block)
                if len(parsing) > 3:
                    yield parsing.popleft().result()
            yield from (future.result() for future in parsing)

    def _regular(self, block: bytes, columns: list[int], floats: set[int]) -> list[Any] | None:
        width, first = len(self.names), block[: block.find(b"\n")].decode(errors="replace").rstrip("\r")
        names = [str(i) for i in range(max(width, first.endswith(self.delimiter) * first.count(self.delimiter) + 1))]
        kinds = {name: pa.float64() if i in floats else pa.string() for i, name in enumerate(names)}
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
                arrow_csv.ParseOptions(delimiter=self.delimiter),
                arrow_csv.ConvertOptions(column_types=kinds, null_values=[""]),
            )
        except pa.ArrowInvalid:
            return None
        if b'"' in block and len(table) != count_lines(block.rstrip(b"\r\n")) + 1:  # cells may span lines
            return None
        if not all(pc.all(_empty(cells)).as_py() for cells in table.columns[width:]):
            return None
        blank = _empty(table.column(columns[0]))
        if pc.any(blank).as_py():
            for cells in table.columns:
                blank = pc.and_(blank, _empty(cells))
            table = table.filter(pc.invert(blank))
        return [table.column(column).combine_chunks() for column in columns]


def _empty(cells: Any) -> Any:
    return cells.is_null() if cells.type == pa.float64() else pc.or_(pc.equal(cells, ""), pc.utf8_is_space(cells))


def _is_untidy(block: bytes) -> bool:
    """Whether it has comments, or quotes that Arrow and the csv module would take differently."""
    if b'"' in block and (b' "' in block or block.count(b'"') % 2):
        return True
    return any(mark in block for mark in b"#%/") and bool(re.search(rb'\n[ "]*(?:#|%|//)', b"\n" + block))


def _split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Record]:
    # A quote in a comment must not swallow the lines below it.
    tidy = (line.replace('"', "") if COMMENT.match(line) else line.replace("\0", "").rstrip("\x1a") for line in lines)
    if delimiter in (WIDE_GAP, GAP):
        gap = re.compile(r"[ \t]{2,}|\t" if delimiter == WIDE_GAP else r"[ \t]+")
        tidy = (gap.sub("\t", re.sub(r"^([#%]+)\s+", r"\1", line.strip())) for line in tidy)
    reader = csv.reader(tidy, delimiter="\t" if delimiter in (WIDE_GAP, GAP) else delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if first + reader.line_num > line + 1 and _holds_rows(cells, reader.dialect.delimiter):
                raise csv.Error
            yield Record(line, cells)
            line = first + reader.line_num
    except csv.Error:
        raise InputError(f"line {line} opens a quote that swallows the rows below it. Close or remove it") from None


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    inner = [line.split(delimiter) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(row) >= len(cells) and sum(kind_of(cell) == "number" for cell in row) > 1 for row in inner)


def _sniff(lines: list[str]) -> str:
    """The delimiter that leaves the most cells as numbers."""
    rows = [line for line in lines if line.strip() and not COMMENT.match(line)]
    rows = rows[len(rows) // 2 :][-16:]

    def numbers(delimiter: str) -> int:
        return sum(kind_of(cell) == "number" for row in rows for cell in next(_split([row], delimiter)).cells)

    best = max(DELIMITERS, key=numbers)
    if best == WIDE_GAP:  # unless the header is set with single spaces
        widths = [len(record.cells) for record in _split(lines, WIDE_GAP) if record.cells]
        first = next((r for r in _split(lines, WIDE_GAP) if len(r.cells) == widths[-1]), Record(0, []))
        if numbers(GAP) == numbers(WIDE_GAP) and any(kind_of(cell) == "number" for cell in first.cells):
            return GAP
    return best


def _given(delimiter: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": GAP}.get(delimiter or "", delimiter)
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ArgumentError("delimiter", f"must be one character, tab or space, not {delimiter!r}")
    return delimiter
