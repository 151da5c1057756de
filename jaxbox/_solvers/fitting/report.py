"""A fit as text."""

import enum
import itertools
import textwrap
from typing import Any

import jax
import numpy as np

from jaxbox._core.types import Tree
from jaxbox._driver.reports.messages import MESSAGES, Status
from jaxbox._solvers.fitting.data import COMPLAINTS, Fault
from jaxbox._solvers.fitting.quality import REASONS

_STRONG, _MOST_PAIRS = 0.8, 6


class Search(enum.IntEnum):
    """What came of a search for a start."""

    NONE, ONLY, TAKEN, NO_BETTER, DECLINED = range(5)


_BOUNDS = "The search may have missed the best fit: rough bounds on the parameters help it most."
_ADVICE = {
    Search.NONE: "Pass `search=True` to look for a better start than `p0`.",
    Search.ONLY: _BOUNDS,
    Search.TAKEN: _BOUNDS,
    Search.NO_BETTER: "A search, as by `search=True`, found nothing better.",
    Search.DECLINED: "A search found a lower fit that is poor too. `search=True` takes it.",
}
_TAKEN = "This fit is from a search, as that from `p0` was worse. `search=False` keeps that one."
_NO_FREEDOM = (
    "There are no more points than parameters, so the errors cannot be estimated. Give more "
    "points, or `sigma` with `absolute_sigma=True`."
)


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def outcome(fit: Any, out_of_steps: str | None = None) -> str:
    """How the solve ended, with the names of the parameters that are undetermined."""
    text = fit.result.replace(_flat=None).message
    if out_of_steps and fit.result.status == Status.MAX_STEPS:
        text = out_of_steps
    names = ", ".join(itertools.compress(fit._names, _flat(fit.undetermined)))
    if fit.result.status == Status.FLAT:
        return MESSAGES[Status.FLAT].format(f"undetermined {names or 'parameters'}")
    if names:
        text = "Converged, but" if fit.success else f"{text} Also,"
        text += f" the data leave {names} undetermined: redundant or without effect."
        text += " Fix or bound what is named."
    return text


def curve_message(fit: Any) -> str:
    if fault := Fault(int(fit._data.fault)):
        return COMPLAINTS[fault].format("`xdata` or `ydata`", "")
    parts, search = [outcome(fit, "Out of evaluations. Raise `maxfev`.")], Search(int(fit._search))
    if reasons := list(itertools.compress(REASONS, fit._misfit)):
        if not fit._is_doubtful:
            parts = ["Converged."]
        parts.append(f"The fit is poor: {', and '.join(reasons)}. The model may be wrong.")
    if fit._variance == np.inf and fit.dof <= 0:
        parts.append(_NO_FREEDOM)
    if search == Search.TAKEN:
        parts.append(_TAKEN)
    if fit._is_doubtful or reasons:
        parts.append(_ADVICE[search])
    return " ".join(parts)


def lost_ends(names: tuple[str, ...], is_lost: np.ndarray) -> str:
    ends = [f"the {side} end of {name}" for side in ("lower", "upper") for name in names]
    return (
        f"These could not be found, and are NaN: {', '.join(itertools.compress(ends, is_lost))}. "
        "The refits there fail, or the function jumps or is not defined. Look at `profile`, add "
        "bounds, or use float64."
    )


def lower_minimum(names: tuple[str, ...], x: np.ndarray) -> str:
    point = ", ".join(f"{name} = {value:.10g}" for name, value in zip(names, x, strict=True))
    return f"A profile found a lower minimum, so the intervals are NaN. Fit again from {point}."


def with_error(value: float, error: float) -> tuple[str, str]:
    """A value and its error as text, both rounded to the error's second digit."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.6g}", f"{error:.2g}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = max(int(f"{value:e}".partition("e")[2]) if value else last, last + 1)
    if first - last > 11:
        return f"{value:.12g}", f"{error:.2g}"
    if -4 <= first < 6:
        return (
            f"{round(value, -last):.{max(-last, 0)}f}",
            f"{round(error, -last):.{max(-last, 0)}f}",
        )
    scaled = (f"{number / 10.0**first:.{first - last}f}e{first:+03d}" for number in (value, error))
    return next(scaled), next(scaled)


def _has_noise(fit: Any) -> bool:
    return bool(fit._optimum(for_stderr=True).variance > 0)


def _rows(fit: Any) -> list[str]:
    full = lambda side: _flat(jax.tree.map(lambda b, x: b + np.zeros_like(x), side, fit.x))
    columns = map(_flat, (fit.x, fit.stderr, fit.undetermined))
    rows = []
    for name, x, error, is_open, low, high in zip(
        fit._names, *columns, *map(full, fit._box), strict=True
    ):
        value, spread = with_error(float(x), float(error))
        note = f"at its {'lower' if x - low <= high - x else 'upper'} bound"
        if x not in (low, high):
            note = note if fit.result.multipliers is None else "held by the constraints"
            note = note if error == 0 and _has_noise(fit) else ""
        note = "fixed" if low == high else "undetermined" if is_open else note
        rows.append((name, value, f"± {spread}" if error else "", note))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = lambda row: (
        row[0].ljust(widths[0]),
        row[1].rjust(widths[1]),
        row[2].ljust(widths[2]),
        row[3],
    )
    return ["  ".join(cells(row)).rstrip() for row in rows]


def _correlations(fit: Any) -> str:
    names, matrix = fit._names, np.nan_to_num(fit.correlation)
    pairs = sorted(
        zip(*np.nonzero(np.triu(abs(matrix) >= _STRONG, 1)), strict=True),
        key=lambda p: -abs(matrix[p]),
    )
    shown = [f"{names[i]}, {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:_MOST_PAIRS]]
    return "; ".join(shown) + (
        f"; and {len(pairs) - len(shown)} more" if pairs[_MOST_PAIRS:] else ""
    )


def name_of(function: Any, otherwise: str) -> str:
    return getattr(function, "__name__", "<lambda>").replace("<lambda>", otherwise)


def curve_summary(fit: Any) -> tuple[str, list[str]]:
    model, reduced = fit._model, fit.chi2 / fit.dof if fit.dof > 0 else np.nan
    loss = f", with the {fit._loss.name} loss" if fit._loss.is_robust else ""
    points = f"{np.count_nonzero(fit._data.weights)} {'counts' if model.is_poisson else 'points'}"
    misfit = "deviance" if model.is_poisson else "χ²"
    return f"Fit of {name_of(model.function, 'the model')} to {points}{loss}", [
        f"{misfit} = {fit.chi2:.6g}, reduced {misfit} = {reduced:.6g} "
        f"with {fit.dof} degrees of freedom",
        f"AIC = {fit.aic:.6g}, BIC = {fit.bic:.6g}",
    ]


def described(fit: Any) -> str:
    """The report of a fit that holds NumPy arrays."""
    if np.ndim(fit.success):
        count = fit.success.size
        flags = [leaf.reshape(count, -1) for leaf in jax.tree.leaves(fit.undetermined)]
        marked = np.hstack(flags).any(axis=1).sum()
        counts = f"{fit.success.sum()} converged, {marked} with undetermined parameters"
        return f"Fit({count} fits: {counts})"
    title, figures = fit._summary()
    lines = [title, *(f"  {row}" for row in _rows(fit)), *figures]
    notes = [f"Correlations: {text}"] if (text := _correlations(fit)) else []
    if _has_noise(fit) and not _flat(fit.stderr).all():
        notes.append("The errors are conditional on the parameters that are fixed or at a bound.")
    if fit.result.multipliers is not None and _flat(fit.result.multipliers).any():
        notes.append("The errors are conditional on the active constraints.")
    if fit._is_doubtful or fit._has_news():
        notes.append(f"{'Warning' if fit._is_doubtful else 'Note'}: {fit._message()}")
    return "\n".join(lines + [textwrap.fill(note, 88, subsequent_indent="  ") for note in notes])
