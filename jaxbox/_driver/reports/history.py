"""A record of a whole run in fixed memory: when it fills up, every other entry is dropped."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxbox._core.arrays import lax, xp
from jaxbox._driver.reports.records import Plain, registered


@registered
@dataclasses.dataclass(frozen=True, eq=False)
class History(Plain):
    """Evenly spaced entries from the start, then the latest. Unused ones are −1 and NaN.

    Attributes:
        num_steps: the updates made so far.
        num_grads: the gradient evaluations made so far.
        criticality: that of the point which the solve would have returned then.
        value: that point's; NaN without `fun`.
    """

    num_steps: jax.Array
    num_grads: jax.Array
    criticality: jax.Array
    value: jax.Array


class Record(NamedTuple):
    """The history as a state holds it, in a form that any checkpoint keeps whole."""

    num_steps: jax.Array
    num_grads: jax.Array
    criticality: jax.Array
    objective: jax.Array

    def as_history(self) -> History:
        return History(*self)


def empty(capacity: int, dtype: np.dtype) -> Record:
    counts = lambda: xp.full(capacity, -1, xp.int32)
    numbers = lambda: xp.full(capacity, xp.nan, dtype)
    return Record(counts(), counts(), numbers(), numbers())


def record(history: Record, entry: Record) -> Record:
    capacity = len(history.num_steps)

    def spacing(step: jax.Array) -> jax.Array:
        """The least power of two at which `step` still fits."""
        needed = xp.maximum(-(-step // (capacity - 1)), 1)
        return 1 << (32 - lax.clz(needed - 1))

    step = entry.num_steps
    slots = xp.arange(capacity, dtype=xp.int32)
    thinned = spacing(step) > spacing(step - 1)
    slot = -(-step // spacing(step))

    def on_column(column: jax.Array, new: jax.Array, unused: jax.Array) -> jax.Array:
        column = xp.where(thinned, xp.concatenate([column[::2], column[1::2]]), column)
        return xp.where(slots < slot, column, xp.where(slots == slot, new, unused))

    return jax.tree.map(on_column, history, entry, empty(capacity, entry.criticality.dtype))
