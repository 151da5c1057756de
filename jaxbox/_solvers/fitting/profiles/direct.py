"""The ends of intervals where the loss is nearly quadratic, for a few gradients each.

At an end the loss has risen by the goal, and has a slope only in its own parameter. Venzon and
Moolgavkar (Applied Statistics 37, 1988) solve those equations by Newton's method. Here BFGS does,
from the covariance. An end at which the quadratic model is in any doubt stays pending.
"""

import functools
from typing import Any, NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._linalg.factors import product
from jaxbox._solvers.fitting.profiles.ends import TOLERANCE, End, EndKind, as_trees, sides_of
from jaxbox._solvers.fitting.profiles.surface import Optimum, Surface, Terms, Trails, lane_by_lane
from jaxbox._solvers.information import Root, errors_of

_MOST_GRADIENTS, _INSIDE = 12, 0.9
_MOST_DISTORTION = 2.5
"""The factor by which a rise or a distance may differ from the quadratic model's."""
_MOST_DECREMENT = 1e-4
"""The share of the goal that the other parameters may have left to gain."""


class _Approach(NamedTuple):
    """In coordinates z, with x = best + W z, in which the model's rise over the goal is z · z."""

    z: jax.Array
    step: jax.Array
    gradient: jax.Array
    inverse_hessian: jax.Array
    gradients: jax.Array
    is_found: jax.Array
    is_sound: jax.Array


def _updated(inverse: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    image, curvature = product(inverse, change), xp.sum(step * change)
    half = ((1 + xp.sum(change * image) / curvature) / 2 * step - image) / curvature
    return xp.where(curvature > 0, inverse + xp.outer(half, step) + xp.outer(step, half), xp.nan)


def _end(surface: Surface, root: Root, goal: jax.Array, is_due: Any, side: tuple[Any, Any]) -> End:
    index, sign = side
    matrix = root.matrix * xp.sqrt(2 * goal)
    axis = trees.finite_part(sign * root.axes[index] / xp.linalg.norm(root.axes[index]))
    is_near = lambda ratio: (ratio < _MOST_DISTORTION) & (ratio * _MOST_DISTORTION > 1)
    is_held = ~root.free & (surface.lower < surface.upper)

    def turn(old: _Approach) -> _Approach:
        wanted = surface.best + product(matrix, old.z)
        x = surface.clipped(wanted)
        value, slopes = surface.value_and_gradient(x)
        share = surface.rise(x, value) / goal
        gradient = product(xp.where(root.free, slopes, 0), matrix) / (2 * goal)
        inverse = _updated(old.inverse_hessian, old.step, gradient - old.gradient)
        newton, along = product(inverse, gradient), product(inverse, axis)
        gain, variance = xp.sum(gradient * newton), xp.sum(axis * along)
        step = xp.sqrt((1 - share + gain) / variance) * along - newton

        decrement = gain - xp.sum(axis * newton) ** 2 / variance
        is_found = (xp.abs(share - 1) < 2 * TOLERANCE) & (xp.abs(decrement) < _MOST_DECREMENT)
        stays_held = xp.all(~is_held | (slopes * root.gradient > 0))
        is_sound = xp.all(x == wanted) & is_near(share) & is_near(xp.sum(axis * (old.z + step)))
        return _Approach(
            old.z + step,
            step,
            gradient,
            inverse,
            old.gradients + 1,
            is_found,
            is_sound & stays_held,
        )

    identity, is_sound = xp.eye(len(axis), dtype=axis.dtype), is_due & root.free[index]
    first = _Approach(axis, axis, 0 * axis, identity, xp.int32(0), xp.bool(False), is_sound)
    goes_on = lambda now: now.is_sound & ~now.is_found & (now.gradients < _MOST_GRADIENTS)
    last = control.while_loop(goes_on, turn, first)
    is_found = last.is_found & last.is_sound
    at = lambda share: xp.where(
        is_found, surface.clipped(surface.best + share * product(matrix, last.z)), surface.best
    )
    kind = control.first_that_holds(EndKind.PENDING.value, (is_found, EndKind.CROSSING))
    x = at(1)
    return End(kind, x[index], x, surface.multipliers, Trails(x, at(_INSIDE)))


def _ends(terms: Terms, functions: Functions, optimum: Optimum, goal: Any, is_exact: Any) -> End:
    surface = Surface(terms, functions, optimum)
    root, (indices, signs) = surface.root(holds_bounds=True), sides_of(surface.best)
    errors = errors_of(root, xp.sqrt(2 * goal))[0]
    is_due = xp.all(errors < xp.inf) & ~is_exact & surface.is_plain
    ends = control.each(functools.partial(_end, surface, root, goal, is_due), (indices, signs))

    limits, best = xp.append(surface.lower, surface.upper), surface.best[indices]
    linear = xp.clip(best + signs * errors[indices], surface.lower[indices], surface.upper[indices])
    kind = control.first_that_holds(
        ends.kind,
        (xp.isnan(goal), EndKind.LOST),
        ((best == limits) | (goal == xp.inf), EndKind.LIMIT),
        (is_exact, EndKind.LINEAR),
    )
    return ends._replace(kind=kind, value=xp.where(is_exact, linear, ends.value))


def direct_ends(
    terms: Terms, functions: Functions, optimum: Optimum, goal: Any, is_exact: Any
) -> tuple[tuple[Tree, Tree], End]:
    """The interval, which holds only if no end is pending, and the ends."""
    ends = lane_by_lane(functools.partial(_ends, terms), functions, optimum, goal, is_exact)
    return as_trees(Surface(terms, functions, optimum), ends, goal), ends
