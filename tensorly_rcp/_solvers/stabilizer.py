"""The stabilizer: Tikhonov (ridge) regularization against degeneracy.

A best rank-R approximation need not exist (de Silva and Lim, 2008). ALS then produces a
degenerate model, whose components diverge while they cancel each other. To prevent
that, with wᵣ the norm of component r over the data's norm and N modes, the solver
minimizes

    e + strength · min(1, e / e₀)² · (N/2) · Σ wᵣ^(2/N),

where e is the relative error.

The regularizer is half the sum of the squared entries of the factors, once their norms
are balanced. Because the error is not squared, the ridge is proportional to the error:
the strength has no units, and the ridge vanishes as a fit becomes exact. Majorizing
both summands by their tangents at the current model gives a least-squares problem, in
which each diagonal entry of the Gram matrix grows by the fraction `diagonal_loading`.

Below the error e₀, the penalty falls faster than the error. Otherwise it would
outweigh the noise of precise data, and erase whatever is small beside the data's norm:
a signal on a large offset, or the difference between two similar components. It
does not fade for components that cancel, since an exact fit may be degenerate too.
"""

from .._backend import Array

# Below this fraction of the data's energy the regularizer is quadratic, so that a
# component that has shrunk keeps its direction and can grow again.
_SMALLEST = 1e-16
# This is e₀. The errors of nearly all measured data are above it.
_PRECISE = 0.005
# From this cancellation on, the penalty returns however small the error is.
_CANCELLING = 2.0


def objective(error: float, penalty: float, cancellation: float) -> float:
    """The formula above, where `penalty` is the strength times the `regularizer`."""
    if error >= _PRECISE:
        return error + penalty
    return error + penalty * max((error / _PRECISE) ** 2, _least_fade(cancellation))


def exchange_rate(error: float, penalty: float, cancellation: float = 1.0) -> float:
    """The objective's derivative in the penalty, over its derivative in the error."""
    if error >= _PRECISE:
        return 1.0
    return max(
        error**2 / (_PRECISE**2 + 2 * penalty * error), _least_fade(cancellation)
    )


def _least_fade(cancellation: float) -> float:
    return 1 - _CANCELLING / max(cancellation, _CANCELLING)


def regularizer(fractions: Array, order: int) -> Array:
    """(N/2) Σ wᵣ^(2/N), given each component's fraction wᵣ² of the data's energy."""
    return ((fractions + _SMALLEST) ** (1 / order)).sum(-1) * (order / 2)


def diagonal_loading(fractions: Array, order: int, ridge_scale: Array) -> Array:
    """Each ridge over its Gram entry. `ridge_scale` is strength × error."""
    return ridge_scale * (fractions + _SMALLEST) ** (1 / order - 1)
