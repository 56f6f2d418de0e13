"""The package's warnings, and the one function that issues them."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = __name__.partition(".")[0]
_SILENCED = ContextVar[tuple[type[UserWarning], ...]]("silenced", default=())


class ConvergenceWarning(UserWarning):
    """An iteration reached its limit before it converged.

    Examples
    --------
    Make it an error, so that only converged scores are ever returned:

    >>> import warnings
    >>> import tensorly_rcp as rcp
    >>> cp = rcp.randomized_parafac([[1, 2], [3, 6]], 1, loss="poisson", random_state=0)
    >>> with warnings.catch_warnings(action="error", category=rcp.ConvergenceWarning):
    ...     rcp.project(cp, [[2, 4]], 0, loss="poisson").shape
    (1, 1)
    """


class DegeneracyWarning(UserWarning):
    """The model is degenerate: large components cancel each other.

    Their sum may fit well, but they cannot be interpreted one by one.
    `Report.cancellation` measures this.

    Examples
    --------
    >>> import warnings
    >>> import tensorly_rcp as rcp
    >>> no_best_fit = [[[0, 1], [1, 0]], [[1, 0], [0, 0]]]
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     cp = rcp.randomized_parafac(no_best_fit, 2, stabilize=False, tol=1e-9)
    >>> caught[0].category is rcp.DegeneracyWarning
    True
    """


class EmptySliceWarning(UserWarning):
    """A slice has no observed entry, so the data does not determine its factor row.

    Examples
    --------
    >>> import warnings
    >>> import tensorly_rcp as rcp
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     cp = rcp.randomized_parafac([[1, 2], [3, 6]], 1, mask=[[1], [0]])
    >>> caught[0].category is rcp.EmptySliceWarning
    True
    """


class UsageWarning(UserWarning):
    """The call is valid, but probably does not do what the caller meant.

    Examples
    --------
    >>> import warnings
    >>> import tensorly_rcp as rcp
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     cp = rcp.randomized_parafac([[1, 2], [3, 6]], 1, orthogonalise=True)
    >>> caught[0].category is rcp.UsageWarning
    True
    """


def warn(message: str, category: type[UserWarning] = UsageWarning) -> None:
    """Warn at the first line outside the package, however deep the call is."""
    if issubclass(category, _SILENCED.get()):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_ours(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_unsettled_scores(limit: str) -> None:
    """Callers' filters match both "had not settled" and "had not converged"."""
    warn(
        f"The scores had not settled after {limit}. The scores had not converged, so "
        "treat them as approximate.",
        ConvergenceWarning,
    )


@contextmanager
def silenced(category: type[UserWarning]) -> Iterator[None]:
    """Have `warn` skip a category in this thread.

    Python's filters belong to the process. Threads that each change and restore them
    can leave a change in place for good.
    """
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE
