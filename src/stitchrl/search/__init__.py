"""Simultaneous perturbation search: one loop over perturbation × curvature × risk criterion."""

from stitchrl.search.adaptive import Adaptive
from stitchrl.search.algorithm import Algorithm
from stitchrl.search.gradient import MCPG
from stitchrl.search.loop import Search, SearchResult
from stitchrl.search.newton import MCPN, Woodbury
from stitchrl.search.projections import Ball, Box, Simplex, Unconstrained
from stitchrl.search.risk import Criterion, CVaR, Neutral, RiskLimit, ValueAtRisk, Variance
from stitchrl.search.schedule import Schedule

__all__ = [
    "MCPG",
    "MCPN",
    "Adaptive",
    "Algorithm",
    "Ball",
    "Box",
    "CVaR",
    "Criterion",
    "Neutral",
    "RiskLimit",
    "Schedule",
    "Search",
    "SearchResult",
    "Simplex",
    "Unconstrained",
    "ValueAtRisk",
    "Variance",
    "Woodbury",
]
