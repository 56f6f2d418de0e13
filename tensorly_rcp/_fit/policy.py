"""The thresholds behind "auto" in a fit, each with its reason.

A *sweep* is one ALS iteration, which updates each factor once. Its *cost* is counted in
multiplications, and its *gain* is the relative decrease of the objective. *Energy* is
the squared Frobenius norm. `dof_ratio` is the number of parameters of one component
over the number of observations. A component fits about that fraction of the energy of
pure noise, so squared errors that differ by much less are statistically the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._operands.base import EXPENSIVE


class Screening(NamedTuple):
    #: After each of these numbers of sweeps, only the best runs continue.
    sweeps: tuple[int, ...]
    #: Their number is divided by this, and after the last round it is 1.
    divisor: int


#: Without compression a fit is deterministic, unless random starts were asked for.
FIXED_SEED = 9074

# The ridge against degeneracy (`stabilize`), whose weight λ is called its strength

#: λ is this multiple of √dof_ratio. Its bias then stays small beside the noise in the
#: factors, whatever the tensor's size.
STRENGTH = 0.004
#: The lower bound on λ. The residual of real data is structured, and does not average
#: out as the tensor grows.
LEAST_STRENGTH = 1.5e-4
#: The ridge begins after this many sweeps. A run that converges sooner is well posed.
PLAIN_SWEEPS = 6
#: A model whose `cancellation` exceeds this is degenerate, and the caller is warned.
HIGH_CANCELLATION = 10.0
#: Under a Gaussian prior, a component that fits a few outliers can grow large on the
#: missing entries. So λ grows by this multiple of the missing fraction. The increase
#: is capped at its value for this dof_ratio, above which the prior suffices.
MISSING_RIDGE, UNDERSAMPLED_RATIO = 30.0, 0.01

# Stopping

#: The gain that justifies an expensive sweep; a cheaper one needs less. On real data
#: the error keeps falling slowly, and this stops a run about 1% above the limit.
EXPENSIVE_GAIN = 1.5e-3
#: That gain suits clean real data, where about this fraction of the squared error lies
#: within the core. Where less does, the rest is noise, and the gain is scaled down.
USUAL_SIGNAL = 0.5
#: A gain of this multiple of rank × dof_ratio is significant, and always worth a sweep.
SIGNIFICANT_GAIN = 1 / 8

# Multiple starts

#: The work allowed beyond a single run; `sweep_budget` turns it into sweeps.
BUDGET = 3e11
#: The calls of a sweep take as long as this many multiplications.
OVERHEAD = 3e5
#: There is one start for so many sweeps of the budget, up to a maximum.
SWEEPS_PER_START, MOST_STARTS = 25, 16
#: Together they hold at most so many bytes, and this fraction of `max_memory`.
STARTS_BYTES, STARTS_FRACTION = 2**25, 1 / 8
SCREENING = Screening((10, 30), 4)
#: Gaps add local minima, and make the first sweeps a poor guide to the best one. So if
#: the leading runs differ significantly, variations of the best join them, and
#: all are screened slowly.
SLOW_SCREENING = Screening((10, 20, 40, 80), 2)
#: The most runs that `rank_sweep` finishes and compares.
COMPARED_STARTS = 3
#: The number of starts under a structured constraint, and the least for the Poisson
#: loss. More starts than these make most restarts needless.
FEW_STARTS = 4
#: After the first round of screening, a residual looks like noise if its strongest
#: component has at most this many times the energy that white noise would give it.
LIKE_NOISE = 2.0
#: A residual that looks like noise still calls for more starts if its strongest
#: component has this fraction of the energy of the model's weakest, since the model may
#: then have picked the wrong one of the two.
WEAKEST_RATIO = 0.1

# Restarts

#: A restart adds this many components, and makes this many sweeps with this multiple of
#: λ. The strong ridge shrinks degenerate groups of components, so that they are pruned.
EXTRA_COMPONENTS, RESTART_SWEEPS, RESTART_RIDGE = 3, 10, 50.0
#: A component of the residual calls for a restart if its fraction of the residual's
#: energy exceeds this over the rank.
RESIDUAL_FRACTION = 2 / 3
#: So does one with this many times the energy of the weakest that was found with it.
#: The residual of real data has many components of similar size.
CONTRAST = 6.0
#: Above this predicted gain, a failed restart is repeated with so many times the sweeps
#: and the ridge.
CERTAIN_GAIN, MORE_EFFORT = 2.0, 3
#: A residual is mostly noise if its strongest component has at most this many times the
#: energy that white noise would give it.
MOSTLY_NOISE = 10.0
#: A restart is expected to gain at most this multiple of what its latest sweeps have.
TRIAL_REACH = 2.0
#: A restart that gains less has found the same solution again.
NEW_SOLUTION = 5e-3
MOST_RESTARTS = 10

# Strategies and output

#: Up to this cost, a sweep on a core takes the host no longer than it takes to dispatch
#: its operations to an accelerator.
HOST_COST = 1e7
#: From this cost on, the MTTKRPs dominate a sweep, and run in single precision.
SINGLE_COST = 1e6
#: Missing entries are imputed only if every slice has the first fraction observed, and
#: at most the second is missing in bands, blocks or fibres, where imputation is slow.
IMPUTABLE, MOST_AUTOCORRELATED = 0.5, 0.05
#: From this cost of an exact sweep on, the search runs on the imputed core.
IMPUTED_COST = 1e6
#: A mask is nearly shared if its mean along a mode holds this fraction of its energy.
NEARLY_SHARED = 0.7
#: The sweeps of the preliminary fit from which entries are imputed.
IMPUTING_SWEEPS = 20
#: They are imputed again, up to so many times, while their error is above this fraction
#: of the squared error.
MOST_IMPUTATIONS, IMPUTATION_NOISE = 5, 0.2
#: If refinement gains more than this, the search is repeated on the observed entries.
MISLED = 0.05
#: Weights count as equal while their geometric mean is above this fraction of their
#: arithmetic mean. Weights of 1 and 2 in equal numbers give 0.94.
EVEN_WEIGHTS = 0.9
#: Below this fraction observed, a COO list of the entries is at least twice as quick.
FEW_OBSERVED = 0.025
#: The most sweeps of a preliminary fit, which only imputes entries or gives a start.
PRELIMINARY_SWEEPS = 100
#: If the error is below this many machine epsilons, rounding the model changes it.
NEAR_ROUNDING = 1000
#: To measure that change, a large or out-of-core tensor is read again only if
#: degeneracy magnifies the rounding this many times.
REREAD_GROWTH = 10


def strength(dof_ratio: float) -> float:
    """The default λ."""
    return max(STRENGTH * min(dof_ratio, 1) ** 0.5, LEAST_STRENGTH)


def missing_multiplier(missing: float, dof_ratio: float) -> float:
    """The factor by which λ grows if this fraction of the entries is missing."""
    cap = min(UNDERSAMPLED_RATIO / min(dof_ratio, 1), 1) ** 0.5
    return 1 + MISSING_RIDGE * missing * cap


def sweep_budget(cost: float, shape: Sequence[int], rank: int) -> float:
    """How many sweeps may go to further starts, and to converging the factors after
    the error has stagnated.

    The number falls steeply with the rank. People interpret the components of a small
    model, whereas those of a large one are seldom identifiable on real data.
    """
    solves = sum(shape) * rank**2
    return BUDGET // ((OVERHEAD + cost + solves) * (rank + 3) ** 3)


def least_gain(cost: float) -> float:
    """The gain that justifies a sweep of this cost."""
    return EXPENSIVE_GAIN * min(cost / EXPENSIVE, 1) ** 0.25
