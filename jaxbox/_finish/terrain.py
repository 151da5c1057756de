"""What the finish knows of the problem, and the sizes against which it measures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.vectors import Vector, each

ROUNDINGS = 16
"""In machine epsilons: the error that a computed number is taken to have."""


class Spot(NamedTuple):
    x: Vector
    value: jax.Array
    """NaN if there are no values."""
    gradient: Vector

    def slope(self, step: Vector) -> jax.Array:
        """gᵀ step. The gradient may be infinite where the step is zero."""
        return (step * self.gradient).only(step != 0).sum()


class Oracle(NamedTuple):
    """The objective's derivatives, as functions of packed vectors."""

    gradient: Callable[..., Any]
    """x -> (value, gradient)."""
    curvature: Callable[..., Any] | None
    """x -> the Hessian, or for many variables (x, v) -> Hv. None if JAX cannot give it."""
    jacobian: Callable[..., Any] | None
    """For least squares in few variables: x -> J, with a row for each variable."""
    spacing: Packed | None = None
    """The steps of a gradient that is a difference of values."""


class Terrain(NamedTuple):
    oracle: Oracle
    layout: Layout
    lower: Vector
    upper: Vector
    is_wide: bool
    """Whether the oracle computes in float64, whatever the variables' own dtypes."""
    has_values: bool

    @classmethod
    def of(
        cls, oracle: Oracle, layout: Layout, box: Box, is_wide: bool, has_values: bool
    ) -> "Terrain":
        sides = trees.cast(box, np.dtype(float) if is_wide else layout.dtype)
        return cls(
            oracle, layout, Vector.of(sides.lower), Vector.of(sides.upper), is_wide, has_values
        )

    def vector(self, packed: Packed) -> Vector:
        return Vector.of(trees.cast(packed, self.lower.blocks[0].dtype))

    @property
    def users_eps(self) -> float:
        """Ends are labelled by this, whatever precision the finish runs in."""
        return self.layout.coarsest_eps

    @property
    def users_tiny(self) -> float:
        return float(xp.finfo(self.layout.dtype).tiny)

    @property
    def eps(self) -> float:
        return float(xp.finfo(float if self.is_wide else self.layout.dtype).eps)

    def placed(self, x: Vector) -> Vector:
        """The nearest point in the box at which the oracle can be asked."""
        largest = float(xp.finfo(self.layout.dtype).max)
        x = (
            each.clip(x, -largest, largest)
            if self.is_wide
            else Vector.of(self.layout.rounded(x.tree))
        )
        return each.clip(x, self.lower, self.upper)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """Exactly on a bound that the step misses only by rounding."""
        step = step.finite()
        reach = step * (1 + 4 * self.eps)
        end = each.where(reach >= self.upper - x, self.upper, x + step)
        return self.placed(each.where(reach <= self.lower - x, self.lower, end))

    def at(self, x: Vector) -> Spot:
        value, gradient = self.oracle.gradient(x.tree)
        return Spot(x, value, Vector.of(gradient))

    def gaps(self, x: Vector, direction: Vector) -> Vector:
        """How far each variable can go in the `direction`."""
        return each.where(direction > 0, self.upper - x, x - self.lower)

    def room(self, x: Vector, step: Vector) -> jax.Array:
        """The multiple of the step that reaches the first bound."""
        return 1 / (abs(step) / self.gaps(x, step)).only(step != 0).max()

    def is_defined(self, spot: Spot) -> jax.Array:
        """A gradient may be infinite where it presses on a bound."""
        is_usable = each.isfinite(spot.gradient) | (self.gaps(spot.x, -spot.gradient) == 0)
        return is_usable.all() & (xp.isfinite(spot.value) | (not self.has_values))

    def error_by_differences(self, spot: Spot, step: Vector) -> Any:
        """What a slope along the step may be off by, if it is a difference of values."""
        if self.oracle.spacing is None:
            return 0
        spans = (abs(step) / Vector.of(self.oracle.spacing)).finite().sum()
        return ROUNDINGS * self.eps * size_of_value(spot) * spans

    def is_within_rounding(self, step: Vector, x: Vector) -> Vector:
        """Whether the user's dtype cannot tell the step."""
        return abs(step) <= Vector.of(self.layout.eps) / 2 * abs(x)


def size_of_value(spot: Spot) -> jax.Array:
    return xp.where(xp.isfinite(spot.value), xp.abs(spot.value), 0)


def value_rounding(spot: Spot, roots: Vector, eps: float) -> jax.Array:
    """What the value may be off by: its own rounding, and that of the variables."""
    moves = 2 * eps * abs(spot.x).only(roots > 0)
    by_moves = (abs(spot.gradient) * moves).finite().sum() + (roots * moves).norm() ** 2
    return ROUNDINGS * eps * size_of_value(spot) + by_moves


def slope_rounding(spot: Spot, roots: Vector, eps: float) -> jax.Array:
    """What each entry of the gradient may be off by, over the root of its curvature.

    A sum over data has a small gradient because large terms cancel. As in Jᵀr, they are about
    √(|f| Hᵢᵢ) in all.
    """
    return 4 * eps * (xp.sqrt(size_of_value(spot)) + (roots * spot.x).norm())


def rise(old: Spot, new: Spot) -> tuple[jax.Array, jax.Array]:
    """The change in the value by the trapezoid rule; and by the values, if there are any."""
    step = new.x - old.x
    by_slopes = (step * (old.gradient + new.gradient)).only(step != 0).sum() / 2
    return by_slopes, xp.where(xp.isnan(old.value), by_slopes, new.value - old.value)
