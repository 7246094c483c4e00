"""Shows numba's compiling as a phase of its own, with a total and the time left."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from numba.core import event

from stitchrl.core.progress import Stage, interruption

MOST_OF_ONE = 0.95  # of a routine's share, which the bar shows while that routine overruns its estimate


class _Compiling(Stage):
    """Within one routine, the bar moves at the pace of the earlier ones."""

    done = effort = total = 1.0
    pace, routine_began = 1.0, 0.0

    def line(self) -> str:
        own = min((time.monotonic() - self.routine_began) / self.pace, MOST_OF_ONE * self.effort)
        self.share = (self.done + own) / self.total
        return super().line()


class Watcher(event.Listener):
    """`efforts` has, for each routine that has been imported, roughly the seconds that it takes to compile."""

    def __init__(self) -> None:
        self.efforts: dict[Any, float] = {}
        self._outermost: Any = None
        self._count, self._done, self._seconds = 0, 0.0, 0.0
        self._showing = ExitStack()

    def on_start(self, started: Any) -> None:
        routine = started.data["dispatcher"]
        if self._outermost is not None or routine not in self.efforts:
            return
        to_come = [effort for other, effort in self.efforts.items() if other is routine or not _is_cached(other)]
        stage = _Compiling(f"Compiling {self._count + 1} of {self._count + len(to_come)}, first run only")
        stage.done, stage.effort, stage.total = self._done, self.efforts[routine], self._done + sum(to_come)
        stage.pace, stage.routine_began = self._seconds / self._done if self._done else 1.0, stage.began
        stage.began -= self._seconds
        self._outermost, self._stage = routine, stage
        self._showing.enter_context(interruption(stage))

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._outermost:
            self._count, self._done = self._count + 1, self._done + self._stage.effort
            self._seconds, self._outermost = time.monotonic() - self._stage.began, None
            self._showing.close()


def _is_cached(routine: Any) -> bool:
    return any(Path(routine.stats.cache_path).glob(f"*.{routine.py_func.__qualname__}-*.nbi"))


WATCHER = Watcher()
event.register("numba:compile", WATCHER)
