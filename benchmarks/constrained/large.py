"""Many variables under a budget or a volume, and many constraints on few variables."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxbox
from benchmarks.common import best_times, compile_timed, print_table
from benchmarks.constrained import peers
from benchmarks.problems.trajectories import Large
from examples import stiffest_beam

HEADER = ["problem", "solver", "success", "value, or its relative error", "evaluations", "seconds"]


def _vectors(size: int, count: int, *numbers: float) -> list[np.ndarray]:
    return list(map(np.full, [size] * 3 + [count] * 2, map(float, numbers)))


def budget(size: int) -> Large:
    """Saturating returns, in units that suit SLSQP. A root gives the common marginal return."""
    half, top = 10 ** np.random.default_rng(0).uniform(-1, 1, (2, size))
    fun = lambda x: -(top * x / (x + half)).sum()
    spending = lambda price: np.clip(np.sqrt(top * half / price) - half, 0, 4)
    price = scipy.optimize.brentq(lambda price: spending(price).mean() - 1, 1e-9, 1e9, xtol=1e-15)
    vectors = _vectors(size, 1, 1, 0, 4, size, size)
    return Large(fun, lambda x: x.sum()[None], vectors, fun(spending(price)))


def volume(rows: int) -> Large:
    """The beam of the example."""
    beam = stiffest_beam.Beam(rows)
    vectors = _vectors(3 * rows**2, 1, stiffest_beam.SHARE, 0, 1, -np.inf, stiffest_beam.SHARE)
    return Large(beam.compliance, lambda x: beam.volume(x)[None], vectors)


def uniform_fit(count: int) -> Large:
    """The least largest error of a polynomial of degree 9 for t¹⁰, which is 2⁻⁹ (Chebyshev)."""
    t = np.cos(np.linspace(0, np.pi, count // 2 + 1))
    basis = np.polynomial.legendre.legvander(t, 9)
    margins = lambda x: (x[0] + np.array([[1], [-1]]) * (basis @ x[1:] - t**10)).ravel()
    vectors = _vectors(11, 2 * len(t), 1, -np.inf, np.inf, 0, np.inf)
    return Large(lambda x: x[0], margins, vectors, 2**-9)


def compiled(problem: Large) -> Any:
    def solve(x0: Any, lower: Any, upper: Any, *limits: Any) -> peers.Outcome:
        limited = jaxbox.Constraint(problem.constraint, *limits)
        result = jaxbox.minimize(problem.fun, x0, lower, upper, constraints=limited)
        return peers.Outcome(result.x, result.success, result.num_grads)

    return compile_timed(solve, *problem.vectors)


def beside_peers(name: str, problem: Large) -> Any:
    ours, derivatives = compiled(problem), peers.with_derivatives(problem.fun, problem.constraint)
    derivatives(problem.vectors[0])
    by_peer = lambda peer: peer(peers.Functions(derivatives, float), *problem.vectors)
    calls = {"jaxbox": functools.partial(ours.call, *problem.vectors)}
    calls |= {label: functools.partial(by_peer, peer) for label, peer in peers.PEERS.items()}
    for label, call in calls.items():
        start = time.perf_counter()
        x, success, evaluations = jax.block_until_ready(call())
        seconds, value = time.perf_counter() - start, float(problem.fun(jnp.asarray(x)))
        seconds = best_times([call], 3)[0] if seconds < 1 else seconds
        shown = f"{value:.7g}" if np.isnan(problem.least) else f"{value / problem.least - 1:+.0e}"
        yield [name, label, bool(success), shown, int(evaluations), seconds]


def _growth(size: int) -> list[Any]:
    problem = budget(size)
    ours = compiled(problem)
    x, success, evaluations = ours.call(*problem.vectors)
    (seconds,) = best_times([functools.partial(ours.call, *problem.vectors)], 1)
    return [
        size,
        bool(success),
        f"{problem.fun(np.asarray(x)) / problem.least - 1:+.0e}",
        int(evaluations),
        1e3 * seconds / int(evaluations),
        ours.call.memory_analysis().temp_size_in_bytes / 1e6,
        ours.seconds,
    ]


def main() -> None:
    problems = {
        "a budget over 1,000": budget(1000),
        "a volume over 972": volume(18),
        "2,002 constraints on 11": uniform_fit(2000),
    }
    print_table(
        HEADER,
        (row for item in problems.items() for row in beside_peers(*item)),
    )
    print_table(
        ["variables", "success", "error", "evaluations", "ms each", "MB", "compile (s)"],
        map(_growth, (1000, 10_000, 100_000)),
    )
