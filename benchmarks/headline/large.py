"""Time a step and memory on an obstacle problem of growing size, in float64."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbox
from benchmarks import peers
from benchmarks.common import best_times, compile_timed, print_table
from benchmarks.problems import Problem

STEPS = 40


def obstacle(size: int) -> Problem:
    side = math.isqrt(size)
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    floor = (np.outer(wave, wave) ** 3 - 0.2).ravel()

    def energy(x: jax.Array) -> jax.Array:
        u = jnp.pad(x.reshape(side, side), 1)
        return (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)) / 2

    return Problem("obstacle", energy, np.zeros_like(floor), floor, np.full_like(floor, np.inf))


def measure(size: int) -> list[Any]:
    problem = obstacle(size)
    inputs = (jnp.asarray(problem.start), jnp.asarray(problem.lower))

    def solve(x0: jax.Array, floor: jax.Array) -> tuple[jax.Array, jax.Array]:
        grad_fn = jax.grad(problem.fun)
        result = jaxbox.minimize(None, x0, floor, None, grad_fn=grad_fn, tol=0, max_steps=STEPS)
        return result.x, result.num_grads

    ours = compile_timed(solve, *inputs).call
    usage = ours.memory_analysis()
    vectors = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / inputs[0].nbytes
    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))
    evaluate = lambda x: tuple(map(np.asarray, value_and_grad(x)))
    scipy = lambda limit: peers.run_scipy(problem, evaluate, limit)

    # SciPy's set-up loops over the bounds in Python, so a short run is subtracted from a long one.
    calls = [lambda: ours(*inputs), lambda: scipy(STEPS), lambda: scipy(1)]
    seconds, long, short = best_times(calls, rounds=2 if size >= 10**6 else 5)
    per_step = seconds / int(ours(*inputs)[1])
    scipy_per_step = (long - short) / (scipy(STEPS).nfev - scipy(1).nfev)
    per_variable = 1e9 * per_step / inputs[0].size
    return [
        f"{size:.0e}",
        1e3 * per_step,
        per_variable,
        1e3 * scipy_per_step,
        scipy_per_step / per_step,
        vectors,
    ]


def main() -> None:
    print_table(
        ["n", "ms a step", "ns a variable", "SciPy ms a step", "speed-up", "memory in vectors"],
        [measure(10**power) for power in (4, 5, 6)],
    )
