"""What the method knows of the residuals, and what it asks of their linear model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxbox._core.packing import Packed
from jaxbox._linalg.jacobians import Modes
from jaxbox._methods.gauss_newton.losses import Loss


class Residuals(NamedTuple):
    """The function, and its reading at the method's point."""

    function: Callable[[Packed], Packed]
    modes: Modes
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
    over = lambda slope, weight: jnp.where(weight > 0, slope / weight, 0)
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
