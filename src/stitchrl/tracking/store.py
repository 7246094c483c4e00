"""Opens an MLflow tracking store safely."""

import logging
import os
import re
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from filelock import FileLock

from stitchrl.core.errors import InputError
from stitchrl.core.secrets import redact
from stitchrl.core.system import rename

DEFAULT_URI = "sqlite:///mlflow.db"
DEFAULT_EXPERIMENT = "stitchrl"
UI_PORT = 5000
BLANK_STORE, BLANK_SCHEMA = Path(__file__).with_name("blank_store.sql"), "a8f7c2d654e9"  # MLflow 3.19
_SQLITE = "sqlite:///"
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


def default_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_URI


def _decodes_paths() -> bool:
    """SQLAlchemy takes %20 in a URI's path for a space only from 2.1 on."""
    return tuple(map(int, metadata.version("sqlalchemy").split(".")[:2])) >= (2, 1)


def database_path(uri: str) -> Path | None:
    """The file of a SQLite URI."""
    if not uri.startswith(_SQLITE):
        return None
    text = uri.removeprefix(_SQLITE).split("?")[0]
    return Path(unquote(text) if "%" in text and _decodes_paths() else text).resolve()


def absolute(uri: str) -> str:
    """The same store, whatever the working folder becomes."""
    if (path := database_path(uri)) is None:
        return uri
    text = path.as_posix()
    if re.search(r"[%?]", text):
        if not _decodes_paths():
            return uri
        text = text.replace("%", "%25").replace("?", "%3F")
    return _SQLITE + text + "".join(uri.partition("?")[1:])


def check_store(uri: Any) -> None:
    """Refuse a store that cannot work however long one waits. A busy or distant one may still come back."""
    mend = f"Set tracking.uri to a writable {DEFAULT_URI} or an MLflow server, or to null"
    if not isinstance(uri, str) or uri.startswith("file:") or ("://" not in uri and uri != "databricks"):
        source = "MLFLOW_TRACKING_URI" if uri == os.environ.get("MLFLOW_TRACKING_URI") else "tracking.uri"
        raise InputError(f"{source} is {uri!r}, which is no database or server. {mend}")
    if (path := database_path(uri)) is None:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _lock_path(path).open("ab").close()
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
    """Make a SQLite file fit this MLflow, one process at a time."""
    if (path := database_path(uri)) is None:
        return
    with FileLock(_lock_path(path)):
        if not is_blank(path):
            _upgrade(path)
            return
        with _drafted(path) as draft:
            _migrate(draft)
        load_mlflow().MlflowClient(absolute(uri))  # the first client adds the default experiment


def create_from_dump(path: Path, experiment: str) -> None:
    """Make a missing SQLite file as MLflow would, with this experiment, if BLANK_STORE fits the installed MLflow.

    Importing MLflow and running its migrations take longer than a loop's fit.
    """
    with FileLock(_lock_path(path)):
        if not is_blank(path) or not _is_newest(BLANK_SCHEMA):
            return
        with _drafted(path) as draft, closing(sqlite3.connect(draft)) as database, database:
            database.executescript(BLANK_STORE.read_text(encoding="utf-8"))
            places = {"Default": str(Path("mlruns", "0").resolve())}
            places.setdefault(experiment, artifacts_beside(path))
            now = int(time.time() * 1000)
            database.executemany(
                "INSERT INTO experiments VALUES (?, ?, ?, 'active', ?, ?, 'default')",
                [(number, *place, now, now) for number, place in enumerate(places.items())],
            )


def is_blank(path: Path) -> bool:
    return not (path.exists() and path.stat().st_size)


def artifacts_beside(database: Path) -> str:
    return (database.parent / "mlartifacts").as_uri()


def _is_newest(schema: str) -> bool:
    """Whether the installed MLflow's migrations end at `schema`: one makes it, and no other builds on it."""
    spec = find_spec("mlflow")  # which does not import it
    scripts = Path(spec.origin).parent.glob("store/db_migrations/versions/*.py") if spec and spec.origin else ()
    naming = [script.name for script in scripts if schema.encode() in script.read_bytes()]
    return len(naming) == 1 and naming[0].startswith(schema)


@contextmanager
def _drafted(path: Path) -> Iterator[Path]:
    """Where to make a file until it is whole. Close it within, since Windows renames no open file."""
    draft = path.with_name(f"{path.name}.part")
    draft.unlink(missing_ok=True)
    yield draft
    rename(draft, path)


def _migrate(path: Path) -> None:
    load_mlflow()
    import sqlalchemy
    from mlflow.store.db.utils import _initialize_tables

    engine = sqlalchemy.create_engine(sqlalchemy.URL.create("sqlite", database=str(path)))
    _initialize_tables(engine)
    engine.dispose()


def schema_of(database: sqlite3.Connection) -> str | None:
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchone():
        return None
    return next((row[0] for row in database.execute("SELECT version_num FROM alembic_version")), None)


def _upgrade(path: Path) -> None:
    """MLflow would migrate an older file in place, and older releases of it could then not read that."""
    version = load_mlflow().__version__
    from alembic.script import ScriptDirectory
    from mlflow.store.db.utils import _get_alembic_config

    with closing(sqlite3.connect(path)) as database:
        _, *older = (
            script.revision for script in ScriptDirectory.from_config(_get_alembic_config("")).walk_revisions()
        )
        if (schema := schema_of(database)) not in older:
            return
        copy = path.with_name(f"{path.name}.{schema}.{time.strftime('%Y%m%d-%H%M%S')}.bak")
        with closing(sqlite3.connect(copy)) as backup:
            database.backup(backup)
    print(f"note: MLflow {version} upgrades {path}. A copy from before is kept as {copy}", file=sys.stderr)
    _migrate(path)


def connect(uri: str) -> Any:
    """An `MlflowClient`."""
    mlflow, parts, uri = load_mlflow(), urlsplit(uri), absolute(uri)
    if parts.scheme in ("http", "https") and parts.password is not None:
        os.environ["MLFLOW_TRACKING_USERNAME"] = unquote(parts.username or "")
        os.environ["MLFLOW_TRACKING_PASSWORD"] = unquote(parts.password)
        uri = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    before = os.environ.get("MLFLOW_TRACKING_URI")
    mlflow.set_tracking_uri(uri)  # artifacts behind a server look for it here
    os.environ.pop("MLFLOW_TRACKING_URI", None)  # which it also sets, and would pass as the user's
    os.environ.update({"MLFLOW_TRACKING_URI": before} if before else {})
    return mlflow.MlflowClient(uri)


def runs_tagged(client: Any, experiment_ids: list[str], tag: str, value: str, with_deleted: bool = False) -> list[Any]:
    runs, token, views = [], None, load_mlflow().entities.ViewType
    view = views.ALL if with_deleted else views.ACTIVE_ONLY
    while True:
        page = client.search_runs(experiment_ids, f"tags.{tag} = '{legal_key(value)}'", view, page_token=token)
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
