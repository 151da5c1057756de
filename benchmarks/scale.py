"""Many starts and large problems, on JAX's default device. Run it on each device to compare."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbox
from benchmarks import peers
from benchmarks.common import best_times, compile_timed, print_table, run_sections
from benchmarks.headline.large import STEPS, obstacle
from benchmarks.multistart import LIMIT, TOL, rosenbrock
from benchmarks.problems import Problem


def starts() -> None:
    """A bounded Rosenbrock of 10 variables in float64, under `vmap`"""
    problem = Problem("", rosenbrock, np.zeros(10), np.full(10, -2.0), np.full(10, 2.0))

    def ours(x0: jax.Array, tol: float | None) -> tuple[jax.Array, ...]:
        result = jaxbox.minimize(rosenbrock, x0, problem.lower, problem.upper, tol=tol)
        return result.x, result.success, result.num_grads

    solvers: dict[str, Callable[..., Any]] = {
        "jaxbox, no options": functools.partial(ours, tol=None),
        f"jaxbox, to {TOL}": functools.partial(ours, tol=TOL),
        f"JAXopt, to {TOL}": lambda x0: peers.jaxopt_solver(problem, LIMIT)(x0, TOL),
    }

    def row(count: int, name: str) -> list[Any]:
        points = jax.random.uniform(jax.random.key(0), (count, 10), minval=-2, maxval=2)
        call, cold = compile_timed(jax.vmap(solvers[name]), points)
        (warm,), (_, solved, _) = best_times([lambda: call(points)], 1), call(points)
        return [count, name, int(solved.sum()), warm, cold]

    # JAXopt takes many minutes over the larger batch.
    cases = [(1024, name) for name in solvers] + [(65_536, name) for name in list(solvers)[:2]]
    rows = (row(*case) for case in cases)
    print_table(["starts", "solver", "converged", "seconds", "compile s"], rows)


def large() -> None:
    """A step on the obstacle problem, in float64"""

    def row(size: int) -> list[Any]:
        problem = obstacle(size)

        def solve(x0: jax.Array, floor: jax.Array, steps: int) -> jax.Array:
            return jaxbox.minimize(problem.fun, x0, floor, tol=0, max_steps=steps).x

        inputs = jnp.asarray(problem.start), jnp.asarray(problem.lower)
        call, cold = compile_timed(solve, *inputs, STEPS)
        long, short = best_times([functools.partial(call, *inputs, n) for n in (STEPS, 1)], 1)
        return [f"{size:.0e}", 1e3 * (long - short) / (STEPS - 1), cold]

    print_table(["n", "ms a step", "compile s"], map(row, (10**4, 10**6, 10**7)))


if __name__ == "__main__":
    run_sections(__doc__, starts=starts, large=large)
