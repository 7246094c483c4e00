"""Picks the format by a file's suffix, and writes it."""

import logging
from pathlib import Path

from stitchrl.core.errors import InputError
from stitchrl.core.files import write_whole
from stitchrl.policies.base import Policy

SUFFIXES = (".c", ".st", ".onnx")
FAMILIES = ("linear", "affine", "rbf", "mlp", "pid")


def export_policy(policy: Policy, path: str | Path) -> list[Path]:
    """Write C99 (.c, with its .h), a Structured Text function block (.st) or an ONNX model (.onnx).

    The code takes its names from the file's stem. Returns the files that were written.
    """
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"the name must end in .c for C, .st for Structured Text, or .onnx, unlike {path}")
    return _export(policy, path, path.suffix.lower())


def export_onnx(policy: Policy, path: str | Path) -> None:
    """Write a float32 model from `measurements` (m, inputs) to `actions` (m, dim u), in the log's units.

    A PID also takes its `state` and gives `next_state`. The metadata names all the columns.
    """
    _export(policy, Path(path), ".onnx")


def _export(policy: Policy, path: Path, suffix: str) -> list[Path]:
    from stitchrl.policies.export.c_code import c_files
    from stitchrl.policies.export.heading import warning_for
    from stitchrl.policies.export.onnx_model import onnx_model
    from stitchrl.policies.export.structured_text import function_block

    if policy.family not in FAMILIES:
        raise InputError(f"only {', '.join(FAMILIES)} policies can be exported, not {policy.family}")
    contents: dict[Path, str | bytes]
    if suffix == ".c":
        contents = dict(zip((path, path.with_suffix(".h")), c_files(policy, path.stem), strict=True))
    else:
        contents = {path: function_block(policy, path.stem) if suffix == ".st" else onnx_model(policy)}
    for file, content in contents.items():
        write_whole(file, content)
    if warning := warning_for(policy):
        logging.getLogger("stitchrl").warning(warning)
    return list(contents)
