"""Random units for a constrained problem, and whether a point is its local minimum."""

import functools
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from benchmarks.problems.hock_schittkowski import ConstrainedProblem, load

TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
_NEIGHBOURHOOD, _RESTARTS = 1e-2, 3


class Units(NamedTuple):
    """What the solver's x, f and c are multiplied by."""

    x: Any
    f: Any
    c: Any


def units_for(problem: ConstrainedProblem, seed: int) -> Units:
    """Ones for seed 0. Otherwise up to 10^±3 in x, and 10^±4 in f and in each constraint."""
    rng = np.random.default_rng([zlib.crc32(problem.name.encode()), seed])
    draw = lambda decades, *shape: 10 ** (bool(seed) * rng.uniform(-decades, decades, shape))
    return Units(draw(3, len(problem.x0)), draw(4), draw(4, len(problem.low)))


@functools.cache
def derivatives(name: str) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
    """x -> f, ∇f, c and J, in the dtype of x."""
    problem = load(name)
    both = lambda x: (
        *jax.value_and_grad(problem.fun)(x),
        problem.constraint(x),
        jax.jacfwd(problem.constraint)(x),
    )
    compiled = jax.jit(both)
    return lambda x: tuple(map(np.asarray, compiled(x)))


def slsqp_constraints(outputs: Any, jacobian: Any, low: np.ndarray, high: np.ndarray) -> list[Any]:
    """SLSQP's own form, which SciPy need not convert."""
    is_equality = low == high
    below, above = np.isfinite(low) & ~is_equality, np.isfinite(high) & ~is_equality
    rows, signs = (
        np.r_[np.flatnonzero(below), np.flatnonzero(above)],
        np.repeat([1, -1], [below.sum(), above.sum()]),
    )
    limits = np.r_[low[below], high[above]]
    equalities = {
        "type": "eq",
        "fun": lambda x: (np.asarray(outputs(x)) - low)[is_equality],
        "jac": lambda x: np.asarray(jacobian(x), float)[is_equality],
    }
    inequalities = {
        "type": "ineq",
        "fun": lambda x: signs * (np.asarray(outputs(x))[rows] - limits),
        "jac": lambda x: signs[:, None] * np.asarray(jacobian(x), float)[rows],
    }
    return [equalities] * bool(is_equality.any()) + [inequalities] * bool(len(rows))


def is_minimum(problem: ConstrainedProblem, x: np.ndarray, dtype: str) -> bool:
    return is_local_minimum(problem, derivatives(problem.name), x, TOLERANCES[dtype])


def is_local_minimum(problem: Any, functions: Any, x: np.ndarray, tolerance: float) -> bool:
    """Whether `x` is feasible, and SLSQP finds nothing lower within 1% of it.

    That runs in float64 and the problem's own units, from random starts, so that it leaves saddles.
    """
    rng = np.random.default_rng(0)
    at = functools.lru_cache(4)(lambda x: functions(np.array(x)))
    part = lambda index: lambda x: at(tuple(x))[index]

    def excess(x: np.ndarray) -> float:
        outputs, sizes = part(2)(x), 1 + np.abs(part(3)(x)) @ np.abs(x)
        return float(np.max(np.abs(outputs - np.clip(outputs, problem.low, problem.high)) / sizes))

    x = np.clip(np.asarray(x, float), problem.lower, problem.upper)
    if not excess(x) <= tolerance:
        return False
    value, reach = part(0)(x), _NEIGHBOURHOOD * (np.abs(x) + 0.1)
    lower, upper = np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
    size = 1 + abs(value)
    for _ in range(_RESTARTS):
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.minimize(
                lambda x: (part(0)(x) / size, part(1)(x) / size),
                rng.uniform(lower, upper),
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=slsqp_constraints(part(2), part(3), problem.low, problem.high),
                options={"ftol": 1e-13, "maxiter": 50},
            )
        if excess(found.x) <= 1e-11 and part(0)(found.x) < value - tolerance * size:
            return False
    return True
