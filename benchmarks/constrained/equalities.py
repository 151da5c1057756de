"""Hundreds of both variables and constraints, beside SLSQP; and a step of predictive control."""

import functools
import time
import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.common import best_times, print_table
from benchmarks.constrained import large, peers
from benchmarks.problems import trajectories
from benchmarks.problems.trajectories import Large

_KNOT = 5
"""The variables at one knot of the cart-pole."""


def _by_sparse_trust_constr(problem: Large) -> tuple[Any, float]:
    """With the cart-pole's banded derivatives, each from a few products, compiled first."""
    x0, lower, upper, low, high = problem.vectors
    size, knots = len(x0), np.arange(len(x0)) // _KNOT
    colours = np.arange(size) % (2 * _KNOT)
    seeds = np.eye(2 * _KNOT)[:, colours]

    def banded(function: Any, is_entry: np.ndarray) -> Any:
        rows, columns = np.nonzero(is_entry)
        along = lambda x, *rest: lambda v: jax.jvp(lambda x: function(x, *rest), (x,), (v,))[1]
        entries = jax.jit(lambda *inputs: jax.vmap(along(*inputs))(seeds)[colours[columns], rows])
        return lambda *inputs: scipy.sparse.csr_array(
            (np.asarray(entries(*inputs)), (rows, columns)), is_entry.shape
        )

    gaps, blocks = knots - (np.arange(len(low)) // (_KNOT - 1))[:, None], knots == knots[:, None]
    jacobian = banded(problem.constraint, (gaps == 0) | (gaps == 1))
    curvature = banded(jax.grad(lambda x, weights: weights @ problem.constraint(x)), blocks)
    hessian, both = banded(jax.grad(problem.fun), blocks), jax.jit(jax.value_and_grad(problem.fun))
    outputs = jax.jit(problem.constraint)
    jax.block_until_ready((jacobian(x0), curvature(x0, low), hessian(x0), both(x0), outputs(x0)))
    limited = scipy.optimize.NonlinearConstraint(outputs, low, high, jacobian, curvature)
    options = {
        "jac": True,
        "hess": hessian,
        "bounds": scipy.optimize.Bounds(lower, upper),
        "constraints": limited,
    }
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(both, x0, method="trust-constr", **options)
    return found, time.perf_counter() - start


def _long_horizon(knots: int) -> list[list[Any]]:
    problem, name = trajectories.cart_pole(knots), f"cart-pole, {knots} knots"
    ours, start = large.compiled(problem), time.perf_counter()
    x, success, evaluations = jax.block_until_ready(ours.call(*problem.vectors))
    row = [bool(success), f"{problem.fun(x):.7g}", int(evaluations), time.perf_counter() - start]
    found, seconds = _by_sparse_trust_constr(problem)
    theirs = [bool(found.success), f"{found.fun:.7g}", found.nfev, seconds]
    return [[name, "jaxbox", *row], [name, "trust-constr, sparse", *theirs]]


def _predictive_step(knots: int) -> list[list[Any]]:
    """From the last plan, after the state was found a little off it."""
    planned = trajectories.cart_pole(knots)
    ours, moved = large.compiled(planned), trajectories.cart_pole(knots, (0.01, 0.02, -0.02, 0.03))
    vectors = [np.clip(ours.call(*planned.vectors).x, *moved.vectors[1:3]), *moved.vectors[1:]]
    derivatives = peers.with_derivatives(planned.fun, planned.constraint)
    calls = {
        "jaxbox": functools.partial(ours.call, *vectors),
        "SLSQP": lambda: peers.slsqp(peers.Functions(derivatives, float), *vectors),
    }
    times, ends = best_times(list(calls.values()), 3), (call() for call in calls.values())
    return [
        ["a step of MPC", label, bool(success), f"{planned.fun(x):.7g}", int(evaluations), seconds]
        for label, (x, success, evaluations), seconds in zip(calls, ends, times, strict=True)
    ]


def main() -> None:
    problems = {
        "cart-pole, 50 knots": trajectories.cart_pole(50),
        "van der Pol, 100 knots": trajectories.van_der_pol(100),
        "lander, 60 knots": trajectories.lander(60),
        "a chain of 100 links": trajectories.chain(100),
        "60 electrons": trajectories.electrons(60),
        "isotonic, 600": trajectories.isotonic(600),
    }
    rows = [row for item in problems.items() for row in large.beside_peers(*item)]
    print_table(large.HEADER, [*rows, *_predictive_step(50), *_long_horizon(200)])
