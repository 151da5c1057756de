"""Does a run with no options end at a minimum, say so, and stop soon?"""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import threadpoolctl

import jaxbox
from benchmarks import peers
from benchmarks.common import geometric_mean, print_table, run_sections
from benchmarks.problems import Problem, boxed, nist


def is_minimum(problem: boxed.Boxed, x: np.ndarray) -> bool:
    """Whether neither exact Newton steps nor steps along negative curvature get clearly lower."""
    (value, gradient), box = problem.value_and_grad(x), (problem.lower, problem.upper)
    slack = 1e-6 * abs(value) + 1e-12 * min(abs(problem.value_and_grad(problem.x0)[0] - value), 1e4)
    for _ in range(20):
        free = np.where(gradient > 0, x > box[0], x < box[1])
        curvatures, axes = np.linalg.eigh(problem.hessian(x)[np.ix_(free, free)])
        if not free.any():
            break
        floor = 1e-14 * np.abs(curvatures).max() + 1e-300
        steps = np.zeros((2, x.size))
        steps[0, free] = -axes @ (gradient[free] @ axes / np.maximum(np.abs(curvatures), floor))
        steps[1, free] = axes[:, 0] * (curvatures[0] < -floor)
        trials = [np.clip(x + t * s, *box) for s in steps if s.any() for t in (1, 0.1, -0.1, 0.01)]
        low = min(
            [x, *trials], key=lambda x: np.nan_to_num(problem.value_and_grad(x)[0], nan=np.inf)
        )
        lowest, gradient = problem.value_and_grad(low)
        if lowest < value - slack:
            return False
        if problem.value_and_grad(x)[0] - lowest < slack / 1000:
            break
        x = low
    return True


def on_boxed() -> None:
    """S2MPJ's problems in random boxes, through SciPy's `minimize` with no options."""
    rows = []
    for half, names in (("tuned on", boxed.TUNED), ("held out", boxed.HELD_OUT)):
        ends = collections.defaultdict(list)
        for problem in map(boxed.load, names):
            options = {"jac": True, "bounds": scipy.optimize.Bounds(problem.lower, problem.upper)}
            for name, method in (("jaxbox", jaxbox.scipy_method), ("L-BFGS-B", "L-BFGS-B")):
                end = scipy.optimize.minimize(
                    problem.value_and_grad, problem.x0, method=method, **options
                )
                right, marked = is_minimum(problem, end.x), np.any(end.get("undetermined", False))
                ends[name].append((right, end.success, marked, end.nfev))
                if name == "jaxbox" and not (right and end.success):
                    print(f"{problem.name}: right {right}, {end.nfev} gradients. {end.message}")
        theirs = np.array(ends["L-BFGS-B"])[:, -1]
        for name, runs in ends.items():
            right, success, marked, gradients = np.array(runs).T
            counts = (right & success, right & success & marked, right & ~success, ~right & success)
            rows.append(
                [half, name, *(np.sum(c & 1) for c in counts), geometric_mean(gradients / theirs)]
            )
    header = ["right, says so", "of those, marked", "right, but fails", "wrong successes"]
    print_table(["of 49", "", *header, "gradients over L-BFGS-B's"], rows)


def on_easy() -> None:
    """The same problems to ‖χ‖₂ <= 1e-5, by how many gradients L-BFGS-B needs."""
    rows = []
    for half, names in (("tuned on", boxed.TUNED), ("held out", boxed.HELD_OUT)):
        counts = []
        for source in map(boxed.load, names):
            problem = Problem(source.name, None, *source[3:])
            bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
            end = scipy.optimize.minimize(
                source.value_and_grad,
                problem.x0,
                jac=True,
                bounds=bounds,
                method=jaxbox.scipy_method,
                tol=1e-5,
                options={"maxiter": 1000},
            )
            theirs = peers.scipy_gradients(problem, source.value_and_grad, 1e-5, 1000)
            counts.append([end.nfev if end.success else np.nan, theirs])
        ours, theirs = np.array(counts, float).T
        ratios, is_easy = ours / theirs, theirs <= 10
        solved = [np.isfinite(ours).sum(), np.isfinite(theirs).sum()]
        means = map(geometric_mean, (ratios, ratios[is_easy]))
        rows.append([half, solved, *means, is_easy.sum()])
    header = ["solved: jaxbox / SciPy", "gradients over SciPy's", "where it needs ten or fewer"]
    print_table(["of 49", *header, "such problems"], rows)


def _any_regression(x: jax.Array, number: jax.Array) -> jax.Array:
    """Padded to one shape, so that all share a compile."""

    def padded(regression: nist.Regression) -> Callable[[jax.Array], jax.Array]:
        residuals = lambda x: regression.residuals(x[: len(regression.certified)])
        return lambda x: jnp.pad(r := residuals(x), (0, 250 - len(r)))

    return jax.lax.switch(number, [padded(nist.load(name)) for name in nist.NAMES], x)


def _kind_of_end(regression: nist.Regression, box: Any, x: np.ndarray) -> str:
    squares = float(regression.runs[0].fun(x))
    # Sorted, since the terms of a sum may come in any order.
    is_close = np.allclose(np.sort(x), np.sort(regression.certified), rtol=1e-3, atol=0)
    if is_close or squares <= regression.sum_of_squares * (1 + 1e-4) + 1e-20:
        return "right"
    functions = (
        jax.jit(regression.residuals),
        np.clip(x, *box),
        jax.jit(jax.jacfwd(regression.residuals)),
    )
    with np.errstate(all="ignore"):
        end = scipy.optimize.least_squares(*functions, box, x_scale="jac", ftol=1e-14, gtol=None)
    columns = end.jac[:, end.active_mask == 0]
    is_regular = np.linalg.cond(columns / (np.linalg.norm(columns, axis=0) + 1e-300)) < 1e8
    return "another minimum" if is_regular and 2 * end.cost > squares * (1 - 1e-4) else "wrong"


def on_nist() -> None:
    """NIST's 54 runs, twice each, from starts moved by 30%."""
    squares = lambda x, number: jnp.sum(_any_regression(x, number) ** 2)
    solvers = {"minimize": squares, "least_squares": _any_regression}
    kinds = [
        ("right", False),
        ("right", True),
        ("another minimum", False),
        ("wrong", True),
        ("wrong", False),
    ]
    rows, rng = [], np.random.default_rng(18)
    for name, dtype in itertools.product(solvers, (np.float64, np.float32)):
        solver, counts = getattr(jaxbox, name), collections.Counter[Any]()
        solve = jax.jit(lambda *a, s=solver, f=solvers[name]: s(f, *a[:3], args=a[3:]))
        for number, regression in enumerate(map(nist.load, nist.NAMES)):
            for problem in 2 * list(regression.runs):
                size = problem.x0.size
                vectors = problem.x0 * np.exp(0.3 * rng.standard_normal(size)), *problem[3:]
                with jax.enable_x64(dtype is np.float64):
                    end = solve(*(np.pad(v, (0, 9 - size)).astype(dtype) for v in vectors), number)
                kind = _kind_of_end(regression, problem[3:], np.asarray(end.x, float)[:size])
                doubted = not end.success
                counts[kind, doubted and kind != "another minimum"] += 1
                if (kind, doubted) != ("right", False):
                    print(f"{name}, {dtype.__name__}, {problem.name}: {kind}, doubted {doubted}")
        rows.append([name, dtype.__name__, *(counts[kind] for kind in kinds)])
    header = ["right", "right, but fails", "another minimum", "wrong, says so", "wrong successes"]
    print_table(["", "", *header], rows)


if __name__ == "__main__":
    threadpoolctl.threadpool_limits(1, "blas")  # SciPy is slower on several.
    run_sections(__doc__, boxed=on_boxed, nist=on_nist, easy=on_easy)
