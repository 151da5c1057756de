"""Thirty models that people fit every day, with simulated data in random units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, sin
from jax.scipy.special import erf


class Model(NamedTuple):
    function: Callable[..., jax.Array]
    x: np.ndarray
    typical: tuple[float, ...]
    """Parameters for this `x` and a `y` near 1."""
    units: str
    """Those of each parameter, as an expression in x and y."""


def _bell(x: Any, centre: Any, width: Any) -> jax.Array:
    return exp(-(((x - centre) / width) ** 2) / 2)


def _line(x: Any, centre: Any, width: Any) -> jax.Array:
    return 1 / (1 + ((x - centre) / width) ** 2)


def _skewed(x: Any, a: Any, c: Any, w: Any, skew: Any) -> jax.Array:
    return a * _bell(x, c, w) * (1 + erf(skew * (x - c) / w))


def _voigt(x: Any, a: Any, c: Any, w: Any, share: Any) -> jax.Array:
    return a * (share * _line(x, c, w) + (1 - share) * _bell(x, c, w))


def _two_peaks(x: Any, a: Any, c: Any, w: Any, b: Any, d: Any, v: Any, e: Any, f: Any) -> Any:
    return a * _bell(x, c, w) + b * _bell(x, d, v) + e + f * x


def _ringing(x: Any, a: Any, tau: Any, f: Any, phase: Any, c: Any) -> jax.Array:
    return a * exp(-x / tau) * sin(2 * np.pi * f * x + phase) + c


def _two_tones(x: Any, a: Any, w: Any, p: Any, b: Any, v: Any, q: Any) -> jax.Array:
    return a * sin(w * x + p) + b * sin(v * x + q)


def _resonance(x: Any, a: Any, f: Any, q: Any) -> jax.Array:
    return a / jnp.sqrt((1 - (x / f) ** 2) ** 2 + (x / f / q) ** 2)


_T, _POSITIVE = np.linspace(0, 10, 200), np.linspace(0.2, 10, 200)
_DOSES, _FAR = np.geomspace(0.01, 100, 200), np.linspace(600, 700, 200)
MODELS = {
    "Gaussian": Model(
        lambda x, a, c, w, b: a * _bell(x, c, w) + b, _T, (2, 4, 0.5, 0.5), "y x x y"
    ),
    "narrow line": Model(
        lambda x, a, c, w, b: a * _line(x, c, w) + b, _FAR, (-1, 650, 1, 3), "y x x y"
    ),
    "normal density": Model(lambda x, a, c, w: a / w * _bell(x, c, w), _T, (2, 6, 1), "y*x x x"),
    "pseudo-Voigt": Model(_voigt, _T, (2, 5, 0.7, 0.4), "y x x 1"),
    "skewed peak": Model(_skewed, _T, (1, 3, 2, 2), "y x x 1"),
    "log-normal peak": Model(
        lambda x, a, c, w: a * _bell(jnp.log(x / c), 0, w), _POSITIVE, (1, 2, 0.4), "y x 1"
    ),
    "two peaks on a slope": Model(
        _two_peaks, _T, (2, 3, 0.5, 1, 6, 0.8, 0.3, 0.05), "y x x y x x y y/x"
    ),
    "decay": Model(lambda x, a, k, b: a * exp(-k * x) + b, _T, (2, 0.7, 0.4), "y 1/x y"),
    "two lifetimes": Model(
        lambda x, a, s, b, t: a * exp(-x / s) + b * exp(-x / t), _T, (2, 0.4, 1, 4), "y x y x"
    ),
    "stretched decay": Model(lambda x, a, t, b: a * exp(-((x / t) ** b)), _T, (1, 2, 0.6), "y x 1"),
    "rise": Model(lambda x, a, t, b: b - a * jnp.expm1(-x / t), _T, (1, 2, 5), "y x y"),
    "absorption": Model(
        lambda x, a, k, m: a * (exp(-k * x) - exp(-m * x)), _T, (2, 0.3, 2), "y 1/x 1/x"
    ),
    "Arrhenius": Model(lambda x, a, e: a * exp(-e / x), _FAR, (2e4, 6500), "y x"),
    "sine": Model(lambda x, a, w, p, c: a * sin(w * x + p) + c, _T, (1, 7, 1, 0.5), "y 1/x 1 y"),
    "period": Model(
        lambda x, a, t, s: a * sin(2 * np.pi * (x - s) / t), _T, (1, 1.3, 0.3), "y x x"
    ),
    "ringing": Model(_ringing, _T, (2, 3, 0.8, 0.5, 0.2), "y x 1/x 1 y"),
    "two tones": Model(_two_tones, _T, (1, 3, 1, 0.6, 8, 2), "y 1/x 1 y 1/x 1"),
    "chirp": Model(lambda x, a, w, r: a * sin(w * x + r * x * x), _T, (1, 1, 0.1), "y 1/x 1/x**2"),
    "logistic": Model(
        lambda x, a, k, c, b: a / (1 + exp(-k * (x - c))) + b, _T, (2, 1.5, 5, 0.3), "y 1/x x y"
    ),
    "dose response": Model(
        lambda x, a, b, c, n: a + (b - a) / (1 + (c / x) ** n), _DOSES, (0.1, 1, 2, 1.5), "y y x 1"
    ),
    "Gompertz": Model(lambda x, a, b, k: a * exp(-b * exp(-k * x)), _T, (1, 8, 0.6), "y 1 1/x"),
    "edge": Model(lambda x, a, c, w, b: a * erf((x - c) / w) + b, _FAR, (1, 640, 4, 2), "y x x y"),
    "growth": Model(
        lambda x, k, n, r: k / (1 + (k / n - 1) * exp(-r * x)), _T, (1, 0.02, 0.9), "y y 1/x"
    ),
    "Michaelis-Menten": Model(lambda x, v, k: v * x / (k + x), _T, (1, 1.5), "y x"),
    "inhibition": Model(
        lambda x, v, k, i: v * x / (k + x + x * x / i), _DOSES, (2, 0.5, 8), "y x x"
    ),
    "rational": Model(
        lambda x, a, b, c, d: (a + b * x) / (1 + c * x + d * x * x),
        _T,
        (0.3, 1, -0.3, 0.1),
        "y y/x 1/x 1/x**2",
    ),
    "resonance": Model(_resonance, _POSITIVE, (0.2, 5, 8), "y x 1"),
    "power law": Model(lambda x, a, n, b: a * x**n + b, _POSITIVE, (0.1, 1.5, 0.5), "y/x**n 1 y"),
    "cut-off power law": Model(
        lambda x, a, n, c: a * x**n * exp(-x / c), _POSITIVE, (1, 2, 1.5), "y/x**n 1 x"
    ),
    "shifted power law": Model(
        lambda x, a, c, n: a * (1 + x / c) ** -n, _T, (1, 1.2, 1.5), "y x 1"
    ),
}


def simulated(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y with 2% of noise, and the true parameters, in units from 1e-6 to 1e6."""
    function, x, typical, units = MODELS[name]
    spread = 0.02 if x is _FAR else 0.15
    truth = np.array(typical) * np.exp(spread * rng.uniform(-1, 1, len(typical)))
    scales = dict(zip("xy", 10 ** rng.uniform(-6, 6, 2), strict=True)) | {"n": truth[1]}
    truth *= [eval(unit, scales) for unit in units.split()]
    y = np.asarray(function(x * scales["x"], *truth))
    return x * scales["x"], y + 0.02 * np.std(y) * rng.standard_normal(len(y)), truth
