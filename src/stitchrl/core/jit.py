"""How the hot loops are compiled: cached on disk, free of the GIL, and never with fast-math."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from numba import njit


def compiled(*callees: ModuleType, allocates: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that calls compiled code from the modules `callees`.

    numba's cache watches only the function's own file, so the callees' source goes into the cache's name.
    Without `allocates`, arrays are not reference-counted, which would cost more than a search of the tree.
    """
    sources = b"".join(Path(inspect.getfile(module)).read_bytes() for module in callees)
    digest = hashlib.sha256(sources).hexdigest()[:8]

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{digest}"
        return njit(cache=True, nogil=True, error_model="numpy", _nrt=allocates)(function)

    return decorate


inlined = njit(inline="always", error_model="numpy", _nrt=False)
