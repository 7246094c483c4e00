"""Step sizes and perturbation sizes."""

from collections.abc import Callable

from stitchrl.core.errors import number, positive


class Schedule:
    """scale / (t + offset)^decay for t = 1, 2, … The default is the paper's a(t) = 1/t."""

    def __init__(self, scale: float = 1.0, decay: float = 1.0, offset: float = 0.0) -> None:
        self.scale = positive("scale", scale)
        self.decay = number("decay", decay, 0, 2)
        self.offset = number("offset", offset, low=0)

    def __call__(self, t: int) -> float:
        return self.scale / (t + self.offset) ** self.decay


ScheduleLike = float | Callable[[int], float]
HARMONIC = Schedule()


def as_schedule(name: str, value: ScheduleLike, decay: float = 0.0) -> Callable[[int], float]:
    """A number stands for number / t^decay."""
    return value if callable(value) else Schedule(positive(name, value), decay)
