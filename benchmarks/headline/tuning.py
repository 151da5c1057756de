"""The 44 tuning problems, to 1e-5 within 5,000 steps."""

from typing import Any

import jax
import numpy as np

import jaxbox
from benchmarks import peers
from benchmarks.common import geometric_mean, print_table, with_noise
from benchmarks.problems import Problem, tuning

TOL, LIMIT, NOISE, SEEDS = 1e-5, 5000, 0.05, 5


def measure(problem: Problem) -> dict[str, list[tuple[float, bool]]]:
    """For each run: its gradients, or NaN if unsolved, and whether it ended above its start."""
    exact, grad_fn = jax.jit(jax.value_and_grad(problem.fun)), with_noise(jax.grad(problem.fun))

    def run(fun: Any, level: float = 0.0, **options: Any) -> tuple[float, bool]:
        start = (fun, problem.x0, problem.lower, problem.upper)
        result = jaxbox.minimize(*start, tol=TOL, max_steps=LIMIT, **options)
        value, grad = map(np.asarray, exact(result.x))
        solved = problem.criticality(np.asarray(result.x), grad) <= (2 * TOL if level else TOL)
        return float(result.num_grads) if solved else np.nan, bool(value > exact(problem.start)[0])

    def noisy(fun: Any, level: float, seed: int) -> tuple[float, bool]:
        return run(fun, level, grad_fn=grad_fn, args=(level,), key=jax.random.key(seed))

    fun = lambda x, level: problem.fun(x)
    return {
        "SciPy": [(peers.scipy_gradients(problem, exact, TOL, LIMIT), False)],
        "jaxbox": [run(problem.fun)],
        "jaxbox, fun=None": [noisy(None, 0.0, 0)],
        "5% noise": [noisy(fun, NOISE, seed) for seed in range(SEEDS)],
        "5% noise, fun=None": [noisy(None, NOISE, seed) for seed in range(SEEDS)],
    }


def main() -> None:
    rows = {name: measure(tuning.load(name)) for name in tuning.NAMES}
    columns = {run: np.array([row[run] for row in rows.values()]) for run in rows["HS1"]}
    print_table(
        ["problem", *columns],
        [
            [name, *([count for count, _ in runs] for runs in row.values())]
            for name, row in rows.items()
        ],
    )
    print_table(
        ["", "solved, by seed", "gradients over SciPy's", "ended above the start, by seed"],
        [
            [
                name,
                list(np.isfinite(runs[..., 0]).sum(axis=0)),
                geometric_mean((runs[..., 0] / columns["SciPy"][..., 0]).ravel()),
                list(runs[..., 1].sum(axis=0).astype(int)),
            ]
            for name, runs in columns.items()
        ],
    )
