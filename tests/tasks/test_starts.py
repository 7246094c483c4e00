"""Where the searches of `from_log` begin: a table of values, a correction, and clones of the right size."""

from functools import partial

import numpy as np
import pytest

from benchmarks.recipe import solve
from stitchrl import MFMC, AffinePolicy, Batch, MLPPolicy, TwoLayerPolicy
from stitchrl.data.systems import Tanks
from stitchrl.tasks.from_log import steps, value_iteration
from stitchrl.tasks.from_log.cloning import clone_behaviour, habit_of
from stitchrl.tasks.from_log.scoring import SearchSet
from tests.tasks import glider

FAMILIES = AffinePolicy, MLPPolicy, TwoLayerPolicy


def habit_in(batch):
    families = [partial(family.for_batch, batch, normalize=True) for family in FAMILIES]
    rows, held_out = (batch.subset(np.arange(len(batch)) % 3 < 2), batch.subset(np.arange(len(batch)) % 3 == 2))
    return habit_of(clone_behaviour(families, rows, held_out, np.random.default_rng(0)), held_out)


def table_of(batch, horizon=60):
    estimator = MFMC(batch, gamma=0.99, horizon=horizon, trajectories=2, stitching="linear", scale="std")
    estimator.keep_levels_apart()
    search_set = SearchSet(estimator, batch.states[:200], group=1, needed=1, wanted=2, is_rough=True)
    return value_iteration.solve(search_set, habit_in(batch), np.random.default_rng(0))


@pytest.mark.parametrize("is_discrete", [False, True], ids=["continuous", "discrete"])
def test_the_table_finds_the_boundary_between_two_exits(is_discrete):
    """A step costs 1 and covers 0.05. The left exit charges 10 more, so the two ways tie at x = -0.25."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    u = rng.choice([-1.0, 1.0], len(x)) if is_discrete else rng.uniform(-1, 1, len(x))
    y = x + 0.05 * u
    table = table_of(Batch(x, u, 1 + 10 * (y < -1), y, np.abs(y) > 1))
    places, actions = table.states[:, 0], table.actions[:, 0]
    assert (actions[places < -0.4] < -0.5).mean() > 0.95
    assert (actions[places > -0.1] > 0.5).mean() > 0.95
    assert not is_discrete or set(actions) == {-1, 1}


def test_the_table_steers_each_of_two_actions():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 6000, 2))
    y = 0.9 * x + 0.1 * u * [1, -1]
    table = table_of(Batch(x, u, (y**2).sum(axis=1), y), horizon=20)
    is_far = (np.abs(table.states) > 0.3).all(axis=1)
    assert (np.sign(table.actions[is_far]) == np.sign(table.states[is_far]) * [-1, 1]).mean() > 0.95


def test_the_table_keeps_to_the_actions_that_the_log_tried_at_each_state():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 3000)
    u = x + rng.normal(0, 0.05, len(x))
    table = table_of(Batch(x, u, -u, 0.5 * x), horizon=5)
    assert np.median(table.actions - table.states) == pytest.approx(0.1, abs=0.02)


def test_states_at_which_all_actions_tie_do_not_spoil_the_copy():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, 3000), rng.choice([0.0, 1.0, 2.0], 3000)
    batch = Batch(x, u, np.where(x > 0, u, 0.7), x)
    estimator = MFMC(batch, gamma=0.99, horizon=20, trajectories=2, stitching="delta", scale="std")
    search_set = SearchSet(estimator, batch.states[:200], group=1, needed=1, wanted=2, is_rough=False)
    table = value_iteration.solve(search_set, habit_in(batch), rng)
    assert table.weights.min() == 0
    assert table.copied_into(AffinePolicy.for_batch(batch, rng, normalize=True), rng)([[0.5]]).item() == 0


def test_a_log_that_is_thin_for_its_dimensions_gets_no_table():
    x, u = np.random.default_rng(0).normal(size=(2, 2000, 6))
    assert table_of(Batch(x, u[:, 0], x[:, 0] ** 2, 0.9 * x)) is None


@pytest.mark.parametrize(
    ("controller", "family"),
    [
        (lambda x: x[:, 0] - x[:, 1], "affine"),
        (lambda x: np.abs(np.abs(x[:, :3]).sum(axis=1) - 2) - np.abs(x[:, 3] * x[:, 4]), "two_layer"),
    ],
    ids=["a line", "folds"],
)
def test_a_clone_is_as_large_as_its_controller_needs(controller, family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(9000, 5))
    habit = habit_in(Batch(x, controller(x) + rng.normal(0, 0.2, len(x)), x[:, 0], x))
    assert habit.clone.family == family
    assert habit.scatter == pytest.approx([0.2], rel=0.2)


def test_noise_that_a_bound_clipped_does_not_blunt_the_clone():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (9000, 1))
    habit = habit_in(Batch(x, (3 * x + rng.normal(0, 0.6, x.shape)).clip(-1, 1), x[:, 0], x))
    assert habit.clone([[-0.35], [0.35]]).ravel() == pytest.approx([-1, 1], abs=0.17)  # the mean there is ±0.78


def test_a_cost_that_comes_only_at_the_end_is_lowered_and_rightly_estimated():
    found = solve(glider.log(), "recipe.steps=1500000")
    saved = 1 - glider.mean_miss(found.policy) / glider.mean_miss(glider.pilot)
    low, high = found.result["improvement_interval"]
    assert found.result["verdict"] == "supported"
    assert saved > 0.6 and low < saved <= high


def test_a_good_controller_with_noise_gets_itself_back_without_the_noise():
    rng, states, actions = np.random.default_rng(0), [0.0], []
    for _ in range(4000):
        actions.append(-0.9 * states[-1] + rng.normal(0, 0.3))
        states.append(0.9 * states[-1] + actions[-1] + rng.normal(0, 0.1))
    x = np.array(states)
    found = solve(Batch(x[:-1], np.array(actions), x[:-1] ** 2, x[1:]), "recipe.steps=200000", "policy=affine")
    assert found.result["verdict"] != "unsupported"
    assert found.policy([[0.3]]).item() == pytest.approx(-0.27, abs=0.05)


def test_a_clone_of_held_steps_is_not_used_to_judge_the_stitching():
    """Such a clone takes the level that a step caused for its cause, and so truly costs far more than the log."""
    found = solve(Tanks().sample(20_000, "run", np.random.default_rng(0)), "recipe.restarts=2", "recipe.steps=500000")
    checks = found.result["checks"]
    assert checks["clone_cost"] > 2 * checks["behaviour_cost"]
    assert found.result["verdict"] == "supported"


@pytest.mark.parametrize(("share", "far", "is_kept"), [(0.0, 0.0, True), (1.0, 0.0, False), (0.0, 0.2, False)])
def test_a_saving_is_not_believed_where_stitching_misjudges_the_logged_controller(monkeypatch, share, far, is_kept):
    rng, states, actions = np.random.default_rng(0), [0.0], []
    for _ in range(3000):
        actions.append(-0.2 * states[-1] + rng.normal(0, 0.05))
        states.append(0.95 * states[-1] + actions[-1] + rng.normal(0, 0.1))
    x, lay_groundwork = np.array(states), steps.lay_groundwork

    def with_a_misjudged_habit(*arguments):
        groundwork = lay_groundwork(*arguments)
        baseline, clone = groundwork.baseline, groundwork.baseline.clone
        returns = clone.rollouts.returns + share * baseline.behaviour.mean()
        clone = clone._replace(rollouts=clone.rollouts._replace(returns=returns, far=far))
        return groundwork._replace(baseline=baseline._replace(clone=clone))

    monkeypatch.setattr(steps, "lay_groundwork", with_a_misjudged_habit)
    batch = Batch(x[:-1], np.array(actions), x[:-1] ** 2, x[1:])
    found = solve(batch, "recipe.steps=200000", "recipe.restarts=1").result
    assert found["is_clone"] != is_kept
    assert (found["verdict"] != "unsupported") == is_kept
