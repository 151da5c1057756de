"""A network with non-negative weights can only rise with its input, however noisy the data."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure

import jaxbox


def predict(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    return jnp.tanh(x[:, None] * params["w1"] + params["b1"]) @ params["w2"] + params["b2"]


def truth(x: jax.Array) -> jax.Array:
    return x / 2 + jnp.sin(3 * x) / 6


def main(steps: int = 5000, picture: str = "monotone_network.png") -> tuple[jax.Array, float]:
    keys = jax.random.split(jax.random.key(0), 4)
    x = jax.random.uniform(keys[0], (1000,), minval=-3, maxval=3)
    y = truth(x) + 0.3 * jax.random.normal(keys[1], x.shape)
    params = {
        "w1": jnp.full(32, 2.0),
        "b1": jax.random.uniform(keys[2], (32,), minval=-6, maxval=6),
        "w2": jnp.zeros(32),
        "b2": jnp.zeros(()),
    }

    # Leaves that the bounds leave out, here the biases, are free.
    optimiser = jaxbox.astr1b({"w1": 0, "w2": 0}, learning_rate="auto")

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        params, state = carry
        rows = jax.random.randint(key, (32,), 0, len(x))
        grads = jax.grad(lambda p: jnp.mean((predict(p, x[rows]) - y[rows]) ** 2))(params)
        updates, state = optimiser.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    carry = (params, optimiser.init(params))
    (params, _), _ = jax.lax.scan(step, carry, jax.random.split(keys[3], steps))

    grid = jnp.linspace(-3, 3, 300)
    errors = predict(params, grid) - truth(grid)
    error = jnp.sqrt(jnp.mean(errors**2))
    least = float(min(params["w1"].min(), params["w2"].min()))
    print(f"RMS error {error:.3f} under noise of 0.3; the least weight is {least:g}.")

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.scatter(x, y, s=4, color="lightgrey", label="data")
    axes.plot(grid, truth(grid), "k--", label="truth")
    axes.plot(grid, predict(params, grid), label="network")
    axes.set(title="Non-negative weights give a monotone fit", xlabel="x", ylabel="y")
    axes.legend()
    figure.savefig(picture)
    print(f"Saved {picture}")
    return errors, least


if __name__ == "__main__":
    main()
