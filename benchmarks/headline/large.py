"""Time a step and memory on an obstacle problem of growing size, in float64."""

import functools
import math
import time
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

    def solve(x0: jax.Array, floor: jax.Array, steps: int) -> jax.Array:
        grad_fn = jax.grad(problem.fun)
        return jaxbox.minimize(None, x0, floor, grad_fn=grad_fn, tol=0, max_steps=steps).x

    compiled = compile_timed(solve, *inputs, STEPS).call
    usage = compiled.memory_analysis()
    vectors = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / inputs[0].nbytes
    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))
    scipy_steps = []

    def scipy() -> None:
        # Its set-up takes as long as many steps, so the clock starts at its first evaluation.
        moments = []

        def evaluate(x: np.ndarray) -> tuple[np.ndarray, ...]:
            moments.append(time.perf_counter())
            return tuple(map(np.asarray, value_and_grad(x)))

        peers.run_scipy(problem, evaluate, STEPS)
        scipy_steps.append(float(np.diff(moments).mean()))

    runs = [functools.partial(compiled, *inputs, steps) for steps in (STEPS, 1)]
    long, short, _ = best_times([*runs, scipy], rounds=5)
    per_step, scipy_per_step = (long - short) / (STEPS - 1), min(scipy_steps)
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
