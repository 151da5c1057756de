"""Chooses the smoothing of a non-negative deblurring by differentiating through the solve."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxbox


def main(size: int = 80, picture: str = "tune_smoothing.png") -> tuple[float, float]:
    grid = jnp.linspace(0, 1, size)
    signal = jnp.maximum(jnp.sin(9 * grid), 0) * (1 + grid)
    blur = jax.nn.softmax(-(((grid[:, None] - grid) / 0.05) ** 2))
    training, validation = blur @ signal + 0.15 * jax.random.normal(jax.random.key(0), (2, size))

    def restore(log_smoothing: jax.Array) -> jax.Array:
        def objective(x: jax.Array) -> jax.Array:
            roughness = jnp.sum(jnp.diff(x) ** 2)
            return jnp.sum((blur @ x - training) ** 2) + jnp.exp(log_smoothing) * roughness

        return jaxbox.minimize(objective, jnp.zeros(size), 0, None).x

    def validation_error(log_smoothing: jax.Array) -> jax.Array:
        return jnp.mean((blur @ restore(log_smoothing) - validation) ** 2)

    first = 4.0
    tuned = jaxbox.minimize(validation_error, first, -5, 5, max_steps=30)

    trials = jnp.linspace(-5, 5, 41)
    errors = jax.vmap(validation_error)(trials)
    print(f"Smoothing {jnp.exp(tuned.x):.3g} after {tuned.num_grads} solves.")
    print(f"Validation error {tuned.value:.5f}; the best of a grid of 41 is {errors.min():.5f}.")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    curve, fit = figure.subplots(1, 2)
    curve.semilogx(jnp.exp(trials), errors)
    curve.scatter(jnp.exp(tuned.x), tuned.value, color="red", label="tuned")
    curve.set(xlabel="smoothing", ylabel="validation error")
    curve.legend()
    fit.scatter(grid, training, s=6, color="grey", label="blurred data")
    fit.plot(grid, signal, "k--", label="signal")
    fit.plot(grid, restore(tuned.x), color="red", label="restored")
    fit.legend()
    figure.savefig(picture)
    print(f"Saved {picture}")
    return float(tuned.value), float(errors.min())


if __name__ == "__main__":
    main()
