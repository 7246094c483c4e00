"""Adds new runs to MLflow's SQLite tables, one transaction each.

Importing MLflow and logging through it take twice as long as the paper's whole sweep. This path serves only
schemas on which a test finds its rows equal to the client's; anything else goes through the client.
"""

import os
import shutil
import sqlite3
import time
import uuid
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from stitchrl.tracking.run_record import RunRecord
from stitchrl.tracking.store import BLANK_SCHEMA, ENVIRONMENT, create_from_dump, database_path, is_blank, schema_of

KNOWN_SCHEMAS = {BLANK_SCHEMA, "f4a9b2c7d1e6"}  # MLflow 3.19 and 3.18, whose tables of runs are the same
LONGEST_NAME = 256  # of an experiment, in its column. MLflow's client judges a longer or an empty one
# Any other of MLflow's variables, such as those of workspaces, may change what its client writes.
HARMLESS_VARIABLES = {*ENVIRONMENT, "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"}
LOCK_PATIENCE = 9.0  # seconds


def _path_in(uri: str) -> str:
    """A file URI has a host where its folder is on a Windows share, or on a drive that is mapped to one."""
    parts = urlsplit(uri)
    return parts.path if parts.netloc in ("", "localhost") else f"//{parts.netloc}{parts.path}"


class DirectWriter:
    def __init__(self, database: Path, experiment_id: int, artifacts: str) -> None:
        self._database, self.experiment_id, self._artifacts = database, str(experiment_id), artifacts
        self.notes: list[str] = []

    @classmethod
    def if_possible(cls, uri: str, experiment: str, sweep: str) -> "DirectWriter | None":
        """None unless the experiment is there, keeps its files locally, and has no run of this sweep yet.

        A store that is missing is first made, with the experiment, where that needs no MLflow.
        """
        if "?" in uri or (path := database_path(uri)) is None:
            return None
        if any(name.startswith("MLFLOW_") and name not in HARMLESS_VARIABLES for name in os.environ):
            return None
        if is_blank(path) and 0 < len(experiment) <= LONGEST_NAME:
            create_from_dump(path, experiment)
        if is_blank(path):
            return None
        with closing(sqlite3.connect(path, timeout=LOCK_PATIENCE)) as database:
            if schema_of(database) not in KNOWN_SCHEMAS:
                return None
            if database.execute("SELECT 1 FROM experiments WHERE workspace != 'default'").fetchone():
                return None
            query = "SELECT experiment_id, artifact_location FROM experiments"
            query += " WHERE name = ? AND lifecycle_stage = 'active' AND workspace = 'default'"
            found = database.execute(query, [experiment]).fetchone()
            is_begun = database.execute("SELECT 1 FROM tags WHERE key = 'sweep' AND value = ?", [sweep]).fetchone()
        return cls(path, *found) if found and found[1].startswith("file:") and not is_begun else None

    def write(self, record: RunRecord) -> None:
        run, now = uuid.uuid4().hex, int(time.time() * 1000)
        location = f"{self._artifacts}/{run}/artifacts"
        folder = Path(url2pathname(_path_in(location)))
        folder.mkdir(parents=True)
        for file in record.files:
            shutil.copyfile(file, folder / file.name)
        own = {"run_uuid": run, "name": record.name, "status": record.status, "start_time": now, "end_time": now}
        own |= {"experiment_id": self.experiment_id, "artifact_uri": location, "lifecycle_stage": "active"}
        own |= {"source_type": "UNKNOWN", "user_id": "unknown"}
        own |= dict.fromkeys(("source_name", "entry_point_name", "source_version"), "")
        latest = {point.key: point for point in record.points}.values()
        tags, point_columns = (
            record.tags | {"mlflow.runName": record.name},
            "key, value, timestamp, step, is_nan, run_uuid",
        )
        tables: dict[str, list[tuple[object, ...]]] = {
            f"runs ({', '.join(own)})": [tuple(own.values())],
            "tags (key, value, run_uuid)": [(*tag, run) for tag in tags.items()],
            "params (key, value, run_uuid)": [(*parameter, run) for parameter in record.parameters.items()],
            f"metrics ({point_columns})": [(*point, 0, run) for point in record.points],
            f"latest_metrics ({point_columns})": [(*point, 0, run) for point in latest],
        }
        with closing(sqlite3.connect(self._database, timeout=LOCK_PATIENCE)) as database, database:
            for table, rows in tables.items():
                database.executemany(f"INSERT INTO {table} VALUES (?{', ?' * table.count(',')})", rows)
