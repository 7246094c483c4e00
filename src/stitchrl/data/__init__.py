"""Transitions: the `Batch` that holds them, readers for files, and built-in systems."""

from stitchrl.data.batch import Batch
from stitchrl.data.read import read_batch

__all__ = ["Batch", "read_batch"]
