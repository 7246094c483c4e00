import numpy as np
import pytest
from scipy.optimize import minimize

from stitchrl import InputError, LinearPolicy, MonteCarlo
from stitchrl.data.systems import LinearQuadratic
from stitchrl.search import MCPG, MCPN, Ball, Box, Schedule, Search, Simplex, Unconstrained, Woodbury
from stitchrl.search.newton import floored_solve
from stitchrl.search.perturbations import HESSIANS, Probes

CURVATURE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 3.0]])
BEST = np.array([0.4, -0.3, 0.2])


def quadratic(points):
    return 0.5 * np.einsum("ki,ij,kj->k", points - BEST, CURVATURE, points - BEST)


def on_quadratic(points, t):
    return np.repeat(quadratic(points)[:, None], 2, axis=1)


def every_algorithm(**options):
    newton = {"floor": 0.5, "hessian_step": Schedule(offset=20)} | options
    return [
        MCPG("spsa", **options),
        MCPG("sf", **options),
        *(MCPN(kind, hessian, **newton) for kind, hessian in HESSIANS),
        Woodbury(**newton),
        Woodbury(hessian="low_variance", **newton),
    ]


def assert_mean(samples, expected):
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert (np.abs(np.mean(samples, axis=0) - expected) <= 4 * error + 1e-9).all()
    assert error.max() < 0.1 * np.abs(expected).max()  # or the line above would pass anything


def sampled(probes, estimate, theta, lift=0.0, count=20_000, delta=0.3):
    rng = np.random.default_rng(0)
    draws = (probes.offsets(3, rng) for _ in range(count))
    return np.array([estimate(offsets, quadratic(theta + delta * offsets) + lift, delta) for offsets in draws])


@pytest.mark.parametrize("kind", ["spsa", "sf"])
def test_gradient_estimates_have_the_gradient_as_mean(kind):
    probes = Probes(kind)
    assert_mean(sampled(probes, probes.gradient, np.ones(3)), CURVATURE @ (1 - BEST))


@pytest.mark.parametrize(("kind", "form"), HESSIANS)
def test_hessian_estimates_have_the_hessian_as_mean(kind, form):
    probes = HESSIANS[kind, form](kind)
    factor = 2 if (kind, form) == ("sf", "paper") else 1
    assert_mean(sampled(probes, probes.hessian, np.zeros(3)), factor * CURVATURE)


@pytest.mark.parametrize("kind", ["spsa", "sf"])
def test_the_low_variance_hessians_are_so(kind):
    forms = [HESSIANS[kind, form](kind) for form in ("paper", "low_variance")]
    paper, low = (sampled(p, p.hessian, np.ones(3), 5, 2000, 0.1).std(axis=0).max() for p in forms)
    assert low < paper / 4


@pytest.mark.parametrize("algorithm", every_algorithm(iterations=3000, step=Schedule(1, 0.7, 30), delta=0.3))
def test_every_algorithm_solves_a_quadratic(algorithm):
    found = Search(on_quadratic, np.zeros(3), algorithm, np.random.default_rng(0), Box(-2, 2)).run()
    np.testing.assert_allclose(found.theta, BEST, atol=0.01)


@pytest.mark.parametrize("algorithm", every_algorithm(iterations=400, step=Schedule(0.7, 0.6, 30), delta=0.1))
def test_every_algorithm_approaches_the_lq_optimum_on_the_simulator(algorithm):
    system, start = LinearQuadratic(), LinearPolicy([[0.0, 0.0]])
    gain, _ = system.optimum()
    objective = MonteCarlo(system, horizon=30, trajectories=8).objective(start)
    found = Search(objective, start.theta, algorithm, np.random.default_rng(0), Box(-1.5, 1.5)).run()
    judge = MonteCarlo(system, horizon=150, trajectories=200)
    first, last, best = (judge.evaluate(start.with_theta(theta)).mean for theta in (start.theta, found.theta, gain))
    assert first > 1.25 * best
    assert last < 1.05 * best


def test_the_first_steps_follow_the_printed_rules():
    def objective(points, t):
        return np.repeat(3 * points**2, 2, axis=1)

    found = Search(objective, [1.0], MCPG(iterations=2, step=Schedule(0.1)), np.random.default_rng(0)).run()
    np.testing.assert_allclose(found.thetas[:, 0], [1.0, 0.4, 0.28])
    np.testing.assert_allclose(found.curves["cost"], 3 * found.thetas[:, 0] ** 2)
    newton = MCPN(hessian="low_variance", iterations=1)
    assert Search(objective, [1.0], newton, np.random.default_rng(0)).run().theta[0] == pytest.approx(0, abs=1e-9)


def test_averaging_gives_the_mean_after_the_burn_in():
    algorithm = MCPG("sf", iterations=40, step=0.05, average=True, burn_in=10)
    found = Search(on_quadratic, np.zeros(3), algorithm, np.random.default_rng(0)).run()
    np.testing.assert_allclose(found.theta, found.thetas[11:].mean(axis=0))


def test_schedules():
    assert Schedule(2, 0.5, 5)(4) == pytest.approx(2 / 3)
    assert MCPG(delta=0.2, delta_decay=0.5).delta(4) == pytest.approx(0.1)


def test_upsilon_symmetrises_and_floors():
    solved = floored_solve(np.array([[0.0, 4.0], [0.0, 0.0]]), np.array([2.0, 0.0]), 0.1)
    np.testing.assert_allclose(solved, np.array([1, 1]) / 2 + np.array([1, -1]) / 0.1)


def test_woodbury_keeps_the_inverse_of_the_plain_recursion():
    algorithm, rng = Woodbury(step=0.01, delta=0.3, floor=1e-3), np.random.default_rng(3)
    state, hessian, updates = algorithm.init(np.zeros(3)), np.eye(3), 0
    for t in range(1, 300):
        points, offsets = algorithm.ask(state, t, rng)
        costs, before = quadratic(points), state["inverse"]
        state = algorithm.tell(state, t, offsets, costs, Unconstrained())
        if state["inverse"] is not before:
            sample = (costs[3] - costs[1]) / 0.3**2 * np.outer(offsets[3] - offsets[1], offsets[1])
            hessian += min(1 / t, 0.5) * ((sample + sample.T) / 2 - hessian)
            updates += 1
        np.testing.assert_allclose(state["inverse"] @ hessian, np.eye(3), atol=1e-7)
    assert updates > 250


@pytest.mark.parametrize(
    ("project", "constraint"),
    [
        (Box([-1, 0, 0.2], 0.5), {"type": "ineq", "fun": lambda x: np.r_[x - [-1, 0, 0.2], 0.5 - x]}),
        (Ball(0.7, 0.1), {"type": "ineq", "fun": lambda x: 0.49 - ((x - 0.1) ** 2).sum()}),
        (Simplex(2), [{"type": "ineq", "fun": lambda x: x}, {"type": "eq", "fun": lambda x: x.sum() - 2}]),
    ],
)
def test_projections_find_the_nearest_point(project, constraint):
    for theta in np.random.default_rng(0).normal(size=(20, 3)):
        solved = minimize(lambda x, y: ((x - y) ** 2).sum(), np.zeros(3), (theta,), constraints=constraint, tol=1e-12)
        np.testing.assert_allclose(project(theta), solved.x, atol=1e-4)


def test_a_search_that_turns_non_finite_says_so():
    with pytest.raises(InputError, match=r"iteration \d+.*non-finite"):
        Search(lambda p, t: np.exp(p**2), [3.0], MCPG(step=10.0), np.random.default_rng(0)).run()
