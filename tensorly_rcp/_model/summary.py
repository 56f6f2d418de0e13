"""The printed summaries of a model, its report and its diagnostics."""

import functools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._backend import to_host
from .._linalg import TINY
from .components import column_norms, inner_products, vanished
from .labels import Label, labels_of, row_name, unnamed

# The congruence of a diverging pair tends to -1 in plain least squares, but the default
# regularization holds it between -0.5 and -0.8. Two equal components that are this
# opposed have a cancellation of 2.
_DEGENERATE = -0.5
# The usual bound on Tucker's congruence for two components to count as the same.
_AGREEMENT = 0.95
# A component is unstable if more than this fraction of the resamples, which is what an
# interval may miss, give it less than this congruence.
_RARELY, _SIMILAR = 0.05, 0.85
_MOST_FRACTIONS, _MOST_SLICES = 10, 10
_LOSS_NAMES = {
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
    "bernoulli": "Bernoulli",
}


Printer = Callable[[Any], str]


def or_else(plain: Printer) -> Callable[[Printer], Printer]:
    """Have a summary give way to a `plain` text, since printing must never raise.

    Callers edit results, and under a JAX transformation arrays have no values.
    """

    def decorate(summarize: Printer) -> Printer:
        @functools.wraps(summarize)
        def printer(result: Any) -> str:
            try:
                with np.errstate(all="ignore"):
                    return summarize(result)
            except Exception:
                return plain(result)

        return printer

    return decorate


def of_model(cp: Any) -> str:
    return _of_components(cp, "CP", [str(len(factor)) for factor in cp.factors])


def of_parafac2(model: Any) -> str:
    # Orthonormal projections change no inner product between components.
    lengths = [len(projection) for projection in model.projections]
    rows = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    modes = [str(len(lengths)), rows, str(len(model.factors[2]))]
    return _of_components(model, "PARAFAC2", modes)


def _of_components(cp: Any, kind: str, modes: list[str]) -> str:
    if any(factor.shape[1:] != cp.weights.shape for factor in cp.factors):
        raise ValueError("The factors and the weights differ in rank.")
    if labels := labels_of(cp):
        modes = [f"{label.name}: {length}" for label, length in zip(labels, modes)]
    grams = inner_products(cp.weights, cp.factors).real
    rows = _fit(cp.report) | {"shares": _fractions(np.diag(grams))}
    if (gone := vanished(cp)).any():
        rows["vanished"] = listed("component", gone)
    pair = _opposed_pair(grams * np.outer(~gone, ~gone))
    rows |= _degeneracy(cp.report.cancellation, pair, kind == "CP")
    title = f"{kind} model of rank {len(grams)} and shape ({', '.join(modes)})"
    return _lines(title, rows)


def of_report(report: Any) -> str:
    rows = _fit(report) | _degeneracy(report.cancellation, "", False)
    rows["core shape"] = str(report.core_shape)
    rows["time"] = f"{sum(report.seconds.values()):.3g} s"
    return _lines("Report of a fit", rows)


def of_slices(slices: Any) -> str:
    label, count = slices._label, len(outlying(slices))
    rows = outlying(slices, _MOST_SLICES)
    columns = {"index": [*map(str, rows), "median", "limit"]}
    if label.values is not None:
        columns["label"] = [*(row_name(label, row) for row in rows), "", ""]
    for title in ("residual", "leverage"):
        values, limit = getattr(slices, title), getattr(slices, f"{title}_limit")
        shown = *values[rows], np.nanmedian(values), limit
        columns[title] = [f"{value:#.4g}" for value in shown]
    total = len(slices.residual)
    title = f"Beyond the limits: {count} of {total} slices of {label.name}"
    title += "; these are the worst" * (count > len(rows))
    return "\n".join([title, *table(columns)])


def of_halves(congruence: np.ndarray, gone: np.ndarray, label: Label) -> str:
    columns = {"component": list(map(str, range(congruence.shape[1])))}
    named = {f"split {split}": row for split, row in enumerate(congruence)}
    for title, row in (named | {"lowest": congruence.min(axis=0)}).items():
        columns[title] = [f"{value:.3f}" for value in row]
    agreeing = np.count_nonzero(congruence.min(axis=0) > _AGREEMENT)
    title = f"Congruence between random halves of {label.name}"
    tally = f"{agreeing} of {congruence.shape[1]} above {_AGREEMENT} in every split"
    lines = [title, *table(columns), f"Components: {tally}."]
    return "\n".join(lines + _vanished_line(gone))


def of_bootstrap(result: Any) -> str:
    model, gone = result.model, vanished(result.model)
    labels = labels_of(model) or unnamed(len(model.factors))
    columns = {"component": list(map(str, range(len(gone))))}
    for label, factor, errors in zip(labels, model.factors, result.standard_errors):
        if errors is not None:
            known = to_host(factor) * ~np.isnan(errors)
            ratios = column_norms(np.nan_to_num(errors)) / column_norms(known)
            cells = ["" if np.isnan(ratio) else f"{ratio:.2%}" for ratio in ratios]
            columns[f"error in {label.name}"] = cells
    lowest = np.quantile(result.congruence, _RARELY, axis=0)
    columns[f"congruence in {1 - _RARELY:.0%}"] = [f"{x:.3f}" for x in lowest]
    count, name = len(result.congruence), labels[result.mode].name
    title = (
        f"Relative standard errors of the loadings, from {count} resamples of {name}"
    )
    lines = [title, *table(columns)]
    if (doubtful := unstable(result.congruence) & ~gone).any():
        lines.append(
            f"Too unstable for intervals to mean anything: "
            f"{listed('component', doubtful)}.\nTry a lower rank, or more samples."
        )
    return "\n".join(lines + _vanished_line(gone))


def unstable(congruence: np.ndarray) -> np.ndarray:
    """The components that resamples too often replace by different ones."""
    return np.quantile(congruence, _RARELY, axis=0) < _SIMILAR


def _vanished_line(gone: np.ndarray) -> list[str]:
    line = f"Vanished from the model: {listed('component', gone)}. Use a lower rank."
    return [line] if gone.any() else []


def listed(noun: str, chosen: np.ndarray) -> str:
    """Such as "components 2, 3", from a Boolean for each."""
    numbers, rest = np.split(np.flatnonzero(chosen), [_MOST_FRACTIONS])
    more = f" and {len(rest)} more" if len(rest) else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}{more}"


def outlying(slices: Any, most: int | None = None) -> list[int]:
    """The observed slices beyond either limit, or only the `most` highest by each."""
    found: set[int] = set()
    for values, limit in (
        (slices.residual, slices.residual_limit),
        (slices.leverage, slices.leverage_limit),
    ):
        beyond = np.flatnonzero((values > limit) & ~np.isnan(slices.residual))
        found.update(beyond[np.argsort(-values[beyond], kind="stable")[:most]].tolist())
    return sorted(found)


def _lines(title: str, rows: dict[str, str]) -> str:
    lines = [
        textwrap.fill(
            text, 80, initial_indent=f"  {key:13}", subsequent_indent=" " * 15
        )
        for key, text in rows.items()
    ]
    return "\n".join([title, *lines])


def _fit(report: Any) -> dict[str, str]:
    error = f"relative error {report.relative_error:.4g}"
    rows = {"explained": f"{percent(report.explained_variance)} ({error})"}
    if report.deviance is not None:
        name = _LOSS_NAMES.get(report.loss, report.loss)
        rows["loss"] = f"{name}, with a deviance of {report.deviance:,.1f}"
        if report.dispersion is not None:
            rows["loss"] += f" and a dispersion of {report.dispersion:.3g}"
    if report.outlier_share is not None:
        part = percent(report.outlier_share)
        rows["loss"] = f"robust; {part} of the entries are outliers, counted above"
    return rows | {"converged": _convergence(report)}


def _convergence(report: Any) -> str:
    if not report.converged:
        state = f"no, stopped by {report.stop_reason}"
    elif report.factors_converged:
        state = "the error and the factors"
    else:
        state = "the error, but perhaps not the factors"
    counts = {"iteration": report.n_iter, "start": report.n_starts}
    phrases = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
    return f"{state} ({', '.join(phrases)})"


def _fractions(sizes: np.ndarray) -> str:
    """Each component's squared norm, as a fraction of their sum."""
    fractions = sizes / (sizes.sum() + TINY)
    shown = [f"{value:.1%}" for value in fractions[:_MOST_FRACTIONS]]
    if len(rest := fractions[_MOST_FRACTIONS:]):
        shown.append(f"and {rest.sum():.1%} in {len(rest)} more")
    return ", ".join(shown)


def _opposed_pair(grams: np.ndarray) -> str:
    norms = np.sqrt(np.diag(grams))
    cosines = grams / (np.outer(norms, norms) + TINY)
    first, second = sorted(np.unravel_index(np.argmin(cosines), cosines.shape))
    if (cosine := cosines[first, second]) > _DEGENERATE:
        return ""
    return f"components {first} and {second} have a congruence of {cosine:.2f}"


def _degeneracy(cancellation: float, pair: str, is_cp: bool) -> dict[str, str]:
    if not (pair or cancellation >= 1 / (1 + _DEGENERATE)):
        return {}
    cause = pair or "components cancel each other"
    return {
        "degeneracy": f"possible: {cause} (cancellation {cancellation:.3g}); try a "
        f"lower rank{', orthogonal' * is_cp} or non_negative"
    }


def percent(fraction: float) -> str:
    """A percentage with two decimals. Only 1, up to rounding error, shows as 100%."""
    if 0.99995 <= fraction < 1 - 1e-15:
        return ">99.99%"
    return "<-100%" if fraction < -1 else f"{fraction:.2%}"


def table(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines of a table whose cells are aligned on the right, under their titles."""
    cells = [[title, *column] for title, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return ["  ".join(map(str.rjust, row, widths)) for row in zip(*cells)]
