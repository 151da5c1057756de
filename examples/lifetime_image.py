"""Each pixel of a microscope's image holds a decay. Fit them all at once, with their errors."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxbox

TIMES = jnp.linspace(0, 10, 48)
START = {"brightness": 50.0, "lifetime": 1.0, "background": 1.0}
LOWER = {"brightness": 0, "lifetime": 0.1, "background": 0}


def signal(p: dict) -> jax.Array:
    return p["brightness"] * jnp.exp(-TIMES / p["lifetime"]) + p["background"]


def residuals(p: dict, measured: jax.Array) -> jax.Array:
    return signal(p) - measured


def fit_pixel(measured: jax.Array) -> tuple[dict, dict, jax.Array]:
    fit = jaxbox.least_squares(residuals, START, LOWER, args=(measured,))
    _, stderr = jaxbox.covariance(residuals, fit.x, LOWER, args=(measured,), residuals=True)
    return fit.x, stderr, fit.success


def main(size: int = 100, picture: str = "lifetime_image.png") -> tuple[bool, float]:
    x, y = jnp.meshgrid(*[jnp.linspace(-1, 1, size)] * 2)
    truth = {
        "brightness": 30 + 170 * jnp.exp(-2 * (x**2 + y**2)),
        "lifetime": jnp.where((x - 0.3) ** 2 + y**2 < 0.15, 3.0, 1.5 + y / 2),
        "background": 4 + x,
    }
    each_pixel = lambda function: jax.jit(jax.vmap(jax.vmap(function)))
    noise = 2 * jax.random.normal(jax.random.key(0), (size, size, len(TIMES)))

    fitted, errors, success = each_pixel(fit_pixel)(each_pixel(signal)(truth) + noise)

    covered = jnp.mean(jnp.abs(fitted["lifetime"] - truth["lifetime"]) < errors["lifetime"])
    print(f"{success.sum()} of {size**2} fits succeeded.")
    print(f"{covered:.0%} of the lifetimes are within one standard error of the truth.")

    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for name, column in zip(START, figure.subplots(2, 3).T, strict=True):
        titles = (name, f"error of the {name}")
        for axes, maps, title in zip(column, (fitted, errors), titles, strict=True):
            figure.colorbar(axes.imshow(maps[name], origin="lower"))
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture)
    print(f"Saved {picture}")
    return bool(success.all()), float(covered)


if __name__ == "__main__":
    main()
