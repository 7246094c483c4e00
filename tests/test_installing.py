import os
import subprocess
import sys

import pytest

from stitchrl import InputError, read_batch


def test_a_library_that_fails_to_load_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    (tmp_path / "log.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(600))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    with pytest.raises(InputError, match=r"^h5py fails to load: numpy\.dtype size changed.*reinstall"):
        read_batch(tmp_path / "log.h5")


def test_it_runs_where_no_folder_can_keep_compiled_code():
    """The tests may run as root, who can write anywhere, so numba is told that no folder is writable."""
    program = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import stitchrl
print(stitchrl.LinearPolicy([[2.0]])([3.0])[0])
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=os.environ)
    assert run.stdout == "6.0\n" and run.stderr.count("Set NUMBA_CACHE_DIR") >= 1
