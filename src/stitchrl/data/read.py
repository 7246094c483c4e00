"""`read_batch` takes a log through three stages: `files` gives a table, `cleaning` a log, `transitions` a batch."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from stitchrl.core.errors import ArgumentError, InputError, choice, first_line, whole
from stitchrl.data.batch import Batch
from stitchrl.data.limits import MAX_LAGS
from stitchrl.data.names import folded

Column = str | int
Columns = Column | Sequence[Column]


def read_batch(
    path: Any,
    *,
    state: Columns | None = None,
    action: Columns | None = None,
    setpoint: Column | float | Sequence[Column | float] | None = None,
    disturbance: Columns | None = None,
    next_state: Columns | None = None,
    cost: Column | None = None,
    reward: Column | None = None,
    episode: Column | None = None,
    terminal: Column | None = None,
    timeout: Column | None = None,
    start: Column | None = None,
    time: Column | None = None,
    lags: int | None = 0,
    n: int | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Batch:
    """The transitions in a file or folder, a data frame, a dictionary of columns or a two-dimensional array.

    A column is a name, a position from 0 or an expression. A role that is None goes to a column with a usual
    name, such as `observations`; False leaves it empty. Without `next_state`, consecutive rows of an episode
    are paired. `n` keeps only the first transitions. `print(batch.account)` shows what was understood.

    With a `setpoint`, a column or a number for each state, the log is one of control loops and needs no cost.
    """
    if path is None:
        raise ArgumentError("path", "is needed: the file to read")
    keys: dict[str, Any] = {"state": state, "action": action, "next_state": next_state, "cost": cost, "reward": reward}
    keys |= {"episode": episode, "terminal": terminal, "timeout": timeout, "start": start, "time": time}
    keys |= {"setpoint": setpoint, "disturbance": disturbance}
    lags, most = whole("lags", lags or 0, 0, MAX_LAGS), None if n is None else whole("n", n)
    if decimal is not None:
        choice("decimal", decimal, (".", ","))

    from stitchrl.data.cleaning.log import Log
    from stitchrl.data.files.detect import open_table
    from stitchrl.data.files.records import from_python
    from stitchrl.data.tables.cells import BadCell
    from stitchrl.data.tables.table import Hints
    from stitchrl.data.transitions.assembly import batch_of

    hints = Hints(
        folded(" ".join(str(key) for key in keys.values() if key is not None)), sheet, delimiter, decimal, encoding
    )
    is_file = isinstance(path, str | os.PathLike)
    source = os.fspath(path) if is_file else "the data"
    try:
        with ExitStack() as stack:
            table = open_table(Path(path).expanduser(), hints, stack) if is_file else from_python(path)
            try:
                batch = batch_of(Log(table, keys), lags, most)
            except BadCell as bad:
                raise InputError(f"{table.place(bad.row)}, column {bad.column!r}: {bad.problem}") from None
    except (ArgumentError, MemoryError):
        raise
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except Exception as error:  # every library has its own exceptions for a damaged file
        if isinstance(error, FileNotFoundError | PermissionError):
            raise InputError(f"cannot read {source}: {os.strerror(error.errno or 0)}. Check the path") from None
        cause = first_line(error)
        raise InputError(f"cannot read {source}: {cause}. If it is damaged or cut short, export it again") from error
    for warning in batch.account.warnings if batch.account else ():
        logging.getLogger("stitchrl").warning(warning)
    return batch
