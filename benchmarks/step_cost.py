"""The first-order ASTR1B step beside `optax.adagrad` plus `projection_box`, in float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxbox
from benchmarks.common import best_times, compile_timed, print_setting, print_table

LOWER, UPPER = -1.0, 1.0
DONATED_CALLS = 10


def stepper(optimiser: optax.GradientTransformation, project: bool) -> Callable[..., Any]:
    def step(x: jax.Array, state: Any, grads: jax.Array) -> tuple[jax.Array, Any]:
        updates, state = optimiser.update(grads, state, x)
        x = optax.apply_updates(x, updates)
        return optax.projections.projection_box(x, LOWER, UPPER) if project else x, state

    return step


def looped(step: Callable[..., Any], count: int, x: jax.Array, state: Any, target: Any) -> Any:
    body = lambda _, carry: step(*carry, carry[0] - target)
    return jax.lax.fori_loop(0, count, body, (x, state))


def donated(step: Callable[..., Any], x: jax.Array, state: Any, grads: Any) -> Callable[[], Any]:
    call = compile_timed(step, x, state, grads, donate_argnums=(0, 1)).call
    carry = jax.tree.map(jnp.copy, (x, state))

    def run() -> None:
        nonlocal carry
        for _ in range(DONATED_CALLS):
            carry = jax.block_until_ready(call(*carry, grads))

    return run


def measure(size: int) -> list[Any]:
    x, target = jnp.zeros(size), jax.random.normal(jax.random.key(0), (size,))
    count = max(20, 10**7 // size)
    loops, singles = [], []
    for optimiser, project in (
        (jaxbox.astr1b(LOWER, UPPER), False),
        (optax.adagrad(1.0, initial_accumulator_value=0.01, eps=0.0), True),
    ):
        step, inputs = stepper(optimiser, project), (x, optimiser.init(x), target)
        loop = compile_timed(functools.partial(looped, step, count), *inputs).call
        loops.append(functools.partial(loop, *inputs))
        singles.append(donated(step, *inputs))
    row: list[Any] = [f"{size:.0e}"]
    for calls, steps in ((loops, count), (singles, DONATED_CALLS)):
        ours, theirs = best_times(calls, rounds=8 if size > 10**6 else 40)
        row += [ours / steps * 1e6, theirs / steps * 1e6, ours / theirs]
    return row


if __name__ == "__main__":
    print_setting()
    print_table(
        [
            "n",
            "loop: ASTR1B µs",
            "Adagrad µs",
            "ratio",
            "donated: ASTR1B µs",
            "Adagrad µs",
            "ratio",
        ],
        [measure(10**power) for power in range(3, 8)],
    )
