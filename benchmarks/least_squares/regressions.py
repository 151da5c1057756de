"""NIST's 54 runs: as given, from starts moved at random, and with a bound made active."""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

import jaxbox
from benchmarks.common import print_table
from benchmarks.problems import Problem, nist

DIGITS = {np.float64: 6, np.float32: 3}
TIGHT = {"x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 2000}

Solver = Callable[[Problem], tuple[Any, Any, Any]]
"""Gives the end, the evaluations, and whether it reports success."""


def solvers(residuals: Callable[..., Any], dtype: Any) -> dict[str, Solver]:
    jitted = [jax.jit(function) for function in (residuals, jax.jacfwd(residuals))]
    fun, jac = (lambda x, f=f: np.asarray(f(x.astype(dtype)), float) for f in jitted)
    tolerance = 1e-12 if dtype is np.float64 else 1e-6
    marquardt = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    without_args = lambda x, _: residuals(x)

    def by_jaxbox(problem: Problem) -> Any:
        result = jaxbox.least_squares(residuals, problem.x0.astype(dtype), *problem[3:])
        return result.x, result.num_grads, result.success

    def by_scipy(problem: Problem, **options: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.least_squares(fun, problem.start, jac, problem[3:], **options)
        return result.x, result.nfev, result.success

    def by_optimistix(problem: Problem) -> Any:
        x0 = jax.numpy.asarray(problem.start, dtype)
        end = optimistix.least_squares(without_args, marquardt, x0, max_steps=2000, throw=False)
        return end.value, end.stats["num_steps"], end.result == optimistix.RESULTS.successful

    return {
        "jaxbox": by_jaxbox,
        "SciPy, defaults": by_scipy,
        "SciPy, tight": functools.partial(by_scipy, **TIGHT),
        "Optimistix": by_optimistix,
    }


def variants(regression: nist.Regression, rng: Any) -> Iterator[tuple[str, Problem]]:
    for problem in regression.runs:
        for spread in (0.1, 0.1, 0.5, 0.5):
            factors = np.exp(spread * rng.standard_normal(problem.x0.size))
            yield f"starts moved by {spread:.0%}", problem._replace(x0=problem.x0 * factors)
        # One parameter is kept 10% short of its certified value, on the side of its start.
        index, lower, upper = rng.integers(problem.x0.size), *map(np.copy, problem[3:])
        certified = regression.certified[index]
        side = 1 if problem.x0[index] > certified else -1
        (lower if side > 0 else upper)[index] = certified + side * abs(certified) / 10
        yield "a bound made active", problem._replace(lower=lower, upper=upper)


def main() -> None:
    plain, varied, rng = *(collections.defaultdict(list) for _ in "ab"), np.random.default_rng(0)
    for regression in map(nist.load, nist.NAMES):
        with jax.enable_x64(False):
            narrow = solvers(regression.residuals, np.float32)
        wide = solvers(regression.residuals, np.float64)
        for dtype, table in ((np.float64, wide), (np.float32, narrow)):
            for name, problem in ((name, run) for name in table for run in regression.runs):
                with jax.enable_x64(dtype is np.float64):
                    x, count, success = map(np.asarray, table[name](problem))
                right = np.allclose(x, regression.certified, rtol=10.0 ** -DIGITS[dtype], atol=0)
                plain[name, dtype.__name__].append((right, count, success))
                if name == "jaxbox" and not (right and success):
                    error = np.abs(x / regression.certified - 1).max()
                    print(f"{problem.name}, {dtype.__name__}: {error:.0e}, success {success}")

        squares = jax.jit(regression.runs[0].fun)
        for kind, problem in variants(regression, rng):
            bounded = kind == "a bound made active"
            names = [name for name in wide if not (bounded and name == "Optimistix")]
            ends = {name: float(squares(wide[name](problem)[0])) for name in names}
            least = np.nanmin([*ends.values()]) if bounded else regression.sum_of_squares
            for name, value in ends.items():
                varied[kind, name].append(value <= least * (1 + 1e-6) + 1e-22)
        jax.clear_caches()

    def summary(runs: Any) -> list[Any]:
        right, counts, success = np.array(runs, int).T
        return [right.sum(), (right & ~success & 1).sum(), float(np.median(counts))]

    header = ["", "", "right of 54", "of those, reporting failure", "median evaluations"]
    print_table(header, [[*key, *summary(runs)] for key, runs in plain.items()])
    count = lambda runs: f"{sum(runs)} of {len(runs)}" if runs else "–"
    kinds = dict.fromkeys(kind for kind, _ in varied)
    print_table(["", *wide], [[kind, *(count(varied[kind, s]) for s in wide)] for kind in kinds])
