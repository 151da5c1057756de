"""SciPy's and JAXopt's L-BFGS-B, with their own stopping tests replaced by ‖χ‖₂ <= tol."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import threadpoolctl

import jaxbox
from benchmarks.problems import Problem

with warnings.catch_warnings(action="ignore"):
    import jaxopt

_THREADS = threadpoolctl.ThreadpoolController()


class _Converged(Exception):
    pass


def scipy_gradients(
    problem: Problem, value_and_grad: Callable[..., Any], tol: float, limit: int
) -> float:
    """The gradients that SciPy takes to meet the test at any point it tries; NaN if it fails."""
    count = 0

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal count
        count += 1
        value, grad = map(np.asarray, value_and_grad(x))
        if problem.criticality(x, grad) <= tol:
            raise _Converged
        return float(value), grad

    with contextlib.suppress(_Converged):
        run_scipy(problem, evaluate, limit)
        return np.nan
    return float(count)


def run_scipy(problem: Problem, evaluate: Callable[..., Any], limit: int) -> Any:
    # Its small BLAS calls are slower on several threads, which also fight XLA's.
    with _THREADS.limit(limits=1, user_api="blas"):
        return scipy.optimize.minimize(
            evaluate,
            problem.start,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
            options={"ftol": 0, "gtol": 0, "maxfun": limit, "maxiter": limit, "maxls": 50},
        )


def jaxopt_solver(problem: Problem, limit: int) -> Callable[..., Any]:
    """A jittable (x0, tol) -> (x, solved, gradients)."""
    solver = jaxopt.LBFGSB(problem.fun, history_size=10, implicit_diff=False)
    bounds = (problem.lower, problem.upper)

    def criticality(step: Any) -> jax.Array:
        return jaxbox.criticality(step.state.grad, step.params, *bounds)

    def solve(x0: jax.Array, tol: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        end = jax.lax.while_loop(
            lambda step: (criticality(step) > tol) & (step.state.iter_num < limit),
            lambda step: solver.update(*step, bounds),
            jaxopt.OptStep(x0, solver.init_state(x0, bounds)),
        )
        return end.params, criticality(end) <= tol, end.state.num_grad_eval

    return solve
