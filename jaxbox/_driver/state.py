"""The state of a solve. Checkpoints hold it, so its layout is a public format."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Tree
from jaxbox._driver.history import Record
from jaxbox._driver.stepper import Stepper

RUNNING = -1


class Setting(NamedTuple):
    """What stays the same from step to step."""

    box: Box
    layout: Layout
    tol: jax.Array
    """A criticality that suffices for success."""
    automatic: bool
    """Whether the user gave no `tol`, so that a stationary point is a success."""
    scale: Packed | None = None
    may_hide_noise: bool = False
    """Whether the objective runs code that JAX cannot see, and so may be noisy without a key."""
    gradient_error: Packed | None = None
    """The error that each slope is known to have, if it comes from finite differences."""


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


class Values(NamedTuple):
    """What is known of the objective's values. NaN means nothing."""

    level: jax.Array
    """The lowest at an accepted point."""
    noise: jax.Array
    """By how much they have contradicted the gradients over short steps."""


class Gains(NamedTuple):
    """Whether the run is still getting anywhere."""

    peak: Packed
    """The largest magnitude of each variable so far."""
    record: jax.Array
    """The criticality, in the variables' own sizes, at the last gain."""
    record_value: jax.Array
    quiet_steps: jax.Array
    """Steps since the last gain or check."""
    short_steps: jax.Array
    """Consecutive steps at the limit of the precision."""
    still_steps: jax.Array
    """Consecutive steps of exactly zero."""
    motion: jax.Array
    """The longest relative step since the last gain or check."""
    failures: jax.Array
    """Failed checks since the last gain."""
    rest: jax.Array
    """Steps to go before short steps may call for another check."""
    escapes: jax.Array
    """Maxima and plateaus left so far."""
    restarted: jax.Array
    """Whether the method has been made to start afresh since the last gain."""


class Check(NamedTuple):
    """A test of whether the best point is stationary, which takes one gradient a step."""

    stage: jax.Array
    """The probe to make next; 0 outside a check."""
    resolution: Packed
    """How much each slope changes within the rounding of the point."""
    scratch: Packed
    """What one probe leaves for the next."""
    passed: jax.Array


class Run(NamedTuple):
    """`Result.state`."""

    next_x: Packed
    method: Any
    best: Sample
    ceiling: jax.Array
    """The start's value, plus rounding. The largest float if points above it may be accepted."""
    num_steps: jax.Array
    """The steps that led to the last evaluated point; −1 before the first."""
    num_grads: jax.Array
    idleness: jax.Array
    met_non_finite: jax.Array
    """Whether a point was unusable since the last gain."""
    status: jax.Array
    history: Record | None
    noisy: jax.Array
    """Whether two gradients at one point differ."""
    insists: jax.Array
    """Whether `next_x` is the driver's choice, which the method must take."""
    values: Values
    gains: Gains
    check: Check

    @property
    def is_new(self) -> jax.Array:
        """Whether no point has been evaluated."""
        return self.best.draw < 0


def watching(x: Packed, value: jax.Array, noisy: Any = False) -> dict[str, Any]:
    """The fields that watch a run, as they are when it sets out from `x`."""
    no, zero, count = jnp.zeros((), bool), jnp.zeros_like(value), jnp.int32(0)
    zeros, largest = jax.tree.map(jnp.zeros_like, x), zero + jnp.finfo(value.dtype).max
    peak = jax.tree.map(jnp.abs, x)
    return {
        "noisy": jnp.asarray(noisy, bool),
        "insists": no,
        "values": Values(value, zero),
        "gains": Gains(peak, largest, value, count, count, count, zero, count, count, count, no),
        "check": Check(count, zeros, zeros, no),
    }


def begin(x0: Packed, stepper: Stepper, history: Record | None, noisy: Any = False) -> Run:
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
        **watching(x0, unknown, noisy),
    )


def _with_values(run: Run, change: Callable[[jax.Array], jax.Array]) -> Run:
    return run._replace(
        best=run.best._replace(objective=change(run.best.objective)),
        values=run.values._replace(level=change(run.values.level)),
        gains=run.gains._replace(record_value=change(run.gains.record_value)),
    )


def exported(run: Run, x: Tree, stepper: Stepper, change: Callable[[Tree], Tree]) -> Run:
    """As users hold it, with `x` as the best point.

    A value that was never computed becomes the largest float, since `debug_nans` refuses NaN.
    """
    run = _with_values(run, lambda v: jnp.where(jnp.isnan(v), jnp.finfo(v.dtype).max, v))
    return run._replace(best=run.best._replace(x=x), method=stepper.convert(run.method, change))


def imported(run: Run, stepper: Stepper, layout: Layout) -> Run:
    run = _with_values(run, lambda v: jnp.where(v == jnp.finfo(v.dtype).max, jnp.nan, v))
    best = run.best._replace(x=layout.pack(run.best.x))
    return run._replace(best=best, method=stepper.convert(run.method, layout.pack))
