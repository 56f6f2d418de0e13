"""Make a generated call, and judge the result by what was planted."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import dask.array
import numpy as np
import xarray
from scipy.sparse import coo_array

from tensorly_rcp import project, randomized_parafac
from tests.combinations.calls import PENALTIES, POSITIVE, generate
from tests.constraints.cases import HOLDS
from tests.helpers import CountingSource, wide


class Verdict(NamedTuple):
    seed: int
    #: None if nothing is wrong, or if a poor model came with a warning or unconverged.
    kind: str | None = None
    detail: str = ""
    #: Whether the model was poor, but the caller was told.
    excused: bool = False


def judge(seed):
    call = generate(seed)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            cp = fit(call)
            told = bool(caught) or not cp.report.converged
            for oracle in (*_PROMISES, *_QUALITIES):
                if detail := oracle(call, cp):
                    if told and oracle in _QUALITIES:
                        return Verdict(seed, excused=True)
                    return Verdict(seed, oracle.__name__, f"{detail}; {call}")
    except Exception as failure:
        return Verdict(seed, "crash", f"{failure!r}; {call}")
    return Verdict(seed)


def fit(call, **changes):
    tensor, given = _packed(call)
    options = call.options | given | changes
    return randomized_parafac(tensor, call.rank, random_state=call.seed, **options)


def _packed(call):
    """The tensor in its container, and the keywords that go with it."""
    container, tensor, mask = call.picks.get("container"), call.tensor, call.weights
    whole = None if mask is None else np.broadcast_to(mask, tensor.shape)
    if mask is not None:
        tensor = np.where(whole > 0, tensor, 0 if container == "sparse" else np.nan)
    # A call that wrote to its data would fail.
    tensor.setflags(write=False)
    if container == "masked":
        return np.ma.array(tensor, mask=whole == 0), {}
    if container == "sparse":
        return coo_array(tensor), {"mask": None if mask is None else coo_array(whole)}
    if container == "source":
        return CountingSource(tensor), {"mask": mask, "max_memory": _tight(call)}
    halves = [(length + 1) // 2 for length in tensor.shape[:1]]
    wrap = {
        "fortran": np.asfortranarray,
        "xarray": xarray.DataArray,
        "dask": lambda array: dask.array.from_array(array, (*halves, *array.shape[1:])),
    }
    return wrap.get(container, np.asarray)(tensor), {"mask": mask}


def _tight(call):
    """About the least budget that is accepted, so that the source is not kept."""
    options = call.options | {"mask": call.weights}
    for budget in (int(2e4 * 1.25**step) for step in range(40)):
        # Too small a budget is refused before anything is read.
        source = CountingSource(call.tensor, fails_at=(0,) * call.tensor.ndim)
        try:
            randomized_parafac(source, call.rank, max_memory=budget, **options)
        except Exception as failure:
            if "max_memory" not in str(failure):
                return budget
    raise AssertionError("No budget was accepted.")


def _misfit(call, cp):
    """The relative error over the observed entries, with their weights."""
    roots = 1.0 if call.weights is None else np.sqrt(call.weights, dtype=float)
    data = wide(call.tensor)
    return np.linalg.norm(roots * (data - call.means(cp))) / np.linalg.norm(
        roots * data
    )


def _distance(call, cp):
    return np.linalg.norm(call.means(cp) - call.clean) / np.linalg.norm(call.clean)


def _rounding(call):
    return 1e-4 if call.picks.get("dtype") == "float32" else 1e-7


def _is_plain(call):
    """Whether the fit's aim is the least squared error, with no penalty."""
    penalized = call.picks.get("constraint") in PENALTIES or "l2_reg" in call.picks
    return not penalized and "loss" not in call.picks


def wrong_report(call, cp):
    reported, naive = cp.report.relative_error, _misfit(call, cp)
    if not abs(reported - naive) <= _rounding(call):
        return f"error {reported:.7g} reported for {naive:.7g}"


def wrong_form(call, cp):
    options, factors = call.options, list(map(wide, cp.factors))
    if any(factor.dtype != call.tensor.dtype for factor in cp.factors):
        return "the factors have another type"
    for mode in options.get("fixed_modes", []):
        if (factors[mode] != call.factors[mode].astype(call.tensor.dtype)).any():
            return "a fixed factor changed"
    positive = "non_negative" in options or options.get("loss") in POSITIVE
    if positive and min(factor.min() for factor in factors) < 0:
        return "a factor is negative"
    if (name := call.picks.get("constraint")) in HOLDS:
        (mode,) = given = options[name]
        value = True if name == "orthogonal" else given[mode]
        if not HOLDS[name](factors[mode], value, 10 * _rounding(call)):
            return f"{name} does not hold"


def wrong_scores(call, cp):
    """Scores are the best factor of their mode, so the fit's own are no better."""
    if not _is_plain(call):
        return None
    tensor, given = _packed(call)
    mode = call.seed % call.tensor.ndim
    factors = list(cp.factors)
    factors[mode] = project(cp, tensor, mode, mask=given.get("mask"))
    own, scored = _misfit(call, cp), _misfit(call, (cp.weights, factors))
    if not scored <= 1.05 * own + 10 * _rounding(call):
        return f"error {scored:.3g} with project, and {own:.3g} without"


def poor_fit(call, cp):
    """The planted model is feasible, so least squares must do as well."""
    if not _is_plain(call):
        return None
    best = _misfit(call, (None, call.factors))
    if call.picks.get("rank") == "low":
        best = _misfit(call, _from_truth(call))
    if not (found := _misfit(call, cp)) <= 1.1 * best + 0.005:
        return f"error {found:.3g} where {best:.3g} is possible"


def far_from_clean(call, cp):
    """On all entries, hidden or not, a model keeps only its share of the noise."""
    if call.picks.get("rank") == "low":
        return None
    weights = 1 if call.weights is None else call.weights
    observed = np.count_nonzero(np.broadcast_to(weights, call.tensor.shape))
    kept = call.noise * math.sqrt(call.rank * sum(call.tensor.shape) / observed)
    bound, found = 2.5 * kept + 0.02, _distance(call, cp)
    if found > bound and call.picks.get("constraint") in PENALTIES:
        # A penalty has a bias of its own.
        bound += _distance(call, _from_truth(call))
    if not found <= bound:
        return f"{found:.3g} from the clean tensor, above {bound:.3g}"


def unlike_plain_array(call, cp):
    """A container changes nothing but rounding and the random draws."""
    if "container" not in call.picks or call.picks.get("rank") == "low":
        return None
    picks = {key: pick for key, pick in call.picks.items() if key != "container"}
    found, plain = (
        _distance(call, model) for model in (cp, fit(replace(call, picks=picks)))
    )
    if not found <= 1.5 * plain + 0.01:
        return f"{found:.3g} from the clean tensor, and {plain:.3g} as an array"


def _from_truth(call):
    """The same fit from the largest planted components, and small random ones."""
    sizes = math.prod(np.linalg.norm(factor, axis=0) for factor in call.factors)
    rng, start = np.random.default_rng(0), []
    for factor in call.factors:
        extra = 0.01 * abs(factor).mean() * rng.random((len(factor), call.rank))
        start.append(np.hstack([factor[:, np.argsort(-sizes)], extra])[:, : call.rank])
    if "fixed_modes" in call.picks:
        start = call.factors
    return fit(call, init=(None, start), n_starts=1)


#: What must always hold, and what a warning or a report of no convergence excuses.
_PROMISES = wrong_report, wrong_form, wrong_scores
_QUALITIES = poor_fit, far_from_clean, unlike_plain_array
