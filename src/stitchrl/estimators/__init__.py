"""Estimators of a policy's cost: from a batch (MFMC) or on a simulator (Monte Carlo)."""

from stitchrl.estimators.backtesting import Backtest, backtest
from stitchrl.estimators.base import Estimate, Estimator
from stitchrl.estimators.bounds import Bounds, Lemmas
from stitchrl.estimators.mfmc import MFMC
from stitchrl.estimators.monte_carlo import MonteCarlo

__all__ = ["MFMC", "Backtest", "Bounds", "Estimate", "Estimator", "Lemmas", "MonteCarlo", "backtest"]
