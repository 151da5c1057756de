"""A likelihood on a bound, taken as its limit from inside.

An estimate often lies where a rate is 0 or a probability 1. There 0 · log 0, or the derivative of
`xlogy`, is NaN in floating point, although the limit exists.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import Box
from jaxbox._core.types import Tree


def _just_inside(x: jax.Array, low: Any, high: Any, start: Any) -> jax.Array:
    """It has no `stop_gradient`, past which the finish would not trust a second derivative."""
    low, high, start = (jnp.asarray(a, x.dtype) for a in (low, high, start))
    point = jnp.where(x == low, low, jnp.where(x == high, high, 0))
    eps, tiny = float(jnp.finfo(x.dtype).eps), float(jnp.finfo(x.dtype).tiny)
    # Nothing beside the start, yet its square does not underflow.
    least = jnp.minimum(jnp.where(start == 0, 1, abs(start)) * eps**2, tiny ** (1 / 3))
    shift = jnp.minimum(jnp.maximum(abs(point) * eps, least), (high - low) / 2)
    return x + jnp.where(x == low, shift, jnp.where(x == high, -shift, 0))


class FromInside:
    """`function`, with each parameter that lies on a bound moved inwards by a rounding."""

    def __init__(self, function: Callable[..., Any], box: Box, start: Tree) -> None:
        self.function, self._box, self._start = function, box, start

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.function

    def __call__(self, x: Tree, *args: Any) -> Any:
        return self.function(jax.tree.map(_just_inside, x, *self._box, self._start), *args)
