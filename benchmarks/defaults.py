"""Default options only, beside L-BFGS-B's: is the answer right, and does the status say so?"""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import threadpoolctl
from tqdm import tqdm

import jaxbox
from benchmarks.common import geometric_mean, print_table, run_sections
from benchmarks.problems import Problem, fits, nist, tuning

DTYPES = (np.float64, np.float32)
OUTCOMES = {
    (True, True): "right, says so",
    (True, False): "right, but fails",
    (False, True): "wrong successes",
    (False, False): "wrong, says so",
}
# The decades by which each variable, and then the objective, is rescaled at most.
DECADES, RESCALINGS = {np.float64: (8, 12), np.float32: (4, 6)}, 3


class End(NamedTuple):
    x: np.ndarray
    success: bool
    gradients: int


def rescaled(x: jax.Array, units: jax.Array, height: jax.Array, fun: Callable[..., Any]) -> Any:
    return height * fun(x / units)


_value_and_grad = jax.jit(jax.value_and_grad(rescaled), static_argnums=3)


def by_jaxbox(problem: Problem, units: np.ndarray, height: np.ndarray) -> End:
    box = (problem.lower * units, problem.upper * units)
    x0 = (problem.start * units).astype(units.dtype)
    result = jaxbox.minimize(rescaled, x0, *box, args=(units, height, problem.fun))
    return End(np.asarray(result.x, float) / units, bool(result.success), int(result.num_grads))


def by_scipy(problem: Problem, units: np.ndarray, height: np.ndarray, **options: Any) -> End:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = _value_and_grad(x.astype(units.dtype), units, height, problem.fun)
        return float(value), np.asarray(grad, float)

    bounds = scipy.optimize.Bounds(problem.lower * units, problem.upper * units)
    result = scipy.optimize.minimize(
        evaluate, problem.start * units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return End(result.x / units, result.success, result.nfev)


SOLVERS = {"jaxbox": by_jaxbox, "L-BFGS-B": by_scipy}


def run(solver: str, dtype: Any, problem: Problem, units: Any = 1, height: float = 1) -> End:
    with jax.enable_x64(dtype is np.float64):
        units = np.broadcast_to(units, problem.x0.shape).astype(dtype)
        end = SOLVERS[solver](problem, units, np.asarray(height, dtype))
    return end._replace(x=np.clip(end.x, problem.lower, problem.upper))


def exact(problem: Problem, x: np.ndarray) -> tuple[float, np.ndarray]:
    value, grad = _value_and_grad(x, np.ones_like(x), np.ones(()), problem.fun)
    return float(value), np.asarray(grad)


def polished(problem: Problem, x: np.ndarray) -> float:
    """The value that SciPy reaches from `x` with no tolerance, in units of each curvature."""
    for _ in range(3):
        units, grad = np.ones_like(x), exact(problem, x)[1]
        for i in range(x.size if x.size <= 100 else 0):
            step = 1e-6 * (abs(x[i]) + 1e-3) * (1 if x[i] < problem.upper[i] else -1)
            curvature = (exact(problem, x + step * np.eye(x.size)[i])[1][i] - grad[i]) / step
            units[i] = curvature**0.5 if 0 < curvature < np.inf else 1
        end = by_scipy(problem._replace(x0=x), units, np.ones(()), ftol=0, gtol=0, maxfun=3000).x
        x = min(x, np.clip(end, problem.lower, problem.upper), key=lambda x: exact(problem, x)[0])
    return exact(problem, x)[0]


class Tally:
    def __init__(self) -> None:
        self.runs: dict[tuple[str, str], list[tuple[str, bool, End]]] = collections.defaultdict(
            list
        )

    def add(self, solver: str, dtype: Any, name: str, right: bool, end: End) -> None:
        self.runs[solver, dtype.__name__].append((name, bool(right), end))

    def rows(self) -> Iterator[list[Any]]:
        for (solver, dtype), runs in self.runs.items():
            counts = collections.Counter((right, end.success) for _, right, end in runs)
            median = float(np.median([end.gradients for *_, end in runs]))
            yield [solver, dtype, *(counts[outcome] for outcome in OUTCOMES), median]

    def show(self) -> None:
        print_table(["", "", *OUTCOMES.values(), "median gradients"], self.rows())
        for (solver, dtype), runs in self.runs.items():
            for name, right, end in runs if solver == "jaxbox" else ():
                if not (right and end.success):
                    print(f"{dtype} {name}: {OUTCOMES[right, end.success]}, {end.gradients}")


def on_nist() -> None:
    """NIST's 54 runs. Right: the sum of squares is within 1e-4 of the certified one, or 1e-20."""
    tally = Tally()
    for regression in map(nist.load, nist.NAMES):
        for problem, solver, dtype in (
            (p, s, d) for p in regression.runs for s in SOLVERS for d in DTYPES
        ):
            end = run(solver, dtype, problem)
            right = exact(problem, end.x)[0] <= regression.sum_of_squares * (1 + 1e-4) + 1e-20
            tally.add(solver, dtype, problem.name, right, end)
        jax.clear_caches()
    tally.show()


def on_fits() -> None:
    """Real data. Right: within 1e-6 of the least value that any end can be polished to."""
    tally, rows = Tally(), []
    for problem in map(fits.load, fits.NAMES):
        ends = {(s, d): run(s, d, problem) for s in SOLVERS for d in DTYPES}
        least = min(polished(problem, end.x) for end in ends.values())
        gaps = {key: abs(exact(problem, end.x)[0] / least - 1) for key, end in ends.items()}
        for key, end in ends.items():
            tally.add(*key, problem.name, gaps[key] <= 1e-6, end)
        rows.append([problem.name, *(f"{ends[key].gradients}, {gaps[key]:.0e}" for key in ends)])
        jax.clear_caches()
    print_table(["gradients, gap", *(f"{s}, {d.__name__}" for s, d in ends)], rows)
    tally.show()


def on_rescaled() -> None:
    """The tuning set in random units. Right: as low as the same solver gets in plain units."""
    tally, ratios, rng = Tally(), collections.defaultdict(list), np.random.default_rng(0)
    for problem in map(tuning.load, tqdm(tuning.NAMES)):
        first = exact(problem, problem.start)[0]
        for dtype, (sideways, up) in DECADES.items():
            draws = [
                (
                    10 ** rng.uniform(-sideways, sideways, problem.x0.size),
                    10 ** rng.uniform(-up, up),
                )
                for _ in range(RESCALINGS)
            ]
            for solver in SOLVERS:
                plain = run(solver, dtype, problem)
                value, least = exact(problem, plain.x)[0], polished(problem, plain.x)
                slack = 1e-4 * abs(least) + 1e-8 * (first - least)
                if not value <= least + slack:
                    continue
                for end in (run(solver, dtype, problem, *draw) for draw in draws):
                    right = exact(problem, end.x)[0] <= least + slack
                    tally.add(solver, dtype, problem.name, right, end)
                    if right:
                        ratios[solver, dtype.__name__].append(end.gradients / plain.gradients)
        jax.clear_caches()
    tally.show()
    print_table(
        ["", "", "gradients over plain units", "runs within 1.5×"],
        [[*k, geometric_mean(r), f"{np.mean(np.array(r) <= 1.5):.0%}"] for k, r in ratios.items()],
    )


if __name__ == "__main__":
    threadpoolctl.threadpool_limits(1, "blas")  # SciPy is slower on several.
    run_sections(__doc__, nist=on_nist, fits=on_fits, rescaled=on_rescaled)
