"""The generator that measures the verdict, checked against its own logs and closed forms. Nothing is fitted."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from benchmarks.random_systems import (
    BEHAVIOURS,
    COST_FLOOR,
    FLOWS,
    REPORTED_FAMILIES,
    TUNING_FAMILIES,
    WALL,
    case,
    case_of,
    describe,
)

PLAIN = describe(0, ["dense"])._replace(
    states=2, actions=1, rows=6_000, episode_steps=20, cost_kind="smooth", outside=(), troubles=(), sensor_noise=0.0
)


def regression(batch):
    inputs = np.column_stack([batch.points(), np.ones(len(batch))])
    weights = np.linalg.lstsq(inputs, batch.next_states)[0]
    return weights, batch.next_states - inputs @ weights


@pytest.mark.parametrize("families", [TUNING_FAMILIES, REPORTED_FAMILIES])
def test_each_half_has_its_own_families_and_every_kind_of_log(families):
    assert not set(TUNING_FAMILIES) & set(REPORTED_FAMILIES)
    drawn = [describe(seed, families) for seed in range(180)]
    assert {one.states for one in drawn} == set(range(1, 13))
    assert len({(one.behaviour, trouble) for one in drawn for trouble in one.troubles}) == 3 * len(BEHAVIOURS)
    assert sum(one.is_well_covered for one in drawn) >= 20


def test_a_seed_gives_one_log():
    first, again, other = (case(seed, TUNING_FAMILIES).batch.fingerprint for seed in (1, 1, 6))
    assert first == again != other


@pytest.mark.parametrize("family", FLOWS)
def test_the_true_cost_of_the_behaviour_is_what_its_episodes_cost(family):
    troubles = ("terminals", "hidden cause", "sensor noise")
    rich = PLAIN._replace(family=family, states=5, outside=("target", "weather"), troubles=troubles, sensor_noise=0.1)
    drawn = case_of(rich._replace(rows=30_000))
    batch = drawn.batch
    episodes = np.split(batch.costs, np.flatnonzero(~batch.continues)[:-1] + 1)
    returns = np.array([costs @ 0.9 ** np.arange(len(costs)) for costs in episodes[:-1]])
    assert len(episodes) == len(batch.starts)
    assert batch.terminals.any()
    assert batch.costs.min() > 0
    assert (np.abs(drawn.situations[:, :3]) >= WALL).mean() < 0.01
    assert drawn.behaviour_cost(20, 0.9) == pytest.approx(returns.mean(), abs=5 * returns.std() / len(returns) ** 0.5)


def test_the_true_cost_of_a_policy_is_that_of_the_linear_model_of_its_log():
    drawn = case_of(PLAIN)
    world, batch, (weights, residuals) = drawn.world, drawn.batch, regression(drawn.batch)
    centre = batch.states.mean(axis=0)
    gain = np.array([[0.2], [-0.1]]) / world.units[:, None]
    loop, q = weights[:2] + gain @ weights[2:3], world.weights / world.units**2
    mean, covariance, expected = batch.starts.mean(axis=0), np.cov(batch.starts.T), 0
    for t in range(30):
        action = (mean - centre) @ gain
        effort = (action**2 + gain.T @ covariance @ gain).item()
        mean, covariance = np.r_[mean, action, 1] @ weights, loop.T @ covariance @ loop + np.cov(residuals.T)
        errors = (mean - world.zeros - world.units * world.goal) ** 2 + covariance.diagonal()
        expected += 0.95**t * (COST_FLOOR + errors @ q + world.effort * effort)
    assert drawn.true_cost(lambda states: (states - centre) @ gain, 30, 0.95) == pytest.approx(expected, rel=0.05)


def test_the_reference_is_as_good_as_riccati_on_the_model_of_the_log():
    drawn = case_of(PLAIN)
    world, weights = drawn.world, regression(drawn.batch)[0]
    a, b, r = weights[:2].T, weights[2:3].T, np.array([[world.effort]])
    p = solve_discrete_are(a, b, np.diag(world.weights / world.units**2), r)
    gain, goal = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a), world.zeros + world.units * world.goal
    riccati = drawn.true_cost(lambda states: world.rest - (states - goal) @ gain.T, 50, 1)
    assert drawn.reference_cost(50, 1) < 1.05 * riccati < drawn.behaviour_cost(50, 1)


def test_only_a_hidden_cause_biases_what_the_action_seems_to_do():
    def bias(troubles):
        drawn = case_of(PLAIN._replace(troubles=troubles))
        true = drawn.world.rate * drawn.world.drive[0] * drawn.world.units
        return np.abs(regression(drawn.batch)[0][2] / true - 1).max()

    assert bias(()) < 0.04
    assert bias(("hidden cause",)) > 0.1


def test_a_policy_that_copies_a_deterministic_behaviour_meets_the_same_luck_and_sensors():
    drawn = case_of(PLAIN._replace(behaviour="deterministic", dither=0.0, sensor_noise=0.2))
    batch = drawn.batch
    free = np.abs(batch.actions[:, 0]) < 1
    weights = np.linalg.lstsq(np.column_stack([batch.states, np.ones(len(batch))])[free], batch.actions[free])[0]
    copied = drawn.true_cost(lambda states: states @ weights[:2] + weights[2], 40, 0.99)
    assert copied == pytest.approx(drawn.behaviour_cost(40, 0.99), rel=1e-9)
