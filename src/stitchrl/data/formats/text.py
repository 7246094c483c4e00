"""Delimited text. Arrow splits the regular stretches, and Python's csv module the untidy ones."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from stitchrl.core.errors import ArgumentError, InputError
from stitchrl.data.formats.cells import NumberStyle, kind_of
from stitchrl.data.formats.layout import COMMENT, SAMPLE_ROWS, Grid, Record
from stitchrl.data.formats.stream import TextFile
from stitchrl.data.formats.table import Hints

WIDE_GAP, GAP = "  ", " "  # two spaces or more, which lets a cell hold one; and any run of spaces
DELIMITERS = ("\t", ";", "|", ",", WIDE_GAP, GAP)  # the first wins a tie
BLOCK = 1 << 20


class Delimited(Grid):
    def __init__(self, file: TextFile, hints: Hints) -> None:
        self.file = file
        with file.open() as text:
            lines = list(islice(text, SAMPLE_ROWS))
        self.delimiter = _given(hints.delimiter) or _sniff(lines)
        style = NumberStyle(hints.decimal, likely="," if self.delimiter == ";" else None)
        super().__init__(list(_split(lines, self.delimiter)), hints.words, style, file.notes)
        if self.delimiter in (WIDE_GAP, GAP):
            self._check_alignment(lines)
        if style.decimal == ",":
            self.notes.append("Commas in numbers are read as decimal marks.")

    def _check_alignment(self, lines: list[str]) -> None:
        widest = max((len(r.cells) for r in self.data_records(_split(lines, self.delimiter))), default=0)
        if 0 < widest < len(self.names):
            raise InputError(
                f"the header has {len(self.names)} words over {widest} columns. Quote the names that hold spaces"
            )

    def records(self) -> Iterator[Record]:
        with self.file.open() as text:
            yield from _split(text, self.delimiter)

    def blocks(self, columns: list[int]) -> Iterator[list[Any]]:
        with self.file.open() as text:
            line = 1 + sum(1 for _ in islice(text, self.layout.first_line - 1))
            while block := text.read(BLOCK) + text.readline():
                if '"' in block and block.count('"') % 2:  # a quoted cell may span lines
                    for more in islice(text, 1000):
                        block += more
                        if more.count('"') % 2:
                            break
                found = self._regular(block, columns)
                if found is None:
                    records = self.data_records(_split(io.StringIO(block), self.delimiter, line))
                    found = self.transposed(list(records), columns)
                yield found
                line += block.count("\n")

    def _regular(self, block: str, columns: list[int]) -> list[Any] | None:
        if self.delimiter in (WIDE_GAP, GAP) or (any(mark in block for mark in '"#%/') and _is_untidy(block)):
            return None
        width = len(self.names)
        spare = block.partition("\n")[0].endswith(self.delimiter) and block.partition("\n")[0].count(self.delimiter)
        names = [str(i) for i in range(max(width, spare + 1))]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(use_threads=False, block_size=16 * BLOCK, column_names=names),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values='"' in block),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
                pa.system_memory_pool(),
            )
        except pa.ArrowInvalid:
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
    return pc.or_(pc.equal(cells, ""), pc.utf8_is_space(cells))


def _is_untidy(block: str) -> bool:
    """Whether it has comments, or quotes that Arrow and the csv module would take differently."""
    return ' "' in block or block.count('"') % 2 == 1 or bool(re.search(r"\n[ \"]*(?:#|%|//)", "\n" + block))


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
            if any(cell.count("\n") > 1 and cell.count(delimiter) >= cell.count("\n") * len(cells) for cell in cells):
                raise csv.Error
            yield Record(line, cells)
            line = first + reader.line_num
    except csv.Error:
        raise InputError(f"line {line} opens a quote that swallows the rows below it. Close or remove it") from None


def _sniff(lines: list[str]) -> str:
    """The delimiter that leaves the most cells as numbers."""
    rows = [line for line in lines if line.strip() and not COMMENT.match(line)]
    rows = rows[len(rows) // 2 :][-40:]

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
