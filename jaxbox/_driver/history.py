"""A record of a whole run in fixed memory: when it fills up, every other entry is dropped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class History(NamedTuple):
    """Evenly spaced entries from the start, then the latest. Unused ones are −1 and NaN.

    Attributes:
        num_steps: the updates made so far.
        num_grads: the gradient evaluations made so far.
        criticality: that of the point which the solve would have returned then.
    """

    num_steps: jax.Array
    num_grads: jax.Array
    criticality: jax.Array


def empty(capacity: int, dtype: np.dtype) -> History:
    counts = lambda: jnp.full(capacity, -1, jnp.int32)
    return History(counts(), counts(), jnp.full(capacity, jnp.nan, dtype))


def record(history: History, entry: History) -> History:
    capacity = len(history.num_steps)

    def spacing(step: jax.Array) -> jax.Array:
        """The least power of two at which `step` still fits."""
        needed = jnp.maximum(-(-step // (capacity - 1)), 1)
        return 1 << (32 - jax.lax.clz(needed - 1))

    step = entry.num_steps
    slots = jnp.arange(capacity, dtype=jnp.int32)
    thinned = spacing(step) > spacing(step - 1)
    slot = -(-step // spacing(step))

    def on_column(column: jax.Array, new: jax.Array, unused: jax.Array) -> jax.Array:
        column = jnp.where(thinned, jnp.concatenate([column[::2], column[1::2]]), column)
        return jnp.where(slots < slot, column, jnp.where(slots == slot, new, unused))

    return jax.tree.map(on_column, history, entry, empty(capacity, entry.criticality.dtype))
