"""The ends of intervals, as the two ways of finding them pass them on."""

import enum
from typing import Any, NamedTuple

import jax

from jaxbox._core import control
from jaxbox._core.arrays import lax, xp
from jaxbox._core.tracing import change_of, with_change_of
from jaxbox._core.types import Tree
from jaxbox._solvers.fitting.profiles.surface import Surface, Trails

TOLERANCE = 1e-3
"""On the root of the rise. The last step, which is not evaluated, gains two more digits."""


class EndKind(enum.IntEnum):
    PENDING = 0
    CROSSING = 1
    """The profile has risen by the wanted amount."""
    LIMIT = 2
    """It never does, so the end is the parameter's bound, or infinite."""
    LINEAR = 3
    """The data have no noise, so the end is that of the linear model."""
    LOST = 4
    LOWER_MINIMUM = 5
    TENTATIVE = 6
    """A crossing, unless another branch is lower there."""
    WALL = 7
    """The constraints cannot be met beyond it."""


class End(NamedTuple):
    kind: jax.Array
    value: jax.Array
    x: jax.Array
    """The refit there, or the lower point."""
    multipliers: jax.Array
    trail: Trails


def sides_of(best: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each end, the lower ones first: its parameter's index, and its direction."""
    indices = xp.tile(xp.arange(len(best), dtype=xp.int32), 2)
    return indices, xp.repeat(xp.array([-1, 1], best.dtype), len(best))


def as_trees(surface: Surface, ends: End, goal: Any) -> tuple[Tree, Tree]:
    """The lower and upper ends. They get derivatives from the condition that the rise is `goal`."""
    is_crossing = ends.kind == EndKind.CROSSING.value

    def moved(inputs: tuple[jax.Array, ...]) -> jax.Array:
        index, is_crossing, x, multipliers = inputs
        x = xp.where(is_crossing, x, lax.stop_gradient(surface.best))
        slope = lax.stop_gradient(surface.slope(x, multipliers, index))
        shortfall = change_of(goal) - surface.change_of_rise(x, multipliers)
        return xp.where(is_crossing, shortfall / xp.where(is_crossing, slope, 1), 0)

    indices = sides_of(surface.best)[0]
    places = indices, is_crossing, ends.x, ends.multipliers
    unknown = lambda: (
        xp.where(ends.kind == EndKind.WALL.value, xp.nan, xp.zeros_like(ends.value)) * surface.least
    )
    values = with_change_of(ends.value, lambda: control.each(moved, places) + unknown())
    values = xp.where(
        ends.kind == EndKind.LIMIT.value, xp.append(surface.lower, surface.upper), values
    )
    is_void = (ends.kind == EndKind.LOST.value) | xp.any(ends.kind == EndKind.LOWER_MINIMUM.value)
    lower, upper = xp.split(xp.where(is_void, xp.nan, values), 2)
    return surface.unravel(lower), surface.unravel(upper)
