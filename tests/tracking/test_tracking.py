import sqlite3

import numpy as np
import pytest

from stitchrl import __version__
from stitchrl.tracking.direct_writer import KNOWN_SCHEMAS, DirectWriter
from tests.conftest import tracked


def test_a_sweep_is_tracked(cli, store):
    run = cli("algorithm=mcpn_sf", "-m", "seed=0,1", f"tracking.uri={store}", "parallel.workers=1")
    client, runs = tracked(store)
    assert [r.info.status for r in runs] == ["FINISHED"] * 2
    (sweep,) = {r.data.tags["sweep"] for r in runs}
    assert f"/#/experiments/{runs[0].info.experiment_id}/runs?" in run.out
    assert f"tags.sweep%3D%27{sweep}%27" in run.out
    for logged in runs:
        seed, identity = logged.data.params["seed"], logged.info.run_id
        result = run.results[int(seed)]
        assert logged.data.params["algorithm"] == "mcpn_sf"
        assert logged.data.params["used.estimator.horizon"] == "20"
        assert (logged.data.tags["fingerprint"], logged.data.tags["version"]) == (result["fingerprint"], __version__)
        assert logged.data.metrics["value/true_cost"] == result["true_cost"]
        history = np.genfromtxt(run.folder / seed / "history.csv", delimiter=",", names=True)
        for key in ("theta/0", "cost", "variance", "lambda"):
            curve = {point.step: point.value for point in client.get_metric_history(identity, key)}
            assert (len(curve), min(curve), max(curve)) == (50, 0, 500)
            assert list(curve.values()) == history[key.replace("/", "")][list(curve)].tolist()
        artifacts = {artifact.path for artifact in client.list_artifacts(identity)}
        assert artifacts >= {"result.json", "policy.json", "history.csv", "config.yaml"}


def test_every_point_is_logged_on_request_also_in_a_deleted_experiment(cli, store):
    client, _ = tracked(store)
    client.delete_experiment(client.create_experiment("mine", "artifacts"))
    cli(f"tracking.uri={store}", "tracking.points=all", "tracking.experiment=mine")
    (run,) = tracked(store)[1]
    assert len(client.get_metric_history(run.info.run_id, "theta/0")) == 501


def test_direct_rows_are_the_clients(cli, store):
    def rows_of(run):
        found = {}
        for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            names = [column[1] for column in database.execute(f"PRAGMA table_info({table})")]
            if kept := "run_uuid" in names and [name for name in names if "time" not in name]:
                rows = database.execute(f"SELECT {', '.join(kept)} FROM {table} WHERE run_uuid = ?", [run.info.run_id])
                found[table] = sorted(repr(row).replace(run.info.run_id, "") for row in rows)
        found["tags"] = [row for row in found["tags"] if not row.startswith(("('sweep'", "('folder'"))]
        return found, sorted(artifact.path for artifact in client.list_artifacts(run.info.run_id))

    database = sqlite3.connect(store.removeprefix("sqlite:///"))
    if database.execute("SELECT version_num FROM alembic_version").fetchone()[0] not in KNOWN_SCHEMAS:
        pytest.skip("this MLflow's schema goes through its client")
    for is_direct in (False, True):  # the client makes the experiment
        assert bool(DirectWriter.if_possible(store, "stitchrl", "new")) == is_direct
        cli(f"tracking.uri={store}")
    client, (second, first) = tracked(store)
    assert rows_of(second) == rows_of(first)
    assert len(rows_of(first)[0]["metrics"]) > 200
    with database:
        database.execute("UPDATE alembic_version SET version_num = 'another'")
    assert DirectWriter.if_possible(store, "stitchrl", "new") is None
