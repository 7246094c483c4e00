"""Libraries that are optional, or that fail to load."""

from importlib import import_module
from traceback import walk_tb
from typing import Any

from stitchrl.core.errors import InputError, InstallError, first_line


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in (module, module.partition(".")[0]):
            raise InputError(f"{purpose} needs {module}. Install the extra: pip install 'stitchrl[{extra}]'") from None
        raise (failed_import(error) or error) from None


def failed_import(error: Exception) -> InstallError | None:
    """None unless it came from an import. A library that was built for another NumPy raises a ValueError there."""
    loading = [
        frame.f_globals["__name__"] for frame, _ in walk_tb(error.__traceback__) if frame.f_code.co_name == "<module>"
    ]
    names = [
        name for name in [*loading, getattr(error, "name", None) if isinstance(error, ImportError) else None] if name
    ]
    if not names and not isinstance(error, ImportError):
        return None
    library = next((name for name in names if not name.startswith("stitchrl")), "a library").partition(".")[0]
    return InstallError(
        f"{library} fails to load: {first_line(error)}. The installation is at fault, so reinstall or upgrade it"
    )
