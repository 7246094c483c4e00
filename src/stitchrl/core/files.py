"""Writes that are whole or absent, whenever the process dies or the disk fills."""

import json
import math
import os
from pathlib import Path
from typing import Any

from stitchrl.core.errors import InputError


def write_whole(path: Path, content: str | bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Free space or pick another folder") from None


def plain(value: Any) -> Any:
    """`value` in strict JSON's terms: lists for arrays, null for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(document: Any) -> str:
    return json.dumps(plain(document), indent=1, allow_nan=False) + "\n"


def read_json(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """A stored document whose `format_version` this release can read."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not valid JSON, so it is not a stitchrl {kind}") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has no valid format_version, so it is not a stitchrl {kind}")
    if version > newest:
        raise InputError(
            f"{path} has format_version {version}, but this stitchrl reads up to {newest}. Upgrade stitchrl"
        )
    return document
