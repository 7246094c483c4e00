"""Lets a long search go on where it was stopped."""

import io
import time
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from stitchrl.core.errors import InputError
from stitchrl.core.files import write_whole
from stitchrl.search import Search

CHECKPOINT_VERSION = 1
LEAST_INTERVAL = 1.0  # seconds
LARGEST_SHARE = 0.03  # of the time, for writing


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path, self._due = path, time.monotonic() + LEAST_INTERVAL

    def restore(self, search: Search) -> bool:
        """A search is determined by its seed, so a damaged checkpoint costs only time."""
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                snapshot = {name: array if array.ndim else array.item() for name, array in stored.items()}
        except (OSError, ValueError, EOFError, BadZipFile):
            return False
        if (version := snapshot.get("format_version", 0)) > CHECKPOINT_VERSION:
            raise InputError(f"{self.path} has format_version {version}. Upgrade stitchrl, or remove the file")
        search.restore(snapshot)
        return True

    def save_if_due(self, search: Search) -> None:
        if time.monotonic() >= self._due:
            self.save(search)

    def save(self, search: Search) -> None:
        start, content = time.monotonic(), io.BytesIO()
        # Neither a full disk nor a state that only pickle could store is a reason to stop searching.
        with suppress(InputError, ValueError):
            arrays = {name: np.asarray(value) for name, value in search.snapshot().items()}
            if not any(array.dtype.hasobject for array in arrays.values()):
                np.savez(content, format_version=CHECKPOINT_VERSION, **arrays)  # type: ignore[arg-type]
                write_whole(self.path, content.getvalue())
        self._due = time.monotonic() + max(LEAST_INTERVAL, (time.monotonic() - start) / LARGEST_SHARE)
