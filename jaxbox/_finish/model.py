"""The local model: which variables are free, and what the Hessian says on those.

It has two forms, `whole.py` and `products.py`. Both work in units of each variable's curvature.
Under constraints the variables are a chart's coordinates, so that `free` spans their null space.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax

from jaxbox._base.types import Numeric
from jaxbox._base.vectors import Vector
from jaxbox._finish.terrain import Spot, Terrain, slope_rounding


def is_held(gradient: Any, gaps: Any, roots: Any, noise: Numeric) -> Any:
    """The rule for an active bound: the variable's own Newton step would reach it (Bertsekas).

    `gaps` are the distances downhill. A gradient within its `noise` holds nothing, since a bound
    that it does not press on may hide a saddle or a redundancy.
    """
    reaches = ~(abs(gradient) < roots * (roots * gaps + noise))
    return reaches & (gradient != 0) & ((gaps == 0) | (roots > 0))


def free_at(spot: Spot, terrain: Terrain, roots: Vector, doubt: jax.Array) -> Vector:
    gaps = terrain.gaps(spot.x, -spot.gradient)
    noise = slope_rounding(spot, roots, terrain.eps) + doubt
    noise = noise + 2 * terrain.users_eps * roots * abs(spot.x)  # The bound itself was rounded.
    return (terrain.lower < terrain.upper) & ~is_held(spot.gradient, gaps, roots, noise)


class NewtonStep(NamedTuple):
    step: Vector
    """It divides by |curvature|, and so leads downhill. It does not move along a flat direction."""
    image: Vector
    """H times the step."""
    residual: jax.Array
    """The scaled norm of the gradient that an iterative solve has left unexplained."""


class Weakness(NamedTuple):
    """The directions whose curvature is not clearly positive."""

    curvature: jax.Array
    """The least of all."""
    flatness: jax.Array
    direction: Vector
    """A downhill blend of them with a scaled length of 1, or zero."""
    variables: Vector
    """Those that take part."""
    drift: Vector
    """The least step that the slope along them would ask for."""
    is_known: jax.Array
    """False if an iterative solve has not converged."""


class LocalModel(Protocol):
    """A pytree. A method that may evaluate the objective returns the model with its new `cost`."""

    @property
    def roots(self) -> Vector:
        """About √Hᵢᵢ. It is 0 for a variable without curvature."""

    @property
    def has_exact_roots(self) -> bool: ...

    @property
    def cost(self) -> jax.Array:
        """The gradients and Hessian products taken so far."""

    @property
    def least_curvature(self) -> jax.Array:
        """In magnitude, as far as it is known."""

    @staticmethod
    def blank(x: Vector, terrain: Terrain, budget: jax.Array) -> Any: ...

    def measured(self, spot: Spot, terrain: Terrain, lengths: Vector, pressed: Vector) -> Self:
        """It may leave out the variables that are plainly `pressed` on their bounds."""

    def covers(self, wanted: Vector) -> jax.Array:
        """Whether it has left out none of these variables."""

    def newton(self, spot: Spot, terrain: Terrain, free: Vector) -> tuple[Self, NewtonStep]: ...

    def weakness(self, spot: Spot, terrain: Terrain, free: Vector) -> tuple[Self, Weakness]:
        """For the model that `newton` returned for the same `free`."""

    def unfixed(self, spot: Spot, terrain: Terrain) -> Vector:
        """The variables along a set of roots, which rounding may give a curvature."""

    def back_to_valley(self, trial: Spot, step: Vector) -> Vector | None:
        """The Newton step from a `trial`, in the directions that are far steeper than `step`."""

    def holds_at(self, old: Spot, new: Spot, terrain: Terrain, lengths: Vector) -> jax.Array:
        """Whether it may still be used at the `new` spot."""
