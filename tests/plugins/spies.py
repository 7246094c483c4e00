"""Classes that record what Hydra gave them."""

import json
import logging
import os
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback

from stitchrl.search import MCPG


class Spy(MCPG):
    def __init__(self, extra=None):
        super().__init__(iterations=2)
        self.extra, self.hydra = extra, HydraConfig.get()

    def init(self, theta):
        folder = Path(HydraConfig.get().runtime.output_dir)
        folder.mkdir(parents=True, exist_ok=True)
        seen = {"cwd": str(Path.cwd()), "colour": os.environ.get("COLOUR"), "number": self.hydra.job.get("num")}
        seen["extra"] = self.extra and type(self.extra["inner"]).__name__
        (folder / "seen.json").write_text(json.dumps(seen))
        logging.getLogger("spy").info("a remark")
        logging.getLogger("spy").debug("a whisper")
        return super().init(theta)


class Diary(Callback):
    def on_job_end(self, config, job_return, **options):
        (Path(config.hydra.runtime.output_dir) / "cost.txt").write_text(repr(job_return.return_value))
