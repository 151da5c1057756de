"""How often a solve ends above its start on Σ x²/20 + 3 sin²(5x), n = 8, from 1,000 starts."""

import jax
import jax.numpy as jnp

import jaxbox
from benchmarks.common import print_table


def bumpy(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 / 20 + 3 * jnp.sin(5 * x) ** 2)


def main() -> None:
    starts = jax.random.uniform(jax.random.key(0), (1000, 8), minval=-10, maxval=10)
    rows = []
    for name, fun, grad_fn in (("fun", bumpy, None), ("fun=None", None, jax.grad(bumpy))):
        results = jaxbox.multistart(fun, starts, -10, 10, grad_fn=grad_fn).all
        above = jax.vmap(bumpy)(results.x) > jax.vmap(bumpy)(starts)
        rows.append([name, int(results.success.sum()), int(above.sum())])
    print_table(["given", "converged", "above the start"], rows)
