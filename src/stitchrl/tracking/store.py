"""Opens an MLflow tracking store safely."""

import logging
import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from filelock import FileLock

from stitchrl.core.errors import InputError
from stitchrl.core.secrets import redact

DEFAULT_URI = "sqlite:///mlflow.db"
UI_PORT = 5000
ENVIRONMENT = {
    # MLflow would otherwise report usage to, and fetch a catalogue from, outside hosts.
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    # Its default retries wait for minutes on a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


def database_path(uri: str) -> Path | None:
    """The file of a SQLite URI."""
    prefix = "sqlite:///"
    return Path(unquote(uri.removeprefix(prefix).split("?")[0])).resolve() if uri.startswith(prefix) else None


def check_store(uri: Any) -> None:
    """Refuse a store that cannot work however long one waits. A busy or distant one may still come back."""
    mend = f"Set tracking.uri to a writable {DEFAULT_URI} or an MLflow server, or to null"
    if not isinstance(uri, str) or uri.startswith("file:") or ("://" not in uri and uri != "databricks"):
        raise InputError(f"tracking.uri is {uri!r}, which is no database or server. {mend}")
    if (path := database_path(uri)) is None:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _lock_path(path).open("a").close()
        if path.exists():
            path.open("r+b").close()
            with closing(sqlite3.connect(path, timeout=0)) as database:
                database.execute("PRAGMA schema_version")
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_BUSY:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot write the tracking store {path}: {cause}. {mend}") from None


def load_mlflow() -> Any:
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    import mlflow

    for name in ("mlflow", "alembic", "urllib3"):  # their messages may quote the URI
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return mlflow


def create_database(uri: str) -> None:
    """Give a new SQLite file its tables: one process at a time, and under another name until it is whole."""
    if (path := database_path(uri)) is None:
        return
    with FileLock(_lock_path(path)):
        if path.exists() and path.stat().st_size:
            return
        load_mlflow()
        import sqlalchemy
        from mlflow.store.db.utils import _initialize_tables

        draft = path.with_name(f"{path.name}.part")
        draft.unlink(missing_ok=True)
        engine = sqlalchemy.create_engine(f"sqlite:///{quote(str(draft))}")
        _initialize_tables(engine)
        engine.dispose()
        draft.replace(path)
        load_mlflow().MlflowClient(uri)  # the first client adds the default experiment


def connect(uri: str) -> Any:
    """An `MlflowClient`."""
    mlflow, parts = load_mlflow(), urlsplit(uri)
    if parts.scheme in ("http", "https") and parts.password is not None:
        os.environ["MLFLOW_TRACKING_USERNAME"] = unquote(parts.username or "")
        os.environ["MLFLOW_TRACKING_PASSWORD"] = unquote(parts.password)
        uri = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    mlflow.set_tracking_uri(uri)  # artifacts behind a server look for it here
    return mlflow.MlflowClient(uri)


def runs_tagged(client: Any, experiment_ids: list[str], tag: str, value: str) -> list[Any]:
    runs, token = [], None
    while True:
        page = client.search_runs(experiment_ids, f"tags.{tag} = '{legal_key(value)}'", page_token=token)
        runs += page
        if not (token := page.token):
            return runs


def legal_key(name: str) -> str:
    return re.sub(r"[^\w./ -]", "_", name)[:250]


def link_to(uri: str, experiment_id: str, sweep: str) -> str:
    server = redact(uri).split("?")[0].rstrip("/") if uri.startswith("http") else f"http://127.0.0.1:{UI_PORT}"
    only_sweep = quote(f"tags.sweep='{sweep}'", safe="")
    query = f"workflowType=machine_learning&searchFilter={only_sweep}&compareRunsMode=CHART"
    return f"{server}/#/experiments/{experiment_id}/runs?{query}"


def _lock_path(database: Path) -> Path:
    return database.with_name(f"{database.name}.lock")
