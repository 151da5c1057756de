"""How long the next step of `quasi_newton` may be, in units of the scales."""

from typing import Any

import jax

from jaxbox._core.arrays import xp
from jaxbox._methods.quasi_newton.secant import Secant

FIRST = 0.01
"""Short, so that the first step stays in the well of the start. The next may be far longer."""
_LEAST_GROWTH, _CONCAVE_GROWTH, MOST_GROWTH = 2.0, 10.0, 100.0
_MOST_CUT = 0.1


def growth(secant: Secant) -> jax.Array:
    """The multiple of the step over which the gradient would change by its own size."""
    linearity = xp.where(secant.bending > 0, xp.abs(secant.slope) / secant.bending, xp.inf)
    least = xp.where(secant.curvature > 0, _LEAST_GROWTH, _CONCAVE_GROWTH)
    return xp.clip(linearity, least, MOST_GROWTH)


def grown(radius: jax.Array, wanted: jax.Array, has_values: Any) -> jax.Array:
    """Short steps across a valley must not forfeit the long ones along it, if values guard them."""
    return xp.maximum(wanted, xp.where(has_values, radius, radius / _LEAST_GROWTH))


def cut(secant: Secant) -> jax.Array:
    """To the lowest point of a parabola with the step's slope and rise (Dennis and Schnabel)."""
    fraction = secant.slope / (2 * (secant.slope - secant.rise))
    interpolates = (secant.criticality < xp.inf) & (fraction > _MOST_CUT)
    return xp.where(interpolates, xp.minimum(fraction, 1 / _LEAST_GROWTH), _MOST_CUT)
