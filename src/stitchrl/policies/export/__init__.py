"""Writes a policy in a form that runs without stitchrl."""

from stitchrl.policies.export.onnx_model import export_onnx

__all__ = ["export_onnx"]
