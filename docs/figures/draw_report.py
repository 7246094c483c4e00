"""Redraws the README's picture: the top of the report on the example loop. It needs Chromium."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import stitchrl
from stitchrl.data.systems.example_logs import example_loop

WINDOW = "1200,800"


def draw(picture: Path) -> None:
    log = example_loop("lag", "oscillating", 700, np.random.default_rng(0), steps=True)
    result = stitchrl.fit(log, state="TT1", setpoint="SP1", action="valve", bounds=(0, 100))
    with TemporaryDirectory() as folder:
        page = result.save(folder) / "report.html"
        flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += [f"--user-data-dir={folder}/profile", f"--window-size={WINDOW}", f"--screenshot={picture}"]
        subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    draw(Path(sys.argv[1]).resolve())
