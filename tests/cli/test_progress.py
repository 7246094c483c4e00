import re
import time

import numpy as np

from stitchrl.core.jit import compiled
from stitchrl.core.progress import REDRAW, Progress, advance


def test_each_phase_has_a_name_a_total_and_the_time_left(capsys):
    progress = Progress(is_shown=True)
    progress.plan("Reading", "Searching")
    with progress.phase("Searching"):
        advance(0.25)
        time.sleep(3 * REDRAW)
    assert re.search(r"\[2/2\] Searching +25%.* gone, \d\d:\d\d left", capsys.readouterr().err)


def test_compiling_is_named_while_it_lasts(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("stitchrl.core.progress.REDRAW", 0.005)

    @compiled(allocates=True)
    def total(values):
        return np.sort(values).sum()

    with Progress(is_shown=True).phase("Searching"):
        assert total(np.ones(3)) == 3
    assert re.search(r"Compiling \d+ of \d+, first run only .* left", capsys.readouterr().err)
