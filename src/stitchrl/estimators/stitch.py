"""The released path of `stitch`, which lives in `stitching.kernel`."""

from stitchrl.estimators.stitching.kernel import stitch

__all__ = ["stitch"]
