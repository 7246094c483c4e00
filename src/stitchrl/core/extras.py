"""Optional dependencies."""

from importlib import import_module
from typing import Any

from stitchrl.core.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs {module}. Install the extra: pip install 'stitchrl[{extra}]'") from None
