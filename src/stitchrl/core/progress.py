"""Shows what long work is doing, on one line of a terminal or a notebook."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import ClassVar

REDRAW = 0.2  # seconds; quicker phases show nothing
_BAR = "{desc} {percentage:3.0f}%|{bar:10}| {elapsed} gone, {remaining} left"
_UNBEGUN = "{desc} {elapsed} gone"  # until some of it is done, nothing says how long it will take


def is_watched() -> bool:
    """Whether a person sees standard error: it is a terminal, or a notebook's cell."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


@dataclass
class Stage:
    name: str
    share: float = 0.0  # that is done
    began: float = field(default_factory=time.monotonic)

    def line(self) -> str:
        from tqdm import tqdm

        share, seconds = min(self.share, 1.0), time.monotonic() - self.began
        is_ascii = (sys.stderr.encoding or "").lower() != "utf-8"
        return tqdm.format_meter(share, 1.0, seconds, None, self.name, is_ascii, bar_format=_BAR if share else _UNBEGUN)


class Progress:
    """One named phase at a time. Threads may advance it together."""

    shown: ClassVar[list[Stage]] = []  # the phase on the screen, then anything that interrupts it

    def __init__(self, is_shown: bool = False) -> None:
        self._is_shown = is_shown
        self._plan: tuple[str, ...] = ()

    def plan(self, *names: str) -> None:
        """These phases will come, so each can say how many are left."""
        self._plan = names

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        if not self._is_shown or self.shown:
            yield
            return
        number = f"[{self._plan.index(name) + 1}/{len(self._plan)}] " if name in self._plan else ""
        is_over = threading.Event()
        painter = threading.Thread(target=self._paint, args=[is_over], daemon=True)
        self.shown.append(Stage(number + name))
        painter.start()
        try:
            yield
        finally:
            is_over.set()
            painter.join()
            self.shown.clear()

    def _paint(self, is_over: threading.Event) -> None:
        width = 0
        while not is_over.wait(REDRAW):
            line = self.shown[-1].line()[: shutil.get_terminal_size().columns - 1]
            width = max(width, len(line))
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
        if width:
            print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)


def advance(share: float) -> None:
    """This much more of the present phase is done."""
    for stage in Progress.shown[:1]:
        stage.share += share


@contextmanager
def interruption(stage: Stage) -> Iterator[None]:
    """Show other work for a while. Its time does not count as the phase's."""
    if not Progress.shown:
        yield
        return
    began = time.monotonic()
    Progress.shown.append(stage)
    try:
        yield
    finally:
        Progress.shown.remove(stage)
        Progress.shown[0].began += time.monotonic() - began
