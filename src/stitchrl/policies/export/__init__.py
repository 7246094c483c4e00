"""Writes a policy in a form that runs without stitchrl."""

from stitchrl.policies.export.files import export_onnx, export_policy

__all__ = ["export_onnx", "export_policy"]
