"""What a policy remembers of the log that it came from. None of it changes an action."""

from dataclasses import dataclass, field
from typing import Any, Self

from stitchrl.core.arrays import Array
from stitchrl.core.errors import choice, number
from stitchrl.data import Batch
from stitchrl.data.schema import Schema

VERDICTS = ("supported", "doubtful", "unsupported")


@dataclass(frozen=True)
class Origin:
    """`ranges` and `units` go by column name. A derived state goes by its expression."""

    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    verdict: str | None = None
    objections: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, batch: Batch, schema: Schema) -> Self:
        """`schema` is the policy's, whose names stand for the batch's columns in order."""
        columns: list[tuple[Any, Array]] = []
        if loops := batch.loops:
            columns += zip(schema.state, loops.measured.T, strict=True)
            columns += zip(schema.setpoint, loops.setpoints.T, strict=False)
            columns += zip(schema.disturbance, loops.disturbances.T, strict=False)
            columns += zip(schema.action, loops.actions.T, strict=True)
        else:
            columns += [
                *zip(schema.state, batch.states.T, strict=False),
                *zip(schema.action, batch.actions.T, strict=True),
            ]
        ranges = {name: (float(values.min()), float(values.max())) for name, values in columns if isinstance(name, str)}
        return cls(ranges, {name: unit for name, unit in batch.units.items() if name in [*ranges, *schema.measured]})

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        """From policy.json, where the first release wrote none of these."""
        ranges = dict(document.get("ranges") or {})
        verdict = document.get("verdict")
        return cls(
            {name: (number("ranges", low), number("ranges", high)) for name, (low, high) in ranges.items()},
            {name: str(unit) for name, unit in dict(document.get("units") or {}).items()},
            None if verdict is None else choice("verdict", verdict, VERDICTS),
            [str(objection) for objection in document.get("objections") or []],
        )

    def outside(self, values: dict[str, float]) -> list[str]:
        """The names whose value lies outside its logged range."""
        known = ((name, value, *self.ranges[name]) for name, value in values.items() if name in self.ranges)
        return [name for name, value, low, high in known if value < low or value > high]
