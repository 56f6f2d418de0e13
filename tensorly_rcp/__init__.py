"""Randomized CP tensor decomposition for TensorLy."""

from . import datasets, plot
from ._warnings import (
    ConvergenceWarning,
    DegeneracyWarning,
    EmptySliceWarning,
    UsageWarning,
)
from .compression import compress
from .decomposition import randomized_parafac
from .estimator import ParafacScores, RandomizedParafac
from .parafac2 import randomized_parafac2
from .projection import project
from .resampling import bootstrap
from .result import (
    Bootstrap,
    CompressedTensor,
    RandomizedCPTensor,
    RandomizedParafac2Tensor,
    Report,
    SliceDiagnostics,
    SplitHalf,
)
from .selection import RankSweep, rank_sweep, slice_diagnostics, split_half
from .storage import load_cp, save_cp
from .theory import compression_ratio, error_bound

__version__ = "0.4.0"

__all__ = [
    "Bootstrap",
    "CompressedTensor",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "EmptySliceWarning",
    "ParafacScores",
    "RandomizedCPTensor",
    "RandomizedParafac",
    "RandomizedParafac2Tensor",
    "RankSweep",
    "Report",
    "SliceDiagnostics",
    "SplitHalf",
    "UsageWarning",
    "bootstrap",
    "compress",
    "compression_ratio",
    "datasets",
    "error_bound",
    "load_cp",
    "plot",
    "project",
    "randomized_parafac",
    "randomized_parafac2",
    "rank_sweep",
    "save_cp",
    "slice_diagnostics",
    "split_half",
]
