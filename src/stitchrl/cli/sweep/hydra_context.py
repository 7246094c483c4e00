"""What a user's own class may expect of Hydra in a job that Hydra did not start: its config, and its logging."""

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def has_own_classes(node: Any) -> bool:
    if isinstance(node, dict):
        is_own = not str(node.get("_target_", "stitchrl.")).startswith("stitchrl.")
        return is_own or has_own_classes(list(node.values()))
    return isinstance(node, list) and any(map(has_own_classes, node))


@contextmanager
def hydra_config(config: dict[str, Any], hydra: dict[str, Any] | None) -> Iterator[None]:
    """It takes longer than one of the paper's searches, so `hydra` is None where no class could ask for it."""
    if hydra is None:
        yield
        return
    from hydra.core.hydra_config import HydraConfig
    from hydra.core.utils import setup_globals
    from omegaconf import OmegaConf

    from stitchrl.cli.sweep.job_config import escaped

    setup_globals()
    holder = HydraConfig.instance()
    before, holder.cfg = holder.cfg, OmegaConf.create(escaped(config) | {"hydra": hydra})
    try:
        yield
    finally:
        holder.cfg = before


@contextmanager
def job_logging(hydra: dict[str, Any] | None) -> Iterator[io.StringIO]:
    """Hydra's default, with the file kept in memory, since a worker may have no shared folder."""
    text, root = io.StringIO(), logging.getLogger()
    if hydra is None:
        yield text
        return
    handlers, level = [logging.StreamHandler[Any](stream) for stream in (text, sys.stdout)], root.level
    root.setLevel(logging.INFO)
    for handler in handlers:
        handler.setFormatter(logging.Formatter(hydra["job_logging"]["formatters"]["simple"]["format"]))
        root.addHandler(handler)
    try:
        yield text
    finally:
        root.setLevel(level)
        for handler in handlers:
            root.removeHandler(handler)
