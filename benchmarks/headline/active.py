"""128 runs in 5 to 40 variables with bounds active at the solution, to 1e-5."""

import collections

import jax
import numpy as np

import jaxbox
from benchmarks import peers
from benchmarks.common import geometric_mean, print_table
from benchmarks.problems import active

TOL, LIMIT = 1e-5, 5000


def main() -> None:
    counts = collections.defaultdict(list)
    for problem in active.problems():
        result = jaxbox.minimize(problem.fun, problem.x0, problem.lower, problem.upper, tol=TOL)
        theirs = peers.scipy_gradients(
            problem, jax.jit(jax.value_and_grad(problem.fun)), TOL, LIMIT
        )
        counts[problem.name].append([result.num_grads if result.success else np.nan, theirs])
    runs = {name: np.array(rows, float) for name, rows in counts.items()}
    runs["all"] = np.concatenate(list(runs.values()))
    print_table(
        ["", "solved: jaxbox / SciPy", "gradients over SciPy's"],
        [
            [name, list(np.isfinite(rows).sum(axis=0)), geometric_mean(rows[:, 0] / rows[:, 1])]
            for name, rows in runs.items()
        ],
    )
