"""1,024 starts of a bounded 10-variable Rosenbrock to ‖χ‖₂ <= 1e-4, in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbox
from benchmarks import peers
from benchmarks.common import best_times, compile_timed, print_setting, print_table
from benchmarks.problems import Problem

TOL, LIMIT = 1e-4, 1000


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def compare(upper: float) -> None:
    problem = Problem("", rosenbrock, np.zeros(10), np.full(10, -2.0), np.full(10, upper))
    starts = jax.random.uniform(jax.random.key(0), (1024, 10), minval=-2, maxval=upper)

    box = (problem.lower, problem.upper)

    def compiled(solve: Callable[[jax.Array], jaxbox.Result]) -> tuple[Callable[[], Any], float]:
        report = lambda results: (results.x, results.success, results.num_grads)
        call, seconds = compile_timed(lambda starts: report(solve(starts)), starts)
        return lambda: call(starts), seconds

    many = functools.partial(jaxbox.multistart, rosenbrock, tol=TOL)
    one = functools.partial(jaxbox.minimize, rosenbrock, tol=TOL)
    jaxopt = compile_timed(jax.vmap(lambda x: peers.jaxopt_solver(problem, LIMIT)(x, TOL)), starts)
    value_and_grad = jax.jit(jax.value_and_grad(rosenbrock))

    def scipy() -> tuple[None, np.ndarray, np.ndarray]:
        lanes = (problem._replace(x0=x0) for x0 in np.asarray(starts))
        counts = np.array([peers.scipy_gradients(p, value_and_grad, TOL, LIMIT) for p in lanes])
        return None, np.isfinite(counts), counts

    calls = {
        "multistart": compiled(lambda starts: many(starts, *box).all),
        "with progress=True": compiled(lambda starts: many(starts, *box, progress=True).all),
        "jax.vmap(minimize)": compiled(jax.vmap(lambda x0: one(x0, *box))),
        "vmapped JAXopt": (lambda: jaxopt.call(starts), jaxopt.seconds),
        "SciPy in a loop": (scipy, np.nan),
    }
    times = best_times([call for call, _ in calls.values()], rounds=5)
    rows = []
    for (name, (call, compile_time)), seconds in zip(calls.items(), times, strict=True):
        _, solved, counts = call()
        mean = float(np.nanmean(counts))
        rows.append([name, int(solved.sum()), mean, seconds, seconds / times[0], compile_time])
    header = ["converged", "mean gradients", "seconds", "over jaxbox", "compile s"]
    print_table([f"box [−2, {upper}]", *header], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting()
    compare(upper=2.0)
    compare(upper=0.8)  # Here bounds are active at the solution.
