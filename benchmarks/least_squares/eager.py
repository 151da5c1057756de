"""A repeated eager fit of a peak to 200 points, which pays for tracing the residuals each time."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxbox
from benchmarks.common import best_times, print_table


def main() -> None:
    times = np.linspace(-5, 5, 200)
    noise = np.random.default_rng(0).standard_normal(200)
    data, x0 = 3 * np.exp(-((times - 0.5) ** 2)) + 0.2 + 0.05 * noise, np.ones(4)

    def residuals(p: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-(((times - p[1]) / p[2]) ** 2)) + p[3] - data

    jitted, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    whole = jax.jit(lambda x0: jaxbox.least_squares(residuals, x0, 0).x)
    calls = {
        "SciPy": lambda: scipy.optimize.least_squares(jitted, x0, jacobian, (0, np.inf)).x,
        "jaxbox": lambda: jaxbox.least_squares(residuals, x0, 0).x,
        "jitted residuals": lambda: jaxbox.least_squares(jitted, x0, 0).x,
        "jitted solve": lambda: whole(x0),
    }
    for call in calls.values():
        np.testing.assert_allclose(call(), calls["SciPy"](), rtol=1e-4)
    seconds = np.array(best_times(list(calls.values()), rounds=100))
    print_table(["", *calls], [["ms", *1e3 * seconds], ["over SciPy", *seconds / seconds[0]]])
