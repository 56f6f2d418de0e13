"""Convert between the caller's CP tensors and the solver's factors.

The solver's factors are rank × length and in double precision. They have absorbed the
weights, and they model the data divided by its `scale`.
"""

from functools import partial

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._backend import Array, adopt, cast, compiled, contiguous, on_host, to_host
from .._input.source import Source
from .._linalg import TINY, Factors, conj, constant, hadamard, row_norms
from .._operands.base import Operand
from ..result import require_representable
from .options import HostModel, Options


def to_factors(model: HostModel, options: Options, data: Operand) -> Factors:
    """The model in the units of `data`, with its weights absorbed by a free factor."""
    weights, matrices = model
    free = options.free_modes or (0,)
    wide = np.result_type(options.dtype, np.float64)
    rows = [np.array(matrix.T, wide, order="C") for matrix in matrices]
    for mode in options.fixed_modes:
        # They are returned in the tensor's type, so that is how they are fitted.
        rows[mode] = rows[mode].astype(options.dtype).astype(wide)
    rows[min(free)] *= weights[:, None]
    for mode in free:
        rows[mode] /= data.scale ** (1 / len(free))
    return [constant(factor, data.like) for factor in rows]


def from_cp(cp: CPTensor, options: Options, data: Operand) -> Factors:
    """The factors of a returned model, rounded as they were for the caller."""
    model = (to_host(cp.weights), [to_host(factor) for factor in cp.factors])
    return to_factors(model, options, data)


def to_cp(factors: Factors, options: Options, data: Operand) -> CPTensor:
    """The caller's view of a model: its type, units, normalization, order and signs."""
    free, given = options.free_modes, options.start
    signed = _signed_modes(options)

    def as_given(array: np.ndarray) -> Array:
        return adopt(np.array(array, options.dtype), data.like)

    if given and not free:
        return CPTensor((as_given(given[0]), [as_given(f) for f in given[1]]))
    with np.errstate(over="ignore"):
        weights, factors = _arrange(factors, free, None if given else signed)
        absorbers = [] if options.normalize_factors else list(free)
        for mode in free:
            constraint, units = options.constraints[mode], factors[mode]
            if constraint is not None and constraint.sets_lengths:
                rescaled = partial(constraint.rescaled, rounding=options.rounding)
                factors[mode] = on_host(rescaled, units)
                weights = weights / (row_norms(factors[mode]) + TINY)
                absorbers.remove(mode)
        weights, matrices = _absorb_weights(
            weights, factors, data.scale, tuple(absorbers), options.dtype
        )
    matrices = [
        as_given(given[1][mode]) if given and mode not in free else contiguous(matrix)
        for mode, matrix in enumerate(matrices)
    ]
    require_representable([weights, *matrices], "The model")
    return CPTensor((weights, matrices))


def _signed_modes(options: Options) -> tuple[int, ...]:
    """The free modes whose vectors may change sign. The last one compensates."""
    own = {mode: options.constraints[mode] for mode in sorted(options.free_modes)}
    symmetric = [mode for mode, rule in own.items() if rule and not rule.fixes_signs]
    return (*symmetric, *(mode for mode, rule in own.items() if not rule))


def sorted_by_weight(factors: Factors) -> Factors:
    """The components in the order in which `to_cp` sorts them."""
    order = tl.argsort(-hadamard(map(row_norms, factors)), axis=0)
    return [factor[order] for factor in factors]


def to_callers_device(cp: CPTensor, source: Source) -> CPTensor:
    """Move a model's arrays to the caller's device, if the work ran on another."""
    cp.weights, *cp.factors = map(source.placement.factor, [cp.weights, *cp.factors])
    return cp


def interrupts(options: Options, data: Operand, factors: Factors, error: float) -> bool:
    """Show a model to the caller's callback, if any. Return whether it asks to stop."""
    if options.callback is None:
        return False
    answer = options.callback(to_cp(factors, options, data), error)
    return answer is True or answer is np.True_


@compiled("free", "signed")
def _arrange(
    factors: Factors, free: tuple[int, ...], signed: tuple[int, ...] | None
) -> tuple[Array, Factors]:
    """Split the factors into weights and unit vectors, sorted by weight.

    `signed` lists the modes whose signs may change; None keeps signs and order.
    """
    factors = list(factors)
    norms = [row_norms(factors[mode]) for mode in free]
    for mode, norm in zip(free, norms):
        factors[mode] = factors[mode] / (norm + TINY)[:, None]
    weights = hadamard(norms)
    if signed is not None:
        order = tl.argsort(-weights, axis=0)
        weights = weights[order]
        factors = _with_sign_rule([factor[order] for factor in factors], signed)
    return weights, factors


@compiled("absorbers", "dtype")
def _absorb_weights(
    weights: Array,
    factors: Factors,
    scale: float,
    absorbers: tuple[int, ...],
    dtype: str,
) -> tuple[Array, Factors]:
    """Move the weights into the modes `absorbers`, if there are any."""
    factors = list(factors)
    if not absorbers:
        weights = weights * scale
    else:
        # Equal scales keep every factor within the range of its type.
        each = weights ** (1 / len(absorbers)) * scale ** (1 / len(absorbers))
        for mode in absorbers:
            factors[mode] = factors[mode] * each[:, None]
        weights = tl.zeros_like(weights) + 1
    return cast(weights, dtype), [cast(tl.transpose(f), dtype) for f in factors]


def _with_sign_rule(factors: Factors, modes: tuple[int, ...]) -> Factors:
    """Make each vector's largest entry positive; the last mode compensates."""
    for mode in modes[:-1]:
        factor = factors[mode]
        largest = tl.argmax(tl.abs(factor), axis=1)
        peak = factor[adopt(np.arange(len(factor)), factor), largest]
        phase = tl.where(tl.abs(peak) > 0, peak / (tl.abs(peak) + TINY), 1.0)[:, None]
        factors[mode] = factor * conj(phase)
        factors[modes[-1]] = factors[modes[-1]] * phase
    return factors
