"""The ASTR1B steps that safeguard `quasi_newton`, with a learning rate that tunes itself.

The rate rises while the slope along a step keeps its sign and falls while it flips (after Plakhov
and Cruz). Under steady noise that gives the decay which Adagrad alone lacks.
"""

from typing import Any, NamedTuple

import jax
import optax

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.arrays import lax, xp
from jaxbox._core.packing import Packed
from jaxbox._methods.astr1b import measure_of
from jaxbox._methods.protocol import Point
from jaxbox._methods.quasi_newton.secant import Secant
from jaxbox._parts.weights import adagrad_weights

_SLOWEST_ADAPTATION = 0.03
# The theory allows any rate between two fixed positive limits.
_WIDEST_LOG_FACTOR = 14.0


class Fallback(NamedTuple):
    squares: Packed
    unit: jax.Array
    """Gradients are divided by this, which makes ς independent of their scale."""
    first_rate: jax.Array
    log_factor: jax.Array
    age: jax.Array


def init(params: Packed) -> Fallback:
    scalar = lambda value: xp.full((), value, trees.working_dtype(params))
    return Fallback(adagrad_weights().init(params), scalar(1), scalar(0), scalar(0), scalar(0))


def adapted(old: Fallback, secant: Secant, accepted: jax.Array) -> Fallback:
    """By the last step's slope at its end over that at its start."""
    ratio = trees.masked(secant.slope < 0, xp.clip(1 + secant.curvature / secant.slope, -1, 1))
    age = old.age + 1
    change = xp.maximum(lax.rsqrt(age), _SLOWEST_ADAPTATION) * xp.where(accepted, ratio, -1)
    log_factor = xp.clip(old.log_factor + change, -_WIDEST_LOG_FACTOR, _WIDEST_LOG_FACTOR)
    return old._replace(log_factor=log_factor, age=age)


def step(old: Fallback, local: Point, use_chi: Any) -> tuple[Packed, Fallback]:
    local = local._replace(grads=optax.tree.scale(1 / old.unit, local.grads))
    measure = measure_of(local, use_chi)
    weights, squares = adagrad_weights().update(measure, old.squares, old.age)
    rate = -old.first_rate * xp.exp(old.log_factor)
    downhill = jax.tree.map(
        lambda g, m, w: rate * xp.sign(g) * m / w, local.grads, measure, weights
    )
    return geometry.clip(downhill, local.box), old._replace(squares=squares)
