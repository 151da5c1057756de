"""What a parameter tree costs beside one array, and a new closure beside the first, in float32."""

import time
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxbox
from benchmarks.common import best_times, compile_timed, print_setting, print_table

SIZE, SHORT, LONG = 2048, 50, 450
Loss = Callable[[Any, Any], jax.Array]


def chained(x: Any, data: jax.Array) -> jax.Array:
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (data - x[:-1]) ** 2)


def leaves_of(count: int, shapes: int) -> list[jax.Array]:
    """`count` leaves of `shapes` different sizes, with SIZE entries or a few more in all."""
    sizes = max(SIZE // count - shapes // 2, 1) + np.arange(count) % shapes
    return [jnp.zeros(size) for size in sizes]


class Network(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in (32, 32, 32, 24, 24, 16, 16):
            x = nn.relu(nn.LayerNorm()(nn.Dense(width)(x)))
        return nn.Dense(1)(x)[:, 0]


def regression(params: Any, inputs: jax.Array) -> jax.Array:
    return jnp.sum((Network().apply(params, inputs) - jnp.sin(3 * inputs.sum(axis=1))) ** 2)


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def solve(loss: Loss, x0: Any, data: jax.Array, steps: int) -> jaxbox.Result:
    return jaxbox.minimize(lambda x: loss(x, data), x0, -2, 2, tol=0, max_steps=steps)


def first_call(loss: Loss, x0: Any, data: jax.Array) -> float:
    """Tracing, compiling and one step, from empty caches."""
    jax.clear_caches()
    return seconds_of(lambda: solve(loss, x0, data, 1))


def step_times(problems: list[tuple[Loss, Any]], data: jax.Array) -> list[float]:
    """A short run is subtracted from a long one, which leaves out the cost of the call."""
    calls = [
        lambda loss=loss, x0=x0, steps=steps: jaxbox.minimize(
            loss, x0, -2, 2, args=(data,), tol=0, max_steps=steps
        )
        for loss, x0 in problems
        for steps in (SHORT, LONG)
    ]
    counts = np.array([int(call().num_grads) for call in calls]).reshape(-1, 2)
    return list(np.diff(np.reshape(best_times(calls, 7), (-1, 2)))[:, 0] / np.diff(counts)[:, 0])


def compare(name: str, loss: Loss, tree: Any, data: jax.Array) -> list[Any]:
    vector, unravel = ravel_pytree(tree)
    by_hand = lambda x, data: loss(unravel(x), data)
    one_array = by_hand if loss is regression else loss
    firsts = [
        [first_call(f, x, data) for f, x in ((one_array, vector), (loss, tree))] for _ in "ab"
    ]
    as_array, as_tree = np.min(firsts, axis=0)
    others = [data + shift for shift in (0.1, 0.2, 0.3)]
    later = min(seconds_of(lambda other=other: solve(loss, tree, other, 1)) for other in others)
    step, hand_step = step_times([(loss, tree), (by_hand, vector)], data)
    compiling = [as_tree, as_array, as_tree / as_array]
    return [
        name,
        *compiling,
        1e6 * step,
        1e6 * hand_step,
        step / hand_step,
        f"{later / as_tree:.1%}",
    ]


def update_seconds(optimiser: optax.GradientTransformation, params: Any) -> float:
    state = jax.eval_shape(optimiser.init, params)
    jax.clear_caches()
    return compile_timed(optimiser.update, params, state, params).seconds


def compare_updates(name: str, params: Any) -> list[Any]:
    optimisers = (jaxbox.quasi_newton(-2, 2), optax.adagrad(0.1))
    ours, theirs = np.min([[update_seconds(o, params) for o in optimisers] for _ in "ab"], axis=0)
    return [name, ours, theirs, ours / theirs]


def main() -> None:
    inputs = jax.random.normal(jax.random.key(0), (256, 4))
    network = Network().init(jax.random.key(1), inputs)
    rows = [
        compare(f"{count} of {shapes}", chained, leaves_of(count, shapes), jnp.ones(()))
        for count, shapes in ((1, 1), (16, 8), (64, 8), (256, 8), (64, 64), (256, 256))
    ]
    rows.append(compare("Flax, 30 of 11", regression, network, inputs))
    header = ["compile s", "as one array", "ratio", "µs a step", "ravelled by hand", "ratio"]
    print_table(["leaves, of shapes", *header, "a later call, fresh lambda"], rows)

    large = lambda count: [jnp.zeros(2**16 + i) for i in range(count)]
    print_table(
        ["update on", "quasi_newton s", "optax.adagrad s", "ratio"],
        [
            compare_updates("64 leaves of 64 shapes", leaves_of(64, 64)),
            compare_updates("the Flax model", network),
            *(compare_updates(f"{count} whole leaves", large(count)) for count in (2, 4, 8, 16)),
        ],
    )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)  # With one device no leaf would stay whole.
    print_setting()
    main()
