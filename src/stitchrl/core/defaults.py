"""The shipped config files. They are the one place for the recipes' defaults, with Hydra or without it."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parents[1]
# In a checkout, never the copy that an editable install leaves behind.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


@cache
def _file(group: str, option: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / group / f"{option}.yaml").read_text(encoding="utf-8"))


def defaults_of(group: str, option: str) -> dict[str, Any]:
    """The keys of a config group's option, with those of the options that it extends."""
    own = _file(group, option)
    inherited: dict[str, Any] = {}
    for parent in own.get("defaults", []):
        if isinstance(parent, str) and parent != "_self_":
            inherited |= defaults_of(group, parent)
    return inherited | {key: value for key, value in own.items() if key not in ("defaults", "_target_")}
