"""10,000 fits of a peak with four parameters to 100 points, in float32."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import threadpoolctl

import jaxbox
from benchmarks.common import best_times, compile_timed, print_table

COUNT, GRID = 10_000, np.linspace(-5, 5, 100, dtype=np.float32)
START, LOWER = np.array([1, 0, 1, 0.1], np.float32), np.array([0, -5, 0.1, 0], np.float32)


def residuals(p: Any, measured: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-(((GRID - p[1]) / p[2]) ** 2) / 2) + p[3] - measured


def jacobian(p: np.ndarray, *_: Any) -> np.ndarray:
    z = (GRID - p[1]) / p[2]
    bell = np.exp(-z * z / 2)
    return np.column_stack([bell, p[0] * bell * z / p[2], p[0] * bell * z * z / p[2], z**0])


def by_jaxbox(measured: jax.Array) -> Any:
    result = jaxbox.least_squares(residuals, START, LOWER, args=(measured,))
    return result.x, result.success


def by_optimistix(measured: jax.Array) -> Any:
    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    end = optimistix.least_squares(residuals, solver, jnp.asarray(START), measured, throw=False)
    return end.value, end.result == optimistix.RESULTS.successful


def by_scipy(data: np.ndarray) -> Any:
    problem = (residuals, START.astype(float), jacobian, (LOWER, np.inf))
    with threadpoolctl.threadpool_limits(1, "blas"):
        ends = [scipy.optimize.least_squares(*problem, args=(row, np)) for row in data]
    return np.array([end.x for end in ends]), np.array([end.success for end in ends])


def main() -> None:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.5, 0], [3, 1, 1.5, 0.5], (COUNT, 4))
    data = np.array([residuals(p, 0.05 * rng.standard_normal(100), np) for p in truth], np.float32)
    costs = lambda ends: np.sum(residuals(np.asarray(ends, float).T[..., None], data, np) ** 2, 1)

    start = time.perf_counter()
    expected, success = by_scipy(data)
    loop = time.perf_counter() - start
    rows = [["SciPy in a loop", success.sum(), COUNT, loop, 1.0, np.nan]]
    for name, solve in (("jaxbox", by_jaxbox), ("Optimistix, without bounds", by_optimistix)):
        with jax.enable_x64(False):
            call, compile_time = compile_timed(jax.vmap(solve), data)
            (seconds,) = best_times([lambda call=call: call(data)], 3 if name == "jaxbox" else 1)
            ends, success = map(np.asarray, call(data))
        as_low = np.sum(costs(ends) <= costs(expected) * (1 + 1e-5))
        rows.append([name, success.sum(), as_low, seconds, loop / seconds, compile_time])
    print_table(["", "succeed", "as low as SciPy", "seconds", "speed-up", "compile s"], rows)
