"""`stitchrl verify BEFORE [AFTER] [KEY=VALUE ...]`."""

import inspect
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from stitchrl.api.verifying import verify
from stitchrl.cli.columns import found_keys
from stitchrl.cli.instantiate import instantiate
from stitchrl.cli.quoting import mended
from stitchrl.core.defaults import defaults_of
from stitchrl.core.errors import ArgumentError, InputError, choice, nearest_hint
from stitchrl.data import read_batch
from stitchrl.policies.block import Block
from stitchrl.policies.forms import FORMS
from stitchrl.reports.text import coloured
from stitchrl.tasks.recipe import Recipe

# A retuning's command can be pasted. These keys of it steer only its search and its records.
IDLE_KEYS = ("experiment", "seed", "algorithm", "parallel", "tracking", "report")
_BLOCK_KEYS = {f"block.{name}": name for name in inspect.signature(Block).parameters}
_KEYWORDS = {
    **{f"dataset.{name}": name for name in list(inspect.signature(read_batch).parameters)[1:]},
    **{f"recipe.{name}": name for name in inspect.signature(Recipe).parameters},
    "policy.bounds": "bounds",
    "block.previous": "previous",
    "earlier": "earlier",
}


def verify_logs(words: list[str], loop: str | None = None, loop_list: Path | None = None) -> None:
    """`words` holds one or two logs, and the keys. A word is a key if it has an = and names no file."""
    logs = [word for word in words if "=" not in word or Path(word).exists()]
    if not 1 <= len(logs) <= 2:
        raise InputError("verify takes a log from before the change and one from after it, or one log that holds both")
    given = dict(
        _parsed(word) for word in words if word not in logs and word.split("=")[0].split(".")[0] not in IDLE_KEYS
    )
    reading = {key.removeprefix("dataset."): value for key, value in given.items() if key.startswith("dataset.")}
    found = found_keys(Path(logs[0]), reading, loop, loop_list)
    given = {"block.form" if key == "block" else key: value for key, value in found.items()} | given
    keys = {_KEYWORDS[key]: value for key, value in given.items() if key in _KEYWORDS}
    if block := {_BLOCK_KEYS[key]: value for key, value in given.items() if key in _BLOCK_KEYS}:
        choice("block", block.get("form", "standard"), FORMS)
        keys["block"] = instantiate(
            "block", {"_target_": "stitchrl.Block.per_loop", **defaults_of("block", "standard"), **block}
        )
    try:
        check = verify(*logs, **keys)
    except ArgumentError as error:
        key = next((key for key, name in _KEYWORDS.items() if name == error.name), error.name)
        raise InputError(f"{key} {error.problem}") from None
    print(*map(coloured, repr(check).splitlines()), sep="\n")


def _parsed(word: str) -> tuple[str, Any]:
    key, _, text = word.partition("=")
    if key == "earlier":
        return key, text
    if key not in (known := [*_KEYWORDS, *_BLOCK_KEYS, "block"]):
        raise InputError(f"verify has no key {key!r}.{nearest_hint(key, known)}")
    try:
        (parsed,) = OverridesParser.create().parse_overrides([mended(word)])
    except HydraException:
        raise InputError(f"cannot parse {word}. Write KEY=VALUE, and quote special characters") from None
    if parsed.is_sweep_override():
        raise InputError(f"{key} has several values. Put a list in brackets: '{key}=[{text}]'")
    return "block.form" if key == "block" else key, parsed.value()
