"""CSV tables in which users' text stays text."""

import csv
import io
from collections.abc import Sequence
from typing import Any


def csv_text(records: Sequence[dict[str, Any]]) -> str:
    text, names = io.StringIO(), list(dict.fromkeys(name for record in records for name in record))
    rows: list[list[Any]] = [names, *([record.get(name) for name in names] for record in records)]
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A cell that no spreadsheet runs as a formula; empty for NaN."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        try:
            float(cell)
        except ValueError:
            return f"'{cell}"
    return None if cell != cell else cell
