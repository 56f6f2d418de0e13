"""Plots of models and their diagnostics. They need matplotlib, and return a figure."""

from ._diagnostics import convergence, outliers, rank_sweep, split_half
from ._maps import maps
from ._models import components, factors

__all__ = [
    "components",
    "convergence",
    "factors",
    "maps",
    "outliers",
    "rank_sweep",
    "split_half",
]
