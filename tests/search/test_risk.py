from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from stitchrl import LinearPolicy, MonteCarlo
from stitchrl.data.systems import Throttle
from stitchrl.search import MCPG, MCPN, Box, CVaR, Search, ValueAtRisk, Variance, Woodbury
from stitchrl.search.risk import tail_mean, value_at_risk

ALGORITHMS = {
    "mcpg_spsa": lambda **shared: MCPG("spsa", **shared),
    "mcpg_sf": lambda **shared: MCPG("sf", **shared),
    "mcpn_spsa": lambda **shared: MCPN("spsa", "low_variance", **shared),
    "mcpn_sf": lambda **shared: MCPN("sf", "low_variance", **shared),
    "mcpn_woodbury": lambda **shared: Woodbury(hessian="low_variance", **shared),
}
QUANTILE, TAIL_MEAN = norm.ppf(0.9), norm.pdf(norm.ppf(0.9)) / 0.1


def tail_optimum(factor, limit):
    """The cost is N((1 - θ)², θ²), so a tail measure is (1 - θ)² + factor·θ."""
    theta = brentq(lambda theta: (1 - theta) ** 2 + factor * theta - limit, 1 - factor / 2, 1)
    return theta, 2 * (1 - theta) / (factor - 2 * (1 - theta))


def solve(algorithm, criterion, theta0=0.95, iterations=800):
    objective = MonteCarlo(Throttle(), trajectories=500).objective(LinearPolicy([[0.0]]))
    algorithm = ALGORITHMS[algorithm](iterations=iterations)
    return Search(objective, [theta0], algorithm, np.random.default_rng(0), Box(0, 1.25), criterion).run()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("criterion", "optimum"),
    [
        (Variance(0.25), lambda limit: (limit**0.5, limit**-0.5 - 1)),
        (CVaR(1.3), partial(tail_optimum, TAIL_MEAN)),
        (ValueAtRisk(1.05), partial(tail_optimum, QUANTILE)),
    ],
    ids=["variance", "cvar", "value_at_risk"],
)
def test_a_binding_limit_leads_from_an_infeasible_start_to_the_closed_form(algorithm, criterion, optimum):
    found = solve(algorithm, criterion)
    assert found.curves["slack"][0] < 0
    assert found.limit.report(found.returns)["met"]
    theta, multiplier = optimum(found.limit.alpha - found.limit.margin * found.limit.unit)
    assert found.theta[0] == pytest.approx(theta, abs=0.04)
    assert found.multiplier == pytest.approx(multiplier, rel=0.25)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("criterion", [Variance(4), CVaR(5), ValueAtRisk(5)], ids=lambda c: c.name)
def test_a_slack_limit_leaves_the_neutral_answer(algorithm, criterion):
    found = solve(algorithm, criterion, 0.5, 100)
    assert not found.curves["lambda"].any()
    assert found.theta == pytest.approx(solve(algorithm, None, 0.5, 100).theta)
    assert found.theta == pytest.approx(1, abs=0.1)


def test_the_multiplier_follows_the_printed_rule_and_is_projected():
    limit, returns = Variance(1.0, step=0.5, lambda_max=3), np.array([0.0, 2.0, 4.0])
    assert limit.next_multiplier(returns, 1.0, 1) == 1 + 0.5 * (4 - 1)
    assert limit.next_multiplier(returns, 2.0, 1) == 3
    assert limit.next_multiplier(returns / 10, 0.1, 1) == 0


def test_tail_measures_by_hand():
    returns = np.array([3.0, 9, 1, 7, 5])
    assert [value_at_risk(returns, share) for share in (0, 0.19, 0.2, 0.5)] == [9, 9, 7, 5]
    assert [tail_mean(returns, share) for share in (0.2, 0.3, 1)] == pytest.approx([9, (9 + 3.5) / 1.5, 5])
    assert (ValueAtRisk(7, 0.2).exact(returns), ValueAtRisk(6.9, 0.2).exact(returns)) == (5, np.inf)


def test_a_limit_binds_when_searched_from_a_batch(cli):
    run = cli("dataset=throttle", "risk=variance", "risk.alpha=0.25")
    assert (run.result["feasible"], run.result["warnings"]) == (True, [])
    assert run.result["true_risk"] == pytest.approx(0.25, rel=0.3)
    assert "The limit is met" in run.out


def test_an_unreachable_limit_is_said_to_be_so(cli):
    run = cli("dataset=throttle", "risk=value_at_risk", "risk.b=0.1", "algorithm.iterations=30")
    assert (run.result["feasible"], run.result["risk"]["criterion"]) == (False, None)
    assert "unreachable" in run.out


def test_too_few_trajectories(cli):
    assert "too few" in cli("risk=cvar", "algorithm.iterations=3").result["warnings"][0]
    assert "at least 2 trajectories" in cli("risk=variance", "estimator.trajectories=1").err
