"""The fit of a damped oscillator has many local minima, so start it many times."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxbox

TRUTH = {"amplitude": 2.0, "damping": 0.3, "frequency": 7.0, "phase": 1.0}
LOWER = {"amplitude": 0, "damping": 0, "frequency": 0.5, "phase": -jnp.pi}
UPPER = {"amplitude": 5, "damping": 2, "frequency": 20, "phase": jnp.pi}


def position(p: dict, time: jax.Array) -> jax.Array:
    return (
        p["amplitude"] * jnp.exp(-p["damping"] * time) * jnp.cos(p["frequency"] * time + p["phase"])
    )


def misfit(p: dict, time: jax.Array, measured: jax.Array) -> jax.Array:
    return jnp.mean((position(p, time) - measured) ** 2)


def main(starts: int = 256, picture: str = "oscillator_fit.png") -> jaxbox.Result:
    noise_key, start_key = jax.random.split(jax.random.key(0))
    time = jnp.linspace(0, 8, 200)
    measured = position(TRUTH, time) + 0.15 * jax.random.normal(noise_key, time.shape)

    best, every = jaxbox.multistart(
        misfit, starts, LOWER, UPPER, key=start_key, args=(time, measured), max_steps=500
    )

    print(f"{jnp.sum(every.value < 1.01 * best.value)} of {starts} starts found the best fit:")
    for name, value in best.x.items():
        print(f"  {name} = {value:.3f} (truly {TRUTH[name]})")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    fit, ends = figure.subplots(1, 2)
    fit.scatter(time, measured, s=6, color="grey")
    fit.plot(time, position(best.x, time))
    fit.set(title="The best fit", xlabel="time", ylabel="position")
    ends.scatter(every.x["frequency"], every.value, s=10)
    ends.set(title="Where each start ended", xlabel="frequency", ylabel="mean squared error")
    figure.savefig(picture)
    print(f"Saved {picture}")
    return best


if __name__ == "__main__":
    main()
