"""The ASTR1B steps that safeguard `quasi_newton`, with a learning rate that tunes itself.

The rate rises while the slope along a step keeps its sign and falls while it flips. Under
steady noise that gives the decay which Adagrad alone lacks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._methods.astr1b import measure_of, signed_radius
from jaxbox._methods.protocol import Point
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
    scalar = lambda value: jnp.full((), value, trees.working_dtype(params))
    return Fallback(adagrad_weights().init(params), scalar(1), scalar(0), scalar(0), scalar(0))


def restart_if(condition: jax.Array, old: Fallback, unit: jax.Array, rate: jax.Array) -> Fallback:
    return trees.select(condition, init(old.squares)._replace(unit=unit, first_rate=rate), old)


def adapt(old: Fallback, slope_ratio: jax.Array) -> Fallback:
    """`slope_ratio` is the last step's slope at its end over that at its start."""
    age = old.age + 1
    change = jnp.maximum(jax.lax.rsqrt(age), _SLOWEST_ADAPTATION) * jnp.clip(slope_ratio, -1, 1)
    log_factor = jnp.clip(old.log_factor + change, -_WIDEST_LOG_FACTOR, _WIDEST_LOG_FACTOR)
    return old._replace(log_factor=log_factor, age=age)


def step(old: Fallback, point: Point, use_chi: jax.Array) -> tuple[Packed, Fallback]:
    point = point._replace(grads=optax.tree.scale(1 / old.unit, point.grads))
    weights, squares = adagrad_weights().update(measure_of(point, use_chi), old.squares, old.age)
    rate = old.first_rate * jnp.exp(old.log_factor)
    return signed_radius(point, use_chi, weights, rate), old._replace(squares=squares)
