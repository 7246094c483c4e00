import gymnasium
import numpy as np
import pytest

from stitchrl import LinearPolicy, MonteCarlo
from stitchrl.data.systems import LinearQuadratic, Pendulum, Sinc


def test_pendulum_is_gymnasiums():
    environment, system, rng = gymnasium.make("Pendulum-v1").unwrapped, Pendulum(), np.random.default_rng(0)
    for _ in range(300):
        environment.state = rng.uniform([-7, -8], [7, 8])
        state, torque = system.observe(environment.state[None]), rng.uniform(-3, 3, (1, 1))
        observed, reward, *_ = environment.step(torque[0])
        following, cost = system.step(state, torque, np.zeros(1))
        np.testing.assert_allclose(following[0], observed, atol=1e-5)
        assert cost[0] == pytest.approx(-reward)


def test_the_papers_grid_has_196_points():
    batch = Sinc().sample(200, "grid", np.random.default_rng(0))
    assert len(batch) == 196
    for axis in (batch.states, batch.actions):
        np.testing.assert_allclose(np.unique(axis), -1 + np.arange(14) / 7)


def test_the_riccati_optimum_is_the_simulators_best():
    system = LinearQuadratic(states=3, actions=2)
    gain, cost = system.optimum()
    simulator, rng = MonteCarlo(system, horizon=250, trajectories=600), np.random.default_rng(0)
    best = simulator.evaluate(LinearPolicy(gain)).mean
    assert best == pytest.approx(cost, rel=0.02)
    assert all(simulator.evaluate(LinearPolicy(gain + rng.normal(0, 0.1, gain.shape))).mean > best for _ in range(5))
