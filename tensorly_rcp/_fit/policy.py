"""The thresholds behind "auto" in a fit, each with its reason."""

#: Without compression a fit is deterministic, unless random starts were asked for.
FIXED_SEED = 9074
#: Relative gains per iteration that count as a plateau, for large and small tensors.
BRISK_PLATEAU, PATIENT_PLATEAU = 5e-4, 1e-4
#: The same as parts of the parameters' share, below which noise hides a gain.
BRISK_SHARE, PATIENT_SHARE, REFINE_SHARE, SAME_SHARE = 1 / 5, 1 / 8, 1 / 30, 1 / 10
#: An iteration of coordinate descent is this many times smaller than one of ALS.
COORDINATE_PACE = 3
#: A term of a deflation can linger near a saddle, and is never revisited.
TERM_GAIN = 1e-7
#: BCD revisits every term, so the deflation that starts it need not converge.
ITERATIONS_PER_TERM = 4
#: A round of imputation costs several passes, so it has to gain at least this much.
ROUND_GAIN, PATIENT_ROUND_GAIN = 5e-3, 1e-3
#: What such a round counts for, in iterations, and the most that it runs on the core.
ROUND_COST = 20
#: Hidden entries add local minima, so they call for this many times the evidence.
CARE_WITH_GAPS = 3
MOST_STARTS = 8
#: Iterations in which a start that was nearly right converges.
AT_ONCE = 12
#: Iterations that show which of two starts is the more promising.
HEAT = 8
#: Iterations after which no further start is begun; at least this part of a sweep.
BUDGET, THOROUGH_BUDGET, BUDGET_PER_SWEEP = 30, 200, 1 / 8
#: Errors within the first factor are close, and within the second share the same.
CLOSE, SAME = 1.01, 1e-4
#: A further sweep over a large tensor must promise this relative gain, or less if it
#: costs under this many iterations on the core.
LEAST_GAIN, DEAR_SWEEP = 1.5e-3, 1000
#: Within this many roundings of zero, storing the model changes its error visibly.
NEAR_ROUNDING = 1000
#: A source is read again only if cancelling terms magnify rounding this many times.
REREAD_GROWTH = 10
#: A sweep on what stands in for a source reads nothing, so this share of the usual
#: gain justifies one.
LIKENESS_GAIN = 0.1
