"""The released path of `Geometry`, which lives in `diagnostics.geometry`."""

from stitchrl.estimators.diagnostics.geometry import Geometry

__all__ = ["Geometry"]
