"""How often 95% intervals hold the truth, in 1,000 decays whose background is near its bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxbox
from benchmarks.common import print_table

TIMES, TRUTH = np.linspace(0, 4, 25), np.array([1, 1.2, 0.06])


def decay(t: Any, size: Any, rate: Any, background: Any) -> jax.Array:
    return size * jnp.exp(-rate * t) + background


def main() -> None:
    data = decay(TIMES, *TRUTH) + 0.1 * np.random.default_rng(0).standard_normal((1000, 25))
    fits = jax.vmap(lambda y: jaxbox.curve_fit(decay, TIMES, y, [1, 1, 0.1], lower=0))(data)
    half = scipy.stats.t.ppf(0.975, fits.dof)[:, None] * fits.stderr
    kinds = {"intervals()": fits.intervals(), "± t · stderr": (fits.x - half, fits.x + half)}
    covered = lambda low, high: (f"{p:.1%}" for p in np.mean((low <= TRUTH) & (high >= TRUTH), 0))
    print(f"{fits.success.sum()} succeed, and {np.sum(fits.x[:, 2] == 0)} end on the bound.")
    print_table(["", "size", "rate", "background"], [[k, *covered(*v)] for k, v in kinds.items()])
