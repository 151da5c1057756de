"""The ends of 95% intervals on drawn fits with few points and much noise, judged by SciPy."""

import collections
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jaxbox
from benchmarks.common import print_table
from benchmarks.problems.everyday import MODELS, simulated

NAMES = (
    *("Gaussian", "pseudo-Voigt", "decay", "two lifetimes", "stretched decay", "logistic"),
    *("dose response", "Michaelis-Menten", "power law", "shifted power law", "ringing", "Gompertz"),
)
VERDICTS = ("within 1%", "at a limit", "flagged", "wrong")
_GRID = 12


class Profiles:
    """Profiles on a grid by SciPy, with each refit started from the last."""

    def __init__(self, model: Callable[..., jax.Array]) -> None:
        self._residuals = jax.jit(lambda p, x, y: model(x, *p) - y)

    def _refit(self, start: Any, index: int, value: float, lower: Any, *data: Any) -> Any:
        units = np.delete(np.where(start == 0, 1, abs(start)), index)
        full = lambda rest: np.insert(rest * units, index, value)
        residuals = lambda rest: np.asarray(self._residuals(full(rest), *data))
        try:
            options = {
                "bounds": (np.delete(lower, index) / units, np.inf),
                "x_scale": "jac",
                "max_nfev": 300,
            }
            tight = {"ftol": 1e-10, "xtol": 1e-12, "gtol": None}
            found = scipy.optimize.least_squares(
                residuals, np.delete(start, index) / units, **options, **tight
            )
        except ValueError:  # The start is not finite.
            return np.inf, start
        return 2 * found.cost, full(found.x)

    def least(self, best: Any, index: int, grid: Any, others: Any, *problem: Any) -> float:
        """χ² at the grid's last value: along the grid, or from the `others`, whichever is lower."""
        for value in grid:
            chi2, best = self._refit(best, index, value, *problem)
        return min([chi2, *(self._refit(start, index, grid[-1], *problem)[0] for start in others)])

    def verdicts(self, fit: jaxbox.Fit, x: Any, y: Any, lower: Any, truth: Any) -> list[str]:
        goal = scipy.stats.t.ppf(0.975, fit.dof) ** 2 * float(fit.chi2) / int(fit.dof)
        best, found, rng = np.asarray(fit.x, float), [], np.random.default_rng(0)
        for sign, ends in zip((-1, 1), fit.intervals(), strict=True):
            for index, end in enumerate(np.asarray(ends, float)):
                if np.isnan(end):
                    found.append("flagged")
                    continue
                # A model may not be defined on its bound.
                grid = best[index] + (end - best[index]) * np.linspace(1e-9, 1 - 1e-9, _GRID)
                grid[-1] = grid[-1] if end == lower[index] else end
                if np.isinf(end):
                    grid = best[index] + sign * abs(best[index]) * np.geomspace(
                        0.05, 100, 2 * _GRID
                    )
                is_limit = np.isinf(end) or end == lower[index]
                holds = lambda chi2, is_limit=is_limit: (
                    -np.inf
                    if is_limit and chi2 < fit.chi2 + 1.01 * goal
                    else (chi2 - fit.chi2) / goal - 1
                )
                problem = lower, x.astype(float), y.astype(float)
                excess = holds(self.least(best, index, grid, [best, truth], *problem))
                if excess > 0.01:  # SciPy may have lost the profile, so it gets more starts.
                    signs = rng.choice([-1, 1], (60, len(best))) if np.isinf(lower).all() else 1
                    starts = truth * signs * np.exp(rng.normal(0, 1.5, (60, len(best))))
                    excess = min(
                        excess, holds(self.least(best, index, grid[-1:], starts, *problem))
                    )
                is_right = excess == -np.inf or abs(excess) <= 0.01
                found.append("wrong" if not is_right else "at a limit" if is_limit else "within 1%")
                if not is_right:
                    print(
                        f"  end {sign:+d} of parameter {index}: {end:.6g} from {best[index]:.6g}; "
                        f"SciPy's rise is {1 + excess:.3f} of the goal"
                    )
        return found


def drawn(name: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """25 points with noise of 3% to 100% of their spread; and in half of the draws, bounds of 0."""
    x, _, truth = simulated(name, rng)
    x = x[::8]
    y = np.asarray(MODELS[name].function(jnp.asarray(x), *truth), float)
    y = y + np.exp(rng.uniform(np.log(0.03), 0)) * y.std() * rng.standard_normal(len(y))
    return x, y, np.full(len(truth), rng.choice([0, -np.inf])), truth


def main(names: tuple[str, ...] = NAMES, draws: int = 12) -> None:
    rng, rows = np.random.default_rng(3838), []
    for name in names:
        counts, profiles = collections.Counter[str](), Profiles(MODELS[name].function)
        for x, y, lower, truth in (drawn(name, rng) for _ in range(draws)):
            with warnings.catch_warnings(action="ignore"):
                fit = jaxbox.curve_fit(
                    MODELS[name].function, x, y, truth, lower=lower, search=False
                )
                counts.update(profiles.verdicts(fit, x, y, lower, truth))
        rows.append([name, *(counts[verdict] for verdict in VERDICTS)])
        print(rows[-1], flush=True)
        jax.clear_caches()
    print_table(["", *VERDICTS], [*rows, ["all", *np.sum([row[1:] for row in rows], axis=0)]])
