import numpy as np

from stitchrl import __version__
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
