"""The options of a fit, checked once against the tensor and against each other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._compress.plan import Plan, make_plan
from .._input import budget as memory
from .._input.alignment import check_labels
from .._input.arguments import checks as check
from .._input.source import Source
from .._model.labels import labels_of
from .._solvers import METHODS, Method
from .._solvers.constraints import Constraints
from .._solvers.loop import EXACT
from . import policy
from .constraints import check_fixed, read_constraints

INITS = ("auto", "svd", "gevd", "random")

HostModel = tuple[np.ndarray, list[np.ndarray]]


class Keywords(SimpleNamespace):
    """Every keyword in the signature of `randomized_parafac`, not yet checked."""

    def replace(self, **changes: Any) -> "Keywords":
        return Keywords(**vars(self) | changes)


@dataclass(frozen=True)
class Options:
    """As in `randomized_parafac`, with None for "auto"."""

    rank: int
    method: Method
    plan: Plan
    init: str
    #: The initial model, if `init` was a CP tensor.
    start: HostModel | None
    n_starts: int | None
    n_iter_max: int
    tol: float | None
    n_refine: int | None
    constraints: Constraints
    fixed_modes: tuple[int, ...]
    l2_reg: float
    stabilize: bool
    normalize_factors: bool
    verbose: bool
    callback: Callable[..., Any] | None
    #: The type of the returned factors.
    dtype: str
    rng: np.random.Generator
    #: Bytes of working memory; None for no bound.
    budget: int | None = None
    #: Whether the solutions of several starts are compared, as in `rank_sweep`.
    compares_starts: bool = False
    loss: str = "squared"
    denoise: bool = False

    @property
    def restarts(self) -> bool:
        """Whether a solution may be restarted, by augmenting and pruning it."""
        return self.method.revisits and not (self._fixed_effort or self.fixed_modes)

    @property
    def _fixed_effort(self) -> bool:
        """Whether the caller asked for a fixed or a small number of iterations."""
        return self.tol == 0 or self.n_iter_max <= policy.RESTART_SWEEPS

    @property
    def structured(self) -> bool:
        """Whether a free factor has a constraint on its shape or its pattern."""
        free = (self.constraints[mode] for mode in self.free_modes)
        return any(constraint and constraint.structured for constraint in free)

    @property
    def searches(self) -> bool:
        """Whether there is more to do than one run from one start."""
        if not self.free_modes or self.n_iter_max == 0:
            return False
        if self.n_starts is not None:
            return self.n_starts > 1
        if self.start:
            # A constraint on a shape or a pattern can trap a poor start in a local
            # minimum, and fixed factors do not determine a good start for the others.
            partial = bool(self.fixed_modes) and len(self.free_modes) > 1
            return (self.structured or partial) and not self._fixed_effort
        return self.init in ("auto", "random")

    @property
    def workspace(self) -> float:
        """How many double-precision numbers further starts may hold."""
        allowed = policy.STARTS_FRACTION * (self.budget or math.inf)
        return min(allowed, policy.STARTS_BYTES) / 8

    def count_starts(self, budget: float, shape: Sequence[int]) -> int:
        """How many starts a search makes, given the sweeps that it may spend."""
        # A run keeps its start and its last two models.
        held = self.workspace / (3 * self.rank * sum(shape))
        count = min(budget // policy.SWEEPS_PER_START, policy.MOST_STARTS)
        # Starts that are compared are screened in groups, each of which needs enough.
        times = 2 if self.compares_starts else 1
        return self.n_starts or max(int(min(times * count, held)), times)

    @property
    def finalists(self) -> int:
        """At most so many starts are iterated to convergence."""
        return self.n_starts or (policy.COMPARED_STARTS if self.compares_starts else 1)

    @property
    def rounding(self) -> float:
        """The relative error that the data's own type leaves in any fit."""
        return float(np.finfo(self.dtype).eps)

    @property
    def exact_error(self) -> float:
        """The error of an exact fit: rounding in the data and again in the model."""
        return max(EXACT, 2 * self.rounding)

    @property
    def free_modes(self) -> tuple[int, ...]:
        """The modes to update. Unconstrained ones go first, to absorb the signs."""
        free = [m for m in range(len(self.plan.sizes)) if m not in self.fixed_modes]
        return tuple(sorted(free, key=lambda mode: bool(self.constraints[mode])))


def check_options(source: Source, rank: Any, given: Keywords) -> Options:
    rank = check.rank(rank, source.shape)
    memory.check_rank_fits(source.shape, rank, source.itemsize)
    init, fixed, callback = given.init, given.fixed_modes, given.callback
    named = isinstance(init, str)
    fixed = check.modes(
        () if fixed is None else fixed, "fixed_modes", len(source.shape)
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}; give a function of (cp, error).")
    method = METHODS[check.choice(given.method, "method", list(METHODS))]

    def count(name: str, least: int, most: float = math.inf) -> int | None:
        value = check.count_or_auto(getattr(given, name), name, least, most)
        return method.defaults.get(name) if value is None else value

    options = Options(
        rank=rank,
        method=method,
        plan=make_plan(
            source,
            rank,
            given.n_oversamples,
            given.n_power_iter,
            given.sketch,
            given.compress_modes,
            init=init if named else "given",
        ),
        init=check.choice(init, "init", INITS) if named else "given",
        start=None if named else _start(init, source, rank, fixed),
        n_starts=count("n_starts", 1, check.MOST_FITS),
        n_iter_max=check.count(given.n_iter_max, "n_iter_max"),
        tol=_tolerance(given.tol),
        n_refine=count("n_refine", 0),
        constraints=read_constraints(vars(given), source.shape, rank, source.dtype),
        fixed_modes=fixed,
        l2_reg=check.amount(given.l2_reg, "l2_reg"),
        stabilize=check.flag(given.stabilize, "stabilize"),
        normalize_factors=check.flag(given.normalize_factors, "normalize_factors"),
        verbose=check.flag(given.verbose, "verbose"),
        callback=callback,
        dtype=source.dtype,
        rng=check.generator(given.random_state),
        budget=source.budget,
        loss=given.loss,
        denoise=check.flag(given.denoise, "denoise"),
    )
    _check_combination(options, source)
    return options


def _tolerance(value: Any) -> float | None:
    if check.is_auto(value):
        return None
    return 0.0 if value is None else check.amount(value, "tol")


def _start(init: Any, source: Source, rank: int, fixed: Sequence[int]) -> HostModel:
    weights, factors = check.model(init, "init")
    shapes = [factor.shape for factor in factors]
    if fixed and len(factors) == len(source.shape):
        # This is how new samples are scored, so a free mode may have another length.
        # Repeating its old rows gives a start of the right scale and signs.
        factors = [
            factor if mode in fixed else np.resize(factor, (length, len(weights)))
            for mode, (factor, length) in enumerate(zip(factors, source.shape))
        ]
    expected = [(length, rank) for length in source.shape]
    found = [factor.shape for factor in factors]
    # `extension.py` adds the missing rows. A fixed factor must be whole.
    may_grow = source.is_compressed and not fixed
    if found != expected and not (may_grow and _grew(found, expected)):
        raise ValueError(
            f"init has factors of shapes {shapes}; tensor and rank need {expected}."
            + " One factor may have fewer rows." * may_grow
        )
    check.same_field([weights, *factors], "init", source.dtype)
    if source.labels and (labels := labels_of(init)):
        kept = [labels[m] if m in fixed else own for m, own in enumerate(source.labels)]
        check_labels(source.labels, tuple(kept), samples=-1)
    return weights, factors


def _grew(before: Sequence[tuple[int, ...]], now: Sequence[tuple[int, ...]]) -> bool:
    """Whether the factors' shapes differ only in that one has gained rows."""
    changes = [(old, new) for old, new in zip(before, now) if old != new]
    if len(before) != len(now) or len(changes) != 1:
        return False
    ((old, new),) = changes
    return 0 < old[0] < new[0] and old[1:] == new[1:]


def _check_combination(options: Options, source: Source) -> None:
    if options.fixed_modes and options.start is None:
        raise ValueError("fixed_modes needs their factors; pass a CP tensor as init.")
    for mode in options.fixed_modes:
        assert options.start
        check_fixed(options.constraints[mode], options.start[1][mode], mode)
    if options.denoise and not options.stabilize:
        raise ValueError(
            "denoise=True needs the learned prior, which stabilize=False turns off; "
            "remove one of them."
        )
    if options.denoise and not options.method.revisits:
        raise ValueError(
            'method="deflation" cannot denoise, since it never revisits a component; '
            'use method="bcd" or "als".'
        )
    check_missing(options, source.mask is not None)
    if source.is_compressed and options.n_refine:
        raise ValueError("n_refine needs the full tensor, not a compressed one.")


def check_missing(options: Options, missing: bool) -> None:
    """Refuse deflation with missing entries.

    This is called again after loading, which may reveal missing entries in the tensor.
    """
    if missing and not options.method.revisits:
        raise ValueError(
            'method="deflation" cannot honour mask, since it never revisits a '
            'component; use method="bcd" or "als".'
        )
