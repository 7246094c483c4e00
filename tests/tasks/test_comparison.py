"""The interval of a saving, from made-up costs."""

import numpy as np
import pytest

from stitchrl.tasks.retune.comparison import Comparison

RESPONSES, PARTS = 24, 8


@pytest.mark.parametrize("seed", range(20))
def test_the_interval_holds_its_saving_and_stays_below_the_whole_cost(seed):
    rng = np.random.default_rng(seed)
    logged = rng.gamma(2, size=PARTS)
    costs = logged * rng.lognormal(rng.normal(), rng.uniform(0, 0.5), (RESPONSES, PARTS))
    comparison = Comparison(costs, logged, rng.uniform(0, 0.1))
    low, high = comparison.improvement_interval
    assert low < comparison.improvement < high <= 1


def test_the_running_tuning_saves_exactly_nothing():
    logged = np.arange(1.0, PARTS + 1)
    assert Comparison(np.tile(logged, (RESPONSES, 1)), logged, 0.0).improvement_interval == (0, 0)


def test_a_saving_of_unsure_size_is_still_a_saving():
    """As when compression hides the noise, on whose size the saving of a gentler tuning hangs."""
    logged, shares = np.ones(PARTS), np.linspace(0.3, 0.9, RESPONSES)
    low, high = Comparison(np.outer(shares, logged), logged, 0.0).improvement_interval
    assert 0 < low < 1 - shares[-2] and high > 1 - shares[1]


def test_a_saving_from_one_part_of_the_log_may_be_none():
    logged = np.ones(PARTS)
    costs = np.tile(np.where(np.arange(PARTS) == 3, 0.1, 1.02), (RESPONSES, 1))
    assert Comparison(costs, logged, 0.0).improvement_interval[0] < 0
