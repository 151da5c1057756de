"""Problems of 100,000 variables, beside SciPy's `lsmr` route with a sparse analytic Jacobian."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxbox
from benchmarks.common import best_times, compile_timed, print_table

SIZE, SMOOTHING = 100_000, 5.0
_RNG = np.random.default_rng(0)
COUNTS = np.exp(np.maximum(np.sin(np.arange(SIZE) / 50), 0)) + 0.2 * _RNG.standard_normal(SIZE)


def broyden(x: Any, xp: Any) -> Any:
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_jacobian(x: np.ndarray, _: Any) -> Any:
    ones = np.ones(SIZE - 1)
    return scipy.sparse.diags([-ones, 3 - 4 * x, -2 * ones], [-1, 0, 1], format="csr")


def denoising(x: Any, xp: Any) -> Any:
    return xp.concatenate([xp.exp(x) - COUNTS, SMOOTHING * xp.diff(x)])


def denoising_jacobian(x: np.ndarray, _: Any) -> Any:
    differences = scipy.sparse.diags([-SMOOTHING, SMOOTHING], [0, 1], (SIZE - 1, SIZE))
    return scipy.sparse.vstack([scipy.sparse.diags(np.exp(x)), differences], format="csr")


def measure(fun: Callable[..., Any], jac: Any, start: float, box: Any) -> list[Any]:
    x0 = np.full(SIZE, start)
    ours = compile_timed(lambda x0: jaxbox.least_squares(lambda x: fun(x, jnp), x0, *box), x0)
    ends = {}

    def scipy_solve() -> None:
        ends["SciPy"] = scipy.optimize.least_squares(fun, x0, jac, box, args=(np,))

    seconds = best_times([lambda: ours.call(x0), scipy_solve], rounds=1)
    result = ours.call(x0)
    assert result.success
    costs = f"{result.value:.10g} / {ends['SciPy'].cost:.10g}"
    on_bounds = int(np.isin(result.x, box).sum())
    return [fun.__name__, on_bounds, costs, seconds, seconds[1] / seconds[0], ours.seconds]


def main() -> None:
    rows = [
        measure(broyden, broyden_jacobian, -1.0, (-2.0, 0.0)),
        measure(denoising, denoising_jacobian, 0.5, (0.0, np.inf)),
    ]
    print_table(
        ["", "on a bound", "cost: jaxbox / SciPy", "seconds", "speed-up", "compile s"], rows
    )
