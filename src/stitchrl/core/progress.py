"""Shows what long work is doing, in a terminal or a notebook."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_BAR = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed} gone, {remaining} left"


def is_watched() -> bool:
    """Whether a person sees standard error: it is a terminal, or a notebook's cell."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class Progress:
    """One named phase at a time. Threads may advance it together."""

    def __init__(self, is_shown: bool = False) -> None:
        self._is_shown = is_shown
        self._bar: Any = None

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        if not self._is_shown:
            yield
            return
        from tqdm import tqdm

        with tqdm(desc=name, total=1.0, leave=False, bar_format=_BAR, smoothing=0) as self._bar:
            yield

    def advance(self, share: float) -> None:
        """This much more of the phase is done."""
        if self._bar is not None:
            with self._bar.get_lock():
                self._bar.update(min(share, 1.0 - self._bar.n))
