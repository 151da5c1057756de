"""Curvature by differences of gradients inside the box, where JAX cannot give it."""

from typing import Any

import jax
import numpy as np

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.vectors import Vector, each
from jaxbox._finish.terrain import Spot, Terrain, size_of_value

_WIDENINGS = 30.0 ** np.array([0, 1, -1, 2, -2, 3, 4, -4, 5, 7, -6, 9])
"""The widths that are tried, as multiples of the first."""
_AGREEMENT, _LOOSER_EACH_TIME, _LEAST_AGREEMENT = 1e-4, 3.0, 0.1
_SHARE_OF_LENGTH = 1 / 30


def _least_widths(x: Vector, terrain: Terrain) -> Vector:
    """A gradient by differences has smoothed the function over its own steps."""
    spacing = terrain.oracle.spacing
    return 4 * (terrain.eps * abs(x) + (Vector.of(spacing) if spacing else 0))


def first_widths(x: Vector, lengths: Vector, terrain: Terrain) -> Vector:
    widths = terrain.eps ** (1 / 3) * each.maximum(abs(x), _SHARE_OF_LENGTH * lengths)
    return each.maximum(widths, _least_widths(x, terrain))


def _both(terrain: Terrain, near: Vector, far: Vector) -> tuple[Vector, Vector]:
    """The gradients at two points, from one copy of the objective."""
    turn = lambda index, last: (last[1], terrain.at(trees.select(index == 0, near, far)).gradient)
    return control.repeat(2, turn, (near, far))


def column(spot: Spot, terrain: Terrain, index: jax.Array, first: jax.Array) -> tuple[Any, ...]:
    """A column of the Hessian, the width at which two differences agreed, and the gradients taken.

    Both lie on one side, where a function that is symmetric cannot make them agree.
    """
    x, gradient, eps = spot.x.flat, spot.gradient.flat, terrain.eps
    own = lambda vector: trees.row(vector, index)
    above, below = own((terrain.upper - spot.x).flat), own((spot.x - terrain.lower).flat)
    axis, goal = xp.arange(len(x)) == index, max(3 * eps ** (1 / 3), _AGREEMENT)
    narrowest = own(_least_widths(spot.x, terrain).flat)
    # In a chart the rounding of a gradient by differences would pass for curvature.
    spacing = terrain.oracle.chart and terrain.oracle.spacing
    noise = (4 * eps * size_of_value(spot) / Vector.of(spacing)).finite().flat if spacing else 0

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, best, best_width, least = carry
        width = first * trees.row(xp.asarray(_WIDENINGS, x.dtype), count)
        width = xp.minimum(xp.maximum(width, narrowest), xp.maximum(above, below) / 2)
        step = spot.x.from_flat(xp.where(axis, xp.where(above >= 2 * width, width, -width), 0))
        ends = terrain.moved(spot.x, step), terrain.moved(spot.x, 2 * step)
        seen = lambda change: trees.masked(~(xp.abs(change) < noise), change)
        slope = lambda end, found: seen(found.flat - gradient) / own(end.flat - x)
        near, far = map(slope, ends, _both(terrain, *ends))
        error = xp.abs(own(far) / own(near) - 1) + eps * xp.abs(own(gradient) / own(near)) / width
        # A variable with no curvature of its own may still be coupled to others.
        error = xp.where((own(near) == 0) & (own(far) == 0), 1, error)
        found = trees.select(
            error < least, (2 * near - far, width, error), (best, best_width, least)
        )
        return count + 1, *found

    def goes_on(carry: tuple[Any, ...]) -> jax.Array:
        allowed = xp.minimum(goal * _LOOSER_EACH_TIME ** carry[0].astype(x.dtype), _LEAST_AGREEMENT)
        return (carry[0] < len(_WIDENINGS)) & (carry[3] > allowed)

    start = xp.int32(0), xp.zeros_like(x), first, xp.full_like(first, 2)
    count, best, width, _ = control.while_loop(goes_on, attempt, start)
    return trees.finite_part(best), width, 2 * count


def product(spot: Spot, terrain: Terrain, direction: Vector, widths: Vector) -> Vector:
    """H times the direction, from two gradients: on both sides, or near a bound on one."""
    above, below = terrain.upper - spot.x, spot.x - terrain.lower
    widths = each.minimum(widths, each.maximum(above, below) / 2)
    size = 1 / (abs(direction) / widths).only(direction != 0).max()
    step = (size * direction).finite()
    inward = each.where(above > below, abs(step), -abs(step))
    shift = inward.only(each.minimum(above, below) < abs(step))
    ahead, behind = _both(terrain, *(terrain.moved(spot.x, shift + s) for s in (step, -step)))
    return ((ahead - behind) / (2 * size)).finite()
