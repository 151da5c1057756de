"""The seven of the paper's problems that are not quadratic."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np


def _exponential_chain(x: jax.Array, rates: np.ndarray) -> jax.Array:
    links = len(rates)
    slopes = 10.0 * np.arange(1, x.size + 1)
    return jnp.sum(jnp.exp(0.1 * rates * x[:links] * x[1 : links + 1])) - jnp.sum(slopes * x)


def explin(x: jax.Array) -> jax.Array:
    return _exponential_chain(x, np.ones(100))


def explin2(x: jax.Array) -> jax.Array:
    return _exponential_chain(x, np.arange(1, 101) / 100)


def expquad(x: jax.Array) -> jax.Array:
    tail, last = x[10:-1], x[-1]
    quadratic = jnp.sum(4 * tail**2 + 2 * last**2 + tail * last)
    return _exponential_chain(x, np.arange(1, 11) / 10) + quadratic


def genroseb(x: jax.Array) -> jax.Array:
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)


def hadamals(x: jax.Array) -> jax.Array:
    order = math.isqrt(x.size)
    columns = x.reshape(order, order)
    orthogonality = jnp.triu(columns @ columns.T - order * np.eye(order))
    return jnp.sum(orthogonality**2) + jnp.sum((columns[:, 1:] ** 2 - 1) ** 2)


def linverse(x: jax.Array) -> jax.Array:
    """Five bands of L T Lᵀ − I, for a bidiagonal L with diagonal a and subdiagonal b."""
    a, b = x[0::2], jnp.pad(x[1::2], (1, 0))
    row = np.arange(1, a.size + 1)

    def target(up: int, left: int) -> np.ndarray:
        """T[i − up, i − left] for each row i, zero off the matrix."""
        return np.where(row > left, np.sin(row - up) * np.cos(row - left), 0.0)

    def earlier(v: jax.Array, lag: int) -> jax.Array:
        return jnp.pad(v[:-lag], (lag, 0))

    diagonal = a * a * target(0, 0) + 2 * a * b * target(0, 1) + b * b * target(1, 1) - 1
    first = earlier(a, 1) * (a * target(0, 1) + b * target(1, 1))
    first += earlier(b, 1) * (a * target(0, 2) + b * target(1, 2))
    second = earlier(a, 2) * (a * target(0, 2) + b * target(1, 2))
    return jnp.sum(diagonal**2 + 2 * first**2 + 2 * second**2)


def qingb(x: jax.Array) -> jax.Array:
    return jnp.sum((x**2 - np.arange(1, x.size + 1)) ** 2)


OBJECTIVES: dict[str, Callable[[jax.Array], jax.Array]] = {
    fun.__name__.upper(): fun
    for fun in (explin, explin2, expquad, genroseb, hadamals, linverse, qingb)
}
