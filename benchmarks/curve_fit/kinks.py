"""The ends of 95% intervals of models with a kink, judged by a fine grid over its place."""

import collections
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxbox
from benchmarks.common import print_table

VERDICTS = ("within 1%", "at a limit", "flagged", "wrong")
COLUMNS = {
    "broken stick": lambda xp, x, knot: [1 + 0 * x, x, xp.maximum(x - knot, 0)],
    "threshold": lambda xp, x, knot: [1 + 0 * x, xp.maximum(x - knot, 0)],
    "plateau": lambda xp, x, knot: [1 + 0 * x, xp.minimum(x, knot)],
    "vee": lambda xp, x, knot: [1 + 0 * x, xp.abs(x - knot)],
}
"""Each model is a sum of these, with the place of the kink as its last parameter."""
MODELS = {
    name: lambda x, *p, columns=columns: jnp.stack(p[:-1]) @ jnp.stack(columns(jnp, x, p[-1]))
    for name, columns in COLUMNS.items()
}
_KNOTS = 1, 9


def least_chi2(name: str, x: Any, y: Any, index: int, value: float) -> float:
    matrix = lambda knot: np.transpose(COLUMNS[name](np, x, knot))
    is_knot = index == matrix(0).shape[1]

    def sums(knots: Any) -> np.ndarray:
        matrices, left = np.array(list(map(matrix, knots))), y[None]
        if not is_knot:
            matrices, left = np.delete(matrices, index, 2), y - value * matrices[..., index]
        fitted = matrices @ np.linalg.pinv(matrices) @ left[..., None]
        return np.sum((left - fitted[..., 0]) ** 2, 1)

    if is_knot:
        return float(sums([value])[0])
    knots = np.clip(np.r_[np.linspace(*_KNOTS, 2001), x], *_KNOTS)
    finer = knots[sums(knots).argmin()] + np.linspace(-4e-3, 4e-3, 201)
    return float(sums(np.clip(finer, *_KNOTS)).min())


def verdicts(name: str, rng: np.random.Generator) -> list[str]:
    x, count = np.sort(rng.uniform(0, 10, rng.choice([15, 30, 60]))), len(COLUMNS[name](np, 0, 0))
    truth = np.r_[rng.uniform(1, 3, count) * rng.choice([-1, 1], count), rng.uniform(3, 7)]
    y = truth[:-1] @ COLUMNS[name](np, x, truth[-1])
    y = y + 10 ** rng.uniform(-1, 0) * rng.standard_normal(len(x))
    bounds = [
        np.r_[[sign * np.inf] * count, end] for sign, end in zip((-1, 1), _KNOTS, strict=True)
    ]
    with warnings.catch_warnings(action="ignore"):
        fit = jaxbox.curve_fit(MODELS[name], x, y, truth, bounds=bounds)
        ends = np.array(fit.intervals())
    goal, found = scipy.stats.t.ppf(0.975, fit.dof) ** 2 * fit.chi2 / fit.dof, []
    for (side, index), end in np.ndenumerate(ends):
        if np.isnan(end):
            found.append("flagged")
            continue
        share = (least_chi2(name, x, y, index, np.clip(end, -1e4, 1e4)) - fit.chi2) / goal
        is_limit = end == bounds[side][index]
        is_right = share < 1.01 if is_limit else abs(share - 1) < 0.01
        found.append("wrong" if not is_right else "at a limit" if is_limit else "within 1%")
    return found


def main(draws: int = 50, seed: int = 38) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name in MODELS:
        fits = [verdicts(name, rng) for _ in range(draws)]
        counts = collections.Counter(verdict for fit in fits for verdict in fit)
        rows.append([name, *map(counts.__getitem__, VERDICTS), sum("flagged" in f for f in fits)])
    header = ["", *VERDICTS, f"fits of {draws} with a NaN"]
    print_table(header, [*rows, ["all", *np.sum([row[1:] for row in rows], axis=0)]])
