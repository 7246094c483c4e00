import os
import subprocess
import sys

import numpy as np
import pytest
import yaml

from stitchrl import load_policy
from tests.conftest import PLUGINS, PROGRAM, ROOT, results_in

SHORT = "algorithm.iterations=5"
OPTIONS = [
    f"{path.parent.name}={path.stem}"
    for path in sorted((ROOT / "conf").glob("*/*.yaml"))
    if path.parent.name not in ("experiment", "block", "system_defaults")
    and path.stem not in ("file", "pid", "counterfactual")
]


def test_the_default_is_the_papers_setting(cli):
    run = cli()
    result = run.result
    assert (result["transitions"], result["seed"], result["multiplier"], result["verdict"]) == (196, 0, None, None)
    used = {key: result["settings"][f"estimator.{key}"] for key in ("gamma", "horizon", "trajectories")}
    assert used == {"gamma": 0.95, "horizon": 20, "trajectories": 3}
    assert -2.65 < result["true_cost"] < -2.2 < result["true_cost_truncated"]
    history = np.genfromtxt(run.folder / "history.csv", delimiter=",", names=True)
    assert (len(history), history["theta0"][0], history["theta0"][-1]) == (501, 0.5, result["theta"][0])
    assert history["cost"][-1] == pytest.approx(result["cost"])
    assert load_policy(run.folder / "policy.json")([[2.0]])[0, 0] == 2 * result["theta"][0]


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_runs(cli, option):
    result = cli(option, SHORT).result
    assert np.isfinite([*result["theta"], result["cost"], result["true_cost"]]).all()


@pytest.mark.parametrize("system", sorted(path.stem for path in (ROOT / "conf/system_defaults").glob("*.yaml")))
def test_every_systems_defaults_run_on_it(cli, system):
    result = cli(f"dataset={system}", f"system_defaults={system}", SHORT).result
    assert np.isfinite([*result["theta"], result["cost"], result["true_cost"]]).all()


@pytest.mark.parametrize("form", sorted(path.stem for path in (ROOT / "conf/block").glob("*.yaml")))
def test_every_block_runs_on_a_loop_and_only_there(cli, form):
    cli("generate", "loop", "loop.csv", "--rows", "600")
    columns = ["dataset.path=loop.csv", "dataset.state=TT1", "dataset.setpoint=SP1", "dataset.action=valve"]
    block = [f"block={form}", "block.scan=1", "block.span=100", "policy.bounds=[0,100]"]
    result = cli("experiment=from_log", *columns, *block, "recipe.restarts=1").result
    assert result["loops"][0]["form"] == form and np.isfinite([*result["theta"], result["cost"]]).all()
    assert "experiment=from_log" in cli(f"block={form}", SHORT, into="refused").err


def test_results_do_not_depend_on_the_workers(cli):
    sweeps = [cli("algorithm=mcpn_sf", "-m", "seed=range(4)", f"parallel.workers={n}") for n in (1, 2)]
    alone = cli("algorithm=mcpn_sf", "seed=3")
    assert len({result["theta"][0] for result in sweeps[0].results}) > 1
    for name in ("result.json", "history.csv", "policy.json"):
        for seed in "0123":
            assert (sweeps[0].folder / seed / name).read_bytes() == (sweeps[1].folder / seed / name).read_bytes()
        assert (sweeps[1].folder / "3" / name).read_bytes() == (alone.folder / name).read_bytes()


def test_a_sweep_keeps_hydras_folders_and_sums_up_each_setting(cli):
    run = cli("-m", "algorithm=mcpg_sf,mcpg_spsa", "seed=0,1,2", SHORT, "parallel.workers=1")
    results = run.results
    assert [r["fingerprint"] for r in results[:3]] == [r["fingerprint"] for r in results[3:]]
    assert len({r["fingerprint"] for r in results}) == 3
    config = yaml.safe_load((run.folder / "4/.hydra/config.yaml").read_text())
    assert (config["seed"], config["algorithm"]["perturbation"]) == (1, "spsa")
    assert "seed=1" in yaml.safe_load((run.folder / "4/.hydra/overrides.yaml").read_text())
    assert (run.folder / "multirun.yaml").exists()
    thetas = [r["theta"][0] for r in results[:3]]
    row = next(line for line in run.out.splitlines() if line.startswith("algorithm=mcpg_sf"))
    low, median, high = sorted(thetas)
    assert f"{median:.4g} ({(low + median) / 2:.4g} to {(median + high) / 2:.4g})" in row
    assert "does not compare with cost" in run.out


def test_a_users_classes_plug_in(cli):
    run = cli("--config-dir", str(PLUGINS), "algorithm=random_search", "policy=cubic", "-m", "seed=0,1")
    costs = np.loadtxt(run.folder / "0/history.csv", delimiter=",", skiprows=1)[:, 1]
    assert len(run.results) == 2
    assert costs[-1] < costs[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["algorithm.iteratons=3"], "Did you mean 'algorithm.iterations'"),
        (["algoritm=mcpg_sf"], "Did you mean 'algorithm'"),
        (["algorithm=mcpg"], "algorithm has no option 'mcpg'"),
        (["+algorithm.speed=3"], "algorithm.speed"),
        (["algorithm._target_=nowhere.Thing"], "nowhere.Thing"),
        (["algorithm.delta=0"], "algorithm.delta must be above 0"),
        (["algorithm.step.scale=fast"], "algorithm.step.scale"),
        (["algorithm.iterations=-1"], "algorithm.iterations"),
        (["estimator.gamma=1.5"], "estimator.gamma"),
        (["estimator.trajectories=50"], "need 1,000 transitions"),
        (["estimator.x0=[[1,2]]"], "estimator.x0"),
        (["policy.theta0=[1,2]"], "policy.theta0 needs 1 value"),
        (["projection.low=[0,0]"], "low has 2 values"),
        (["dataset.n=0"], "dataset.n"),
        (["dataset=file"], "dataset.path"),
        (["dataset.path=log.csv"], "Add dataset=file"),
        (["experiment=from_log", "dataset.actoin=valve"], "Did you mean 'dataset.action'?\n"),
        (["dataset.actoin=valve"], "Did you mean 'dataset.action'? It needs dataset=file"),
        (["experiment=from_log", "setpoint=SP"], "Did you mean 'dataset.setpoint'"),
        (["experiment=from_log", "dataset.move_penalty=2"], "Did you mean 'recipe.move_penalty'"),
        (["recipe.restarts=2"], "experiment=from_log"),
        (["experiment=from_log", "dataset.state=a,b"], "in brackets: 'dataset.state=[a,b]'\n"),
        (["experiment=from_log", "policy.bounds=0,100"], "Put a list in brackets: 'policy.bounds=[0,100]'"),
        (["experiment=from_log", "dataset=lq", "estimator=monte_carlo"], "works from a log"),
        (["seed=abc"], "seed"),
        (["seed=1,2"], "Add -m"),
        (["seed=${nothing}x"], "seed"),
        (["task=fly"], "task must be one of"),
        (["seed"], "KEY=VALUE"),
        (["parallel.workers=0"], "parallel.workers"),
        (["-m", "algorithm.delta=0.1,-1"], "algorithm.delta=-1"),
        (["-m", "seed=range(0)"], "no values"),
        (["-m", "seed=range(1000000000)"], "1,000,000,000 jobs, and the most is 20,000"),
        (["-m", "seed=range(200)", "algorithm.delta=range(1,200)"], "39,800 jobs"),
        (["--experimental-rerun", "config.pickle"], "--experimental-rerun loads a pickle"),
        (["hydra.verbose=true", "parallel.scheduler=tcp://127.0.0.1:1"], "hydra.verbose cannot work"),
        (["tracking.uri=sqlite:////dev/null/runs.db"], "cannot write the tracking store"),
        (["tracking.uri=./mlruns"], "tracking.uri"),
    ],
)
def test_bad_input_fails_by_name_before_any_work(cli, arguments, cause):
    run = cli(*arguments)
    assert run.status == 2
    assert cause in run.err
    assert len(run.err.splitlines()) == 1
    assert not run.folder.exists()


def test_a_search_that_turns_non_finite_stops_and_says_so(cli):
    run = cli("dataset=lq", "estimator=monte_carlo", "projection=none", "algorithm.step=1e6")
    assert run.status == 1
    assert "non-finite" in run.err
    assert not (run.folder / "result.json").exists()


def test_help_lists_the_groups(cli):
    run = cli("--help")
    assert run.status == 0
    assert "mcpn_woodbury" in run.out


def test_the_public_pendulum_log_runs_with_defaults(cli, logs):
    path = logs / "pendulum-random/pendulum_random_v1.1.0.h5"
    run = cli("dataset=file", f"dataset.path={path}", "policy=mlp", "algorithm=mcpg_sf", "projection=none", SHORT)
    assert (run.result["transitions"], run.result["true_cost"]) == (99_000, None)


def test_a_wheel_runs_the_same_sweep_outside_the_checkout(cli, tmp_path):
    site, sweep = tmp_path / "site", ["algorithm=mcpn_sf", "-m", "seed=range(2)", "parallel.workers=1"]
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", site, ROOT], check=True)
    command = [site / "bin/stitchrl", *sweep, "tracking.uri=null", "hydra.sweep.dir=installed"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(site)})
    assert str(site) in (tmp_path / "installed/0/.hydra/hydra.yaml").read_text()
    assert results_in(tmp_path / "installed") == cli(*sweep).results


def test_a_run_with_no_loop_does_not_import_the_loops_estimators(tmp_path):
    python, main = PROGRAM
    command = [python, "-X", "importtime", main, SHORT, "tracking.uri=null"]
    imports = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "stitchrl.reports.run" in imports and "stitchrl.estimators.response" not in imports
