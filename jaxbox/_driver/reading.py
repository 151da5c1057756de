"""What one evaluation of the objective gives the driver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._core.packing import Packed


class Reading(NamedTuple):
    x: Packed
    gradient: Packed
    value: jax.Array
    has_value: bool | jax.Array
    residuals: Any = None
    """Those of a least-squares fit."""

    @property
    def value_defined(self) -> jax.Array:
        return jnp.isfinite(self.value) | jnp.logical_not(self.has_value)

    @property
    def shown_gradient(self) -> Packed:
        """NaN where the value is undefined, since a method that tries points retreats from it."""
        if self.has_value is False:
            return self.gradient
        return jax.tree.map(lambda g: jnp.where(self.value_defined, g, jnp.nan), self.gradient)
