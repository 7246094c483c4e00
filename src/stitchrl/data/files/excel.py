"""Excel workbooks, new (.xlsx) and old (.xls)."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from stitchrl.core.errors import InputError, first_line
from stitchrl.core.extras import require
from stitchrl.data.files.grid import Grid
from stitchrl.data.files.rows import Record
from stitchrl.data.limits import MAX_WORKBOOK_BYTES, check_bytes
from stitchrl.data.names import folded, listed, match
from stitchrl.data.tables.cells import NumberStyle
from stitchrl.data.tables.table import Hints

MOST_SHEET_ROWS = 1 << 20  # Excel's own limit

RowReader = Callable[[str], Iterator[Iterable[Any]]]  # the values in each row of the sheet with this title


class Sheet(Grid):
    line_word = "row"

    def __init__(self, read_rows: RowReader, title: str, hints: Hints) -> None:
        self.read_rows, self.title = read_rows, title
        super().__init__(hints.words, NumberStyle(hints.decimal), [])
        self.layout = self.layout._replace(least_cells=0)  # cells cannot slide in a sheet

    def records(self) -> Iterator[Record]:
        for line, row in enumerate(islice(self.read_rows(self.title), MOST_SHEET_ROWS), 1):
            cells = ["" if value is None else str(value) for value in row]
            while cells and not cells[-1]:
                cells.pop()
            yield Record(line, cells)


def read_xlsx(path: Path, hints: Hints) -> Sheet:
    with ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), "it", MAX_WORKBOOK_BYTES)
    with _workbook(path) as book:
        titles = [sheet.title for sheet in book.worksheets]
    return _chosen_sheet(partial(_xlsx_rows, path), titles, hints)


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    with path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield book


def _xlsx_rows(path: Path, title: str) -> Iterator[Iterable[Any]]:
    with _workbook(path) as book:
        sheet = book[title]
        sheet.reset_dimensions()  # many writers declare them wrongly
        yield from sheet.iter_rows(values_only=True)


def read_xls(path: Path, hints: Hints) -> Sheet:
    xlrd = require("xlrd", "excel", "Reading .xls files")
    check_bytes(path.stat().st_size, "it", MAX_WORKBOOK_BYTES)
    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO(), use_mmap=False, ragged_rows=True)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError) as error:
        raise InputError(
            f"it is encrypted, damaged or no workbook ({first_line(error)}). Save it as .xlsx or CSV, with no password"
        ) from None

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:  # its value is a code, which must not pass for a reading
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if is_whole else cell.value

    def read_rows(title: str) -> Iterator[Iterable[Any]]:
        return (map(value_of, row) for row in book.sheet_by_name(title).get_rows())

    return _chosen_sheet(read_rows, book.sheet_names(), hints)


def _chosen_sheet(read_rows: RowReader, titles: list[str], hints: Hints) -> Sheet:
    """The sheet that the user named, or else the first with most of the columns that they named."""
    if hints.sheet is not None:
        if (title := match(str(hints.sheet), titles)) is None and hints.sheet not in range(len(titles)):
            raise InputError(f"it has no sheet {hints.sheet!r}. It has {listed(titles)}")
        return Sheet(read_rows, title or titles[int(hints.sheet)], hints)
    sheets, errors = [], []
    for title in titles:
        try:
            sheets.append(Sheet(read_rows, title, hints))
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0]
    best = max(sheets, key=lambda sheet: sum(folded(name) in hints.words for name in sheet.names))
    if len(sheets) > 1:
        best.notes.append(f"Read the sheet {best.title!r}, of {listed(titles)}. dataset.sheet picks another.")
    return best
