"""Multiply in single precision while the error and the gains are above its rounding.

Such a sweep's error has about six digits, so a run's final error is computed again.
"""

from collections.abc import Callable, Sequence

from .loop import Iterate, Move, Step

# A squared error is found by subtraction from 1. Above this, half its digits remain.
_RESOLVED = 4 * 2.0**-11.5


def in_either_precision(
    step_in: Callable[[bool], Step], moves: Sequence[Move]
) -> list[Iterate]:
    """The next iterates, from the step in single precision (True) or double (False)."""
    if not all(_single_resolves(move.current) for move in moves):
        pairs = zip(moves, step_in(False).together(moves))
        return [new._replace(needs_double=m.current.needs_double) for m, new in pairs]
    results = []
    for move, new in zip(moves, step_in(True).together(moves)):
        gain = move.current.objective(move.strength) - new.objective(move.strength)
        results.append(
            new._replace(is_single=True, needs_double=abs(gain) < new.rounding)
        )
    return results


def _single_resolves(model: Iterate) -> bool:
    large = model.error**2 > _RESOLVED * max(model.cancellation, 1)
    return large and not model.needs_double


def fits_single(*magnitudes: float) -> bool:
    """Whether products of arrays with these energies stay within float32's range."""
    return all(1e-20 < each < 1e20 for each in magnitudes)
