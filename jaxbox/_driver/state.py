"""The state of a solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._core.types import Tree
from jaxbox._driver.history import History
from jaxbox._driver.stepper import Stepper

RUNNING = -1


class Sample(NamedTuple):
    """An evaluated point."""

    x: Tree
    """Packed while the solve runs, and a tree in `Result.state`."""
    gradient: Packed
    objective: jax.Array
    """NaN if it was not computed."""
    criticality: jax.Array
    draw: jax.Array
    """The step at which it was evaluated, which fixes its random key."""


class Run(NamedTuple):
    """`Result.state`. Checkpoints hold it, so its layout is a public format."""

    next_x: Packed
    method: Any
    best: Sample
    ceiling: jax.Array
    """No point with a value above this is accepted; the largest float if there is no such limit."""
    num_steps: jax.Array
    """The updates that led to the last evaluated point; −1 before the first."""
    num_grads: jax.Array
    idleness: jax.Array
    met_non_finite: jax.Array
    """Whether a point was unusable since the last improvement."""
    status: jax.Array
    history: History | None

    @property
    def is_new(self) -> jax.Array:
        """Whether no point has been evaluated."""
        return self.best.draw < 0


def begin(x0: Packed, stepper: Stepper, history: History | None) -> Run:
    dtype = trees.working_dtype(x0)
    unknown = jnp.full((), jnp.nan, dtype)
    return Run(
        next_x=x0,
        method=stepper.init(x0),
        best=Sample(x0, jax.tree.map(jnp.zeros_like, x0), unknown, unknown, jnp.int32(-1)),
        ceiling=jnp.full((), jnp.finfo(dtype).max, dtype),
        num_steps=jnp.int32(-1),
        num_grads=jnp.int32(0),
        idleness=jnp.int32(0),
        met_non_finite=jnp.zeros((), bool),
        status=jnp.int32(RUNNING),
        history=history,
    )


def converted(run: Run, x: Tree, stepper: Stepper, change: Callable[[Tree], Tree]) -> Run:
    """Between the packed state and the one that users hold. `x` is the best point, converted."""
    return run._replace(best=run.best._replace(x=x), method=stepper.convert(run.method, change))


def rounding_of(value: jax.Array) -> jax.Array:
    return 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def ceiling_above(value: jax.Array) -> jax.Array:
    largest = jnp.finfo(value.dtype).max
    return jnp.where(jnp.isfinite(value), jnp.minimum(value + rounding_of(value), largest), largest)
