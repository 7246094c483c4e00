"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from stitchrl.core.errors import InputError
from stitchrl.core.extras import require
from stitchrl.data.files.layout import SAMPLE_ROWS, Grid, Record
from stitchrl.data.limits import MAX_WORKBOOK_BYTES, check_bytes
from stitchrl.data.names import folded, listed, match
from stitchrl.data.tables.cells import NumberStyle
from stitchrl.data.tables.table import Hints

MOST_SHEET_ROWS = 1 << 20  # Excel's own limit


class Sheet(Grid):
    line_word = "row"

    def __init__(self, path: Path, title: str, hints: Hints) -> None:
        self.path, self.title = path, title
        sample = list(islice(self.records(), SAMPLE_ROWS))
        super().__init__(sample, hints.words, NumberStyle(hints.decimal), [])
        self.layout = self.layout._replace(least_cells=0)  # cells cannot slide in a sheet

    def records(self) -> Iterator[Record]:
        with _workbook(self.path) as book:
            sheet = book[self.title]
            sheet.reset_dimensions()  # many writers declare them wrongly
            for line, row in enumerate(islice(sheet.iter_rows(values_only=True), MOST_SHEET_ROWS), 1):
                cells = ["" if value is None else str(value) for value in row]
                while cells and not cells[-1]:
                    cells.pop()
                yield Record(line, cells)


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    with path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield book


def read_workbook(path: Path, hints: Hints) -> Sheet:
    """The sheet that the user named, or else the first with most of the columns that they named."""
    with ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), "it", MAX_WORKBOOK_BYTES)
    with _workbook(path) as book:
        titles = [sheet.title for sheet in book.worksheets]
    if hints.sheet is not None:
        if (title := match(str(hints.sheet), titles)) is None and hints.sheet not in range(len(titles)):
            raise InputError(f"it has no sheet {hints.sheet!r}. It has {listed(titles)}")
        return Sheet(path, title or titles[int(hints.sheet)], hints)
    sheets, errors = [], []
    for title in titles:
        try:
            sheets.append(Sheet(path, title, hints))
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0]
    best = max(sheets, key=lambda sheet: sum(folded(name) in hints.words for name in sheet.names))
    if len(sheets) > 1:
        best.notes.append(f"Read the sheet {best.title!r}, of {listed(titles)}. dataset.sheet picks another.")
    return best
