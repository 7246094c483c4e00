"""The released path of `nearest`, which lives in `index.nearest`."""

from stitchrl.estimators.index.nearest import nearest

__all__ = ["nearest"]
