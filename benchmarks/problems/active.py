"""Eight kinds of problem in 5 to 40 variables, each with bounds active at its solutions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import Problem

SIZES, STARTS = (5, 10, 20, 40), 4

Kind = tuple[Callable[[jax.Array], jax.Array], Any, Any]
"""The function and its bounds."""


def rosenbrock(size: int, rng: Any) -> Kind:
    return lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), -2, 0.8


def quadratic(size: int, rng: Any) -> Kind:
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    root, centre = np.geomspace(1, 30, size)[:, None] * basis, 1.5 * rng.standard_normal(size)
    return lambda x: jnp.sum((root @ (x - centre)) ** 2) / 2, -1, 1


def deconvolution(size: int, rng: Any) -> Kind:
    blur = np.exp(-(((np.linspace(0, size, 3 * size)[:, None] - np.arange(size)) / 1.5) ** 2))
    data = blur @ np.maximum(rng.standard_normal(size), 0) + 0.1 * rng.standard_normal(3 * size)
    return lambda x: jnp.sum((blur @ x - data) ** 2), 0, 5


def logistic(size: int, rng: Any) -> Kind:
    features = rng.standard_normal((10 * size, size)) + rng.standard_normal((10 * size, 1))
    signs = np.sign(features @ rng.standard_normal(size) + rng.logistic(size=10 * size))
    return lambda x: jnp.sum(jnp.logaddexp(0, -signs * (features @ x))), -0.3, 2


def poisson(size: int, rng: Any) -> Kind:
    mixing = rng.exponential(size=(5 * size, size))
    counts = rng.poisson(mixing @ (2 * np.maximum(rng.standard_normal(size), 0)) + 1)
    return lambda x: jnp.sum(mixing @ x - counts * jnp.log(mixing @ x + 1)), 0, 3


def dixon_price(size: int, rng: Any) -> Kind:
    weights = np.arange(2, size + 1)
    return lambda x: (x[0] - 1) ** 2 + jnp.sum(weights * (2 * x[1:] ** 2 - x[:-1]) ** 2), 0.6, 3


def quartic(size: int, rng: Any) -> Kind:
    coupling, pull = rng.standard_normal((size, size)), 3 * rng.standard_normal(size)
    return lambda x: jnp.sum(x**4 - pull * x) + x @ coupling @ x, -1, 1


def springs(size: int, rng: Any) -> Kind:
    floor = np.sin(np.linspace(0, 9, size)) - 0.5
    fun = lambda x: jnp.sum(jnp.sqrt(1 + (size / 4 * jnp.diff(jnp.pad(x, 1))) ** 2)) + jnp.sum(x)
    return fun, floor, 2


KINDS = (rosenbrock, quadratic, deconvolution, logistic, poisson, dixon_price, quartic, springs)


def problems() -> Iterator[Problem]:
    """Those of one kind and size share a function, and differ in their random start."""
    rng = np.random.default_rng(0)
    for kind in KINDS:
        for size in SIZES:
            fun, *box = kind(size, rng)
            lower, upper = (np.full(size, side, float) for side in box)
            for _ in range(STARTS):
                yield Problem(kind.__name__, fun, rng.uniform(lower, upper), lower, upper)
