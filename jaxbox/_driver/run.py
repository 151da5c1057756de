"""The state of a solve. Checkpoints hold it, so its layout is a public format."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Tree
from jaxbox._driver.reporting.history import Record
from jaxbox._driver.stepper import Stepper

RUNNING = -1


class Setting(NamedTuple):
    """What stays the same from step to step."""

    box: Box
    layout: Layout
    scale: Packed | None = None
    """The user's `x_scale`, with 0 for the variables that it leaves out."""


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
    """What is known of the objective's values. NaN means unknown."""

    level: jax.Array
    """The lowest value at an accepted point."""
    noise: jax.Array
    """By how much values have contradicted the gradients over short steps."""


class Finding(NamedTuple):
    """What the last test made of the best point."""

    is_stationary: jax.Array
    is_at_kink: jax.Array
    """Whether short moves change the gradient by about its own size."""
    flat: Packed
    """`Result.undetermined`."""
    is_partial: Any = None
    """Whether the test saw only a part of the Hessian. None only in a pickle of format 3."""


class Monitor(NamedTuple):
    """Whether the run is still getting anywhere."""

    step_sizes: Packed
    """Each variable's longest step, until a test finds a length that suits the point better."""
    last_criticality: jax.Array
    """The scaled criticality at the last progress."""
    last_value: jax.Array
    quiet_steps: jax.Array
    """The steps since the last progress."""
    waited_steps: jax.Array
    """The steps since the last test."""
    motion: jax.Array
    """The longest relative step since the last progress or test."""
    tests: jax.Array
    retries: jax.Array
    """The tests since the last progress that found the method stuck."""
    creeping_steps: jax.Array
    """The steps for which the run has only wandered, or crept along a flat direction."""
    prediction: jax.Array
    """The largest decrease that a long Newton step predicted, since values last resolved one.

    In least squares, the largest predicted norm of the residuals by which a nudge was sized.
    """
    finding: Finding
    longest_steps: Any = None
    """Each variable's longest step. This and the next are None only in a pickle of format 3."""
    void_tests: Any = None
    """The tests that had no verdict, since their lengths did not suit the point."""


class Run(NamedTuple):
    """The state of a solve, which users hold as `Result.state`."""

    next_x: Packed
    method: Any
    best: Sample
    ceiling: jax.Array
    """The start's value, plus rounding. The largest float if points above it may be accepted."""
    num_steps: jax.Array
    """The steps that led to the last evaluated point; −1 before the first."""
    num_grads: jax.Array
    idleness: jax.Array
    """A weighted count of the recent steps that moved nothing."""
    met_non_finite: jax.Array
    """Whether a point was unusable since the last progress."""
    status: jax.Array
    history: Record | None
    noisy: jax.Array
    """Whether two gradients at one point differ."""
    values: Values
    monitor: Monitor
    test: Any
    """The state that the ending keeps for its probes, or None."""

    @property
    def is_new(self) -> jax.Array:
        """Whether no point has been evaluated."""
        return self.best.draw < 0

    def with_monitor(self, **changes: Any) -> "Run":
        return self._replace(monitor=self.monitor._replace(**changes))


def new_monitor(x: Packed, value: jax.Array) -> Monitor:
    no, zero, count = jnp.zeros((), bool), jnp.zeros_like(value), jnp.int32(0)
    zeros, largest = jax.tree.map(jnp.zeros_like, x), zero + jnp.finfo(value.dtype).max
    finding = Finding(no, no, jax.tree.map(lambda block: jnp.zeros_like(block, bool), x), no)
    counts = count, count, zero, count, count, count
    return Monitor(zeros, largest, value, *counts, zero, finding, zeros, count)


def new_run(x0: Packed, method: Any, test: Any, history: Record | None, noisy: Any) -> Run:
    dtype = trees.working_dtype(x0)
    unknown = jnp.full((), jnp.nan, dtype)
    return Run(
        next_x=x0,
        method=method,
        best=Sample(x0, jax.tree.map(jnp.zeros_like, x0), unknown, unknown, jnp.int32(-1)),
        ceiling=jnp.full((), jnp.finfo(dtype).max, dtype),
        num_steps=jnp.int32(-1),
        num_grads=jnp.int32(0),
        idleness=jnp.int32(0),
        met_non_finite=jnp.zeros((), bool),
        status=jnp.int32(RUNNING),
        history=history,
        noisy=jnp.asarray(noisy, bool),
        values=Values(unknown, jnp.zeros_like(unknown)),
        monitor=new_monitor(x0, unknown),
        test=test,
    )


def _with_values(run: Run, change: Callable[[jax.Array], jax.Array]) -> Run:
    return run._replace(
        best=run.best._replace(objective=change(run.best.objective)),
        values=run.values._replace(level=change(run.values.level)),
        monitor=run.monitor._replace(last_value=change(run.monitor.last_value)),
    )


def exported(run: Run, x: Tree, stepper: Stepper, change: Callable[[Tree], Tree]) -> Run:
    """The run as users hold it, with the tree `x` as its best point.

    A value that was never computed becomes the largest float, since `debug_nans` refuses NaN.
    """
    run = _with_values(run, lambda v: jnp.where(jnp.isnan(v), jnp.finfo(v.dtype).max, v))
    return run._replace(best=run.best._replace(x=x), method=stepper.convert(run.method, change))


def imported(run: Run, stepper: Stepper, layout: Layout) -> Run:
    run = _with_values(run, lambda v: jnp.where(v == jnp.finfo(v.dtype).max, jnp.nan, v))
    best = run.best._replace(x=layout.pack(run.best.x))
    return run._replace(best=best, method=stepper.convert(run.method, layout.pack))
