"""NIST's 27 Statistical Reference Datasets for nonlinear regression, each with two starts.

The data are in the public domain (https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml).
`nist.json` holds the numbers of NIST's files, as found in the source distribution of `lmfit`.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import Problem


def _decays(x: Any, *pairs: Any) -> jax.Array:
    terms = (size * jnp.exp(-rate * x) for size, rate in zip(pairs[::2], pairs[1::2], strict=True))
    return functools.reduce(jnp.add, terms)


def _rational(x: Any, *b: Any) -> jax.Array:
    """The numerator has one coefficient more than the denominator, whose first is 1."""
    half = len(b) // 2 + 1
    polynomial = lambda coefficients: sum(c * x**power for power, c in enumerate(coefficients))
    return polynomial(b[:half]) / polynomial((1, *b[half:]))


def _peaks(x: Any, size: Any, rate: Any, *b: Any) -> jax.Array:
    peaks = (h * jnp.exp(-((x - at) ** 2) / w**2) for h, at, w in (b[:3], b[3:]))
    return sum(peaks, _decays(x, size, rate))


def _cycles(x: Any, mean: Any, *b: Any) -> jax.Array:
    waves = ((2 * np.pi * x / period, c, s) for period, c, s in ((12, *b[:2]), b[2:5], b[5:]))
    return sum((c * jnp.cos(angle) + s * jnp.sin(angle) for angle, c, s in waves), mean)


def _rise(x: Any, limit: Any, rate: Any) -> jax.Array:
    return limit * (1 - jnp.exp(-rate * x))


def _damped(x: Any, a: Any, b: Any, c: Any) -> jax.Array:
    return jnp.exp(-a * x) / (b + c * x)


# Each model takes the predictors and then the parameters. A parameter is bounded by zero, on the
# side of its certified value, unless it is listed as free: an offset or a mere coefficient.
_MODELS: dict[str, tuple[Callable[..., jax.Array], tuple[int, ...]]] = {
    "Bennett5": (lambda x, a, b, c: a * (b + x) ** (-1 / c), ()),
    "BoxBOD": (_rise, ()),
    "Chwirut1": (_damped, ()),
    "Chwirut2": (_damped, ()),
    "DanWood": (lambda x, a, b: a * x**b, ()),
    "ENSO": (_cycles, (0, 1, 2, 4, 5, 7, 8)),
    "Eckerle4": (lambda x, a, w, at: a / w * jnp.exp(-(((x - at) / w) ** 2) / 2), ()),
    **{f"Gauss{i}": (_peaks, ()) for i in (1, 2, 3)},
    "Hahn1": (_rational, tuple(range(7))),
    "Kirby2": (_rational, tuple(range(5))),
    **{f"Lanczos{i}": (_decays, ()) for i in (1, 2, 3)},
    "MGH09": (lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d), ()),
    "MGH10": (lambda x, a, b, c: a * jnp.exp(b / (x + c)), ()),
    "MGH17": (lambda x, a, b, c, d, e: a + _decays(x, b, d, c, e), (0,)),
    "Misra1a": (_rise, ()),
    "Misra1b": (lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2), ()),
    "Misra1c": (lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5), ()),
    "Misra1d": (lambda x, a, b: a * b * x / (1 + b * x), ()),
    "Nelson": (lambda time, heat, a, b, c: a - b * time * jnp.exp(-c * heat), (0,)),
    "Rat42": (lambda x, a, b, c: a / (1 + jnp.exp(b - c * x)), (1,)),
    "Rat43": (lambda x, a, b, c, d: a / (1 + jnp.exp(b - c * x)) ** (1 / d), (1,)),
    "Roszman1": (lambda x, a, b, c, d: a - b * x - jnp.arctan(c / (x - d)) / np.pi, (0, 1)),
    "Thurber": (_rational, ()),
}
NAMES = tuple(_MODELS)


class Regression(NamedTuple):
    residuals: Callable[[jax.Array], jax.Array]
    runs: list[Problem]
    """The sum of squares, from the far start and from the near one."""
    certified: np.ndarray
    deviations: np.ndarray
    sum_of_squares: float
    model: Callable[..., jax.Array]
    """Of the rows of `predictors`, and then the parameters."""
    predictors: np.ndarray
    response: np.ndarray


@functools.cache
def load(name: str) -> Regression:
    data = json.loads(Path(__file__).with_suffix(".json").read_text())[name]
    (model, free), certified = _MODELS[name], np.array(data["certified"])
    response = np.log(data["response"]) if name == "Nelson" else data["response"]

    def residuals(b: jax.Array) -> jax.Array:
        *predictors, y = (np.array(c, b.dtype) for c in (*data["predictors"], response))
        return model(*predictors, *b) - y

    bounded = ~np.isin(np.arange(len(certified)), free)
    lower = np.where(bounded & (certified > 0), 0, -np.inf)
    upper = np.where(bounded & (certified < 0), 0, np.inf)
    fun = lambda b: jnp.sum(residuals(b) ** 2)
    runs = [
        Problem(f"{name} {number}", fun, np.array(start), lower, upper)
        for number, start in enumerate(data["starts"], 1)
    ]
    certificate = certified, np.array(data["deviations"]), data["sum_of_squares"]
    observations = np.array(data["predictors"], float), np.array(response, float)
    return Regression(residuals, runs, *certificate, lambda x, *b: model(*x, *b), *observations)
