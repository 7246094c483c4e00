"""Estimators of a policy's cost: from a batch (MFMC) or on a simulator (Monte Carlo).

`index` finds rows, `stitching` joins them into trajectories, and `diagnostics` says how far to trust the result.
`response` holds what replaying a control loop needs.
"""

from importlib import import_module
from typing import Any

from stitchrl.estimators.base import Estimate, Estimator
from stitchrl.estimators.counterfactual import Counterfactual
from stitchrl.estimators.diagnostics.backtesting import Backtest, backtest
from stitchrl.estimators.diagnostics.bounds import Bounds, Lemmas
from stitchrl.estimators.mfmc import MFMC
from stitchrl.estimators.monte_carlo import MonteCarlo

__all__ = ["MFMC", "Backtest", "Bounds", "Counterfactual", "Estimate", "Estimator", "Lemmas", "MonteCarlo", "backtest"]


def __getattr__(name: str) -> Any:
    if name in ("geometry", "neighbours", "stitch"):  # released paths; two of them load numba, so not before use
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
