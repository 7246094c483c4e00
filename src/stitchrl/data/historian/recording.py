"""How a historian kept a tag, and the words for it."""

from enum import Enum
from typing import NamedTuple

from stitchrl.core.arrays import Array
from stitchrl.core.text import duration, rounded
from stitchrl.data.clock import Clock

SPARSE = 0.1  # of the rows. A band as wide as the sensor's noise leaves a fifth or more
THIN = 0.8  # of the rows. A real tag often repeats a reading now and then, which changes little


class Kind(Enum):
    EVERY_ROW = "every row"  # nothing was lost, as far as the values show
    HELD = "held"  # a reading is repeated until the next
    INTERPOLATED = "interpolated"  # straight lines join the readings


class Recording(NamedTuple):
    kind: Kind
    is_recorded: Array  # the rows with a true reading; both neighbours of a corner that falls between two rows
    tolerance: float  # about how far the true signal may have been from the filled-in one
    resolution: float  # the step to which the values are rounded, or 0 if none shows
    interval: float | None = None  # rows from one reading to the next, if a timer took them and no compression
    is_stale: bool = False  # whether the values were held with no band or timer to explain it, as when a link drops

    @property
    def is_thin(self) -> bool:
        """Whether so many readings were lost that the rows misstate how the tag moved."""
        return self.kind is not Kind.EVERY_ROW and self.is_recorded.mean() < THIN

    @property
    def is_sparse(self) -> bool:
        """Whether so few are left that the rows show little but the tag's largest moves."""
        return self.kind is not Kind.EVERY_ROW and self.is_recorded.mean() < SPARSE

    def in_words(self, tag: str, clock: Clock) -> str:
        """What was found, and the mend."""
        if self.kind is Kind.EVERY_ROW:
            return f"{tag!r} has a reading on every row."
        if self.interval:
            filling = "held" if self.kind is Kind.HELD else "joined by straight lines"
            return (
                f"{tag!r} has a reading only every {duration(self.interval * clock.period, clock.unit)}, "
                f"{filling} over rows of {duration(clock.period, clock.unit)}. "
                "Export the raw values, or have the historian read the tag more often."
            )
        share = f"{rounded(100 * self.is_recorded.mean(), 2)}% of the rows"
        if self.is_stale:
            return (
                f"{tag!r} often repeats its last value exactly, and only {share} have a new reading. "
                "Export the raw values, and check the historian's compression and its link to the controller."
            )
        rest = "hold the last" if self.kind is Kind.HELD else "are interpolated"
        return compression_in_words(tag, self.kind, self.tolerance, f"{share} have a reading, and the rest {rest}")


def compression_in_words(tag: str, kind: Kind, tolerance: float, extent: str) -> str:
    method = (
        "dead-band compression of about" if kind is Kind.HELD else "swinging-door compression, or the like, of roughly"
    )
    return (
        f"{tag!r} shows {method} {rounded(tolerance, 2)}: {extent}. "
        "Export uncompressed raw values, or lower the tag's compression deviation."
    )


class LoopRecordings(NamedTuple):
    measured: Recording
    setpoint: Recording
    action: Recording

    @property
    def is_whole(self) -> bool:
        """Whether the measurement and the action both have a reading on every row."""
        return self.measured.kind is self.action.kind is Kind.EVERY_ROW
