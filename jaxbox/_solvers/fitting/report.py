"""A fit as text."""

import itertools
import textwrap
from typing import Any

import jax
import numpy as np

from jaxbox._core.types import Tree
from jaxbox._driver.reporting.messages import Status
from jaxbox._solvers.fitting.data import COMPLAINTS, Fault

_STRONG, _MOST_PAIRS = 0.8, 6
_SEARCH = "Pass `search=True` to look for a better start than `p0`."


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def message(fit: Any) -> str:
    if fault := Fault(int(fit._data.fault)):
        subjects = {
            Fault.NOT_FINITE: "xdata` or `ydata",
            Fault.SIGMA: "sigma",
            Fault.TOO_FEW: "ydata",
        }
        return COMPLAINTS[fault].format(subjects[fault], "")
    text = fit.result._replace()._with(_flat=None).message
    if fit.result.status == Status.MAX_STEPS:
        text = "Out of evaluations. Raise `maxfev`."
    if names := list(itertools.compress(fit._model.names, _flat(fit.undetermined))):
        text = "Converged, but" if fit.success else f"{text} Also,"
        text += (
            f" the data leave {', '.join(names)} undetermined: redundant, without effect, or on "
            "the way to infinity. Fix or bound what is named."
        )
    return f"{text} {_SEARCH}" if fit._is_doubtful and not fit._model.was_searched else text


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


def _rows(fit: Any) -> list[str]:
    full = lambda side: _flat(jax.tree.map(lambda b, x: b + np.zeros_like(x), side, fit.x))
    columns = map(_flat, (fit.x, fit.stderr, fit.undetermined))
    rows = []
    for name, x, error, is_open, low, high in zip(
        fit._model.names, *columns, *map(full, fit._box), strict=True
    ):
        value, spread = with_error(float(x), float(error))
        is_active = x in (low, high) or (error == 0 and fit._variance > 0)
        note = f"at its {'lower' if x - low <= high - x else 'upper'} bound" if is_active else ""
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
    names, matrix = fit._model.names, np.nan_to_num(fit.correlation)
    pairs = sorted(
        zip(*np.nonzero(np.triu(abs(matrix) >= _STRONG, 1)), strict=True),
        key=lambda p: -abs(matrix[p]),
    )
    shown = [f"{names[i]}, {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:_MOST_PAIRS]]
    return "; ".join(shown) + (
        f"; and {len(pairs) - len(shown)} more" if pairs[_MOST_PAIRS:] else ""
    )


def described(fit: Any) -> str:
    fit = jax.device_get(fit)
    if np.ndim(fit.dof):
        marked = np.any(
            [
                leaf.reshape(fit.dof.size, -1).any(axis=1)
                for leaf in jax.tree.leaves(fit.undetermined)
            ],
            axis=0,
        )
        counts = f"{fit.success.sum()} converged, {marked.sum()} with undetermined parameters"
        return f"Fit({fit.dof.size} fits: {counts})"
    function, reduced = fit._model.function, fit.chi2 / fit.dof if fit.dof > 0 else np.nan
    name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "the model")
    loss = f", with the {fit._loss.name} loss" if fit._loss.is_robust else ""
    lines = [
        f"Fit of {name} to {np.count_nonzero(fit._data.weights)} points{loss}",
        *(f"  {row}" for row in _rows(fit)),
        f"χ² = {fit.chi2:.6g}, reduced χ² = {reduced:.6g} with {fit.dof} degrees of freedom",
        f"AIC = {fit.aic:.6g}, BIC = {fit.bic:.6g}",
    ]
    notes = [f"Correlations: {text}"] if (text := _correlations(fit)) else []
    if fit._variance > 0 and not _flat(fit.stderr).all():
        notes.append("The errors are conditional on the parameters that are fixed or at a bound.")
    if fit._is_doubtful:
        notes.append(f"Warning: {fit.message}")
    return "\n".join(lines + [textwrap.fill(note, 88, subsequent_indent="  ") for note in notes])
