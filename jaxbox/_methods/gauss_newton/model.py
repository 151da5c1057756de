"""What the method knows of the residuals, and what it asks of their linear model."""

from typing import Any, NamedTuple, Protocol

import jax

from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed
from jaxbox._linalg.jacobians import Function
from jaxbox._methods.gauss_newton.losses import Loss


class ResidualFunction(Protocol):
    """The residuals r and their derivatives."""

    def residuals(self, x: Packed) -> Packed: ...

    def linearised(self, x: Packed) -> tuple[Packed, Packed]:
        """r, and J's columns."""

    def products(self, x: Packed) -> tuple[Packed, Function, Function]:
        """r, v ↦ Jv and u ↦ Jᵀu."""

    def bend(self, x: Packed, direction: Packed, size: jax.Array, caution: jax.Array) -> jax.Array:
        """Jᵀ times r's weighted second derivative along the direction, over `size`; or zeros."""


class Residuals(NamedTuple):
    """The function, and its reading at the method's point."""

    function: ResidualFunction
    loss: Loss
    value: jax.Array
    values: Packed | None
    columns: Packed | None
    """The Jacobian's; None, like `values`, if it is too large to form at every point."""
    forming_cost: float | None = None
    """If the method may then form it by itself: the cost of such a step, in products with it."""


def weighted(loss: Loss, values: Packed, caution: jax.Array) -> tuple[Packed, Packed]:
    """Weights for J's rows, and the residuals that give the loss's gradient with them."""
    weights = loss.weights(values, caution)
    over = lambda slope, weight: xp.where(weight > 0, slope / weight, 0)
    return weights, jax.tree.map(over, loss.slopes(values), weights)


class Undamped(NamedTuple):
    """What the Jacobian alone says, whatever the radius."""

    is_stationary: jax.Array
    products: Any = None
    """If the Jacobian is not formed: the products with it that a factor would have saved."""


class Solution(NamedTuple):
    step: Packed
    undamped: Undamped
    inverse: Any
    """What `LinearModel.acceleration` needs of the system that was solved."""


class LinearModel(Protocol):
    """½ ‖r + Js‖², in units in which ‖r‖ and J's columns are about 1."""

    def blank(self, step: Packed) -> Solution:
        """One of the types that `minimiser` returns."""

    def minimiser(self, active: Packed, start: Packed, radius: jax.Array) -> Solution:
        """Variables that are `active` stay as they are in `start`."""

    def decrease(self, step: Packed) -> jax.Array: ...

    def acceleration(self, solution: Solution) -> Packed:
        """The second derivative of the path that keeps the residuals on the model's line."""
