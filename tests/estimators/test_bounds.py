import numpy as np
import pytest

from stitchrl import MFMC, Batch, LinearPolicy
from stitchrl.estimators import Lemmas
from stitchrl.estimators.diagnostics.geometry import Geometry

POLICY, GAMMA = LinearPolicy([[-0.5]]), 0.8
KNOWN = Lemmas(lipschitz_dynamics=0.4, lipschitz_cost=0.5)
# Under u = -x/2 the mean state shrinks by 0.3 a step from 0.9, and the mean cost is 0.5 + 0.4x.
TRUTH = 0.5 / (1 - GAMMA) + 0.4 * 0.9 / (1 - GAMMA * 0.3)


def contracting(n, seed, noise=0.02):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-1, 1, (2, n))
    batch = Batch(x, u, 0.5 + 0.5 * x + 0.2 * u, 0.4 * x + 0.2 * u + rng.uniform(-noise, noise, n))
    return MFMC(batch, [0.9], GAMMA, horizon=25, trajectories=4)


def test_the_bounds_hold_the_truth_over_many_batches():
    for seed in range(20):
        mfmc = contracting(500, seed)
        bounds, error = KNOWN.bounds(mfmc, POLICY), abs(mfmc.evaluate(POLICY).mean - TRUTH)
        assert bounds.interval.low < TRUTH < bounds.interval.high
        assert error < bounds.lemma1 < bounds.lemma2_corrected


def test_without_noise_each_trajectory_brackets_the_truth_ever_closer():
    found = [KNOWN.bounds(contracting(n, 0, noise=0), POLICY) for n in (300, 3000, 30_000)]
    for bounds in found:
        assert (bounds.lower < TRUTH).all() and (bounds.upper > TRUTH).all()
    assert (np.diff(np.log([[b.lemma1, (b.upper - b.lower).mean()] for b in found]), axis=0) < -0.4).all()


def test_estimated_constants_are_close_and_marked():
    constants = Lemmas().bounds(contracting(5000, 0, noise=0.002), POLICY).lipschitz
    assert [constants[name].value for name in ("dynamics", "cost", "policy")] == pytest.approx([0.4, 0.5, 0.5], 0.05)
    assert [constants[name].estimated for name in ("dynamics", "cost", "policy")] == [True, True, False]


@pytest.mark.parametrize("k", [1, 7])
def test_dispersion_brackets_a_fine_grids(k):
    mfmc = contracting(100, 1)
    points = np.hstack([mfmc.batch.states, mfmc.batch.actions])
    grid = np.stack(np.meshgrid(*np.linspace(points.min(0), points.max(0), 150).T), -1).reshape(-1, 1, 2)
    brute = np.sort(np.abs(grid - points).sum(axis=2))[:, k - 1].max()
    low, high = Geometry(mfmc).dispersion(k)
    assert 0.97 * brute <= low and brute <= high <= 1.06 * brute


def test_a_failed_assumption_is_named_and_gives_no_bound(cli):
    run = cli("task=evaluate", "policy.theta0=0.06")
    assert run.result["theta"] == [0.06]
    assert run.result["bounds"]["lemma1"] is None
    assert "must be below 1" in run.out


def test_a_saved_policy_is_scored_as_its_search_scored_it(cli):
    searched = cli("dataset=lq", "policy=affine", "algorithm.iterations=20")
    scored = cli("dataset=lq", "task=evaluate", f"policy.path={searched.folder / 'policy.json'}").result
    for key in ("theta", "cost", "variance", "standard_error"):
        assert scored[key] == searched.result[key]
    assert scored["cost"] < scored["tail"]["value_at_risk"] <= scored["tail"]["cvar"]
