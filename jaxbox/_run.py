"""The state of a solve, and how one evaluation advances it. Nothing here calls the objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox import _box, _history, _tree
from jaxbox._bounds import Box
from jaxbox._history import History
from jaxbox._method import find_verdict
from jaxbox._result import Status
from jaxbox._tree import Tree

RUNNING = -1

# A step lost to rounding weighs as much as ten that are not, and thirty end the run.
_IDLE_WEIGHT, _IDLE_LIMIT = 10, 300
_RUNAWAY = 1e15


class Sample(NamedTuple):
    """An evaluated point."""

    x: Tree
    gradient: Tree
    objective: jax.Array
    """NaN if it was not computed."""
    criticality: jax.Array
    draw: jax.Array
    """The step at which it was evaluated, which fixes its random key."""


class Run(NamedTuple):
    """`Result.state`. Checkpoints hold it, so its layout is a public format."""

    next_x: Tree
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


def begin(x0: Tree, method_state: Any, history: History | None) -> Run:
    dtype = _tree.working_dtype(x0)
    unknown = jnp.full((), jnp.nan, dtype)
    return Run(
        next_x=x0,
        method=method_state,
        best=Sample(x0, jax.tree.map(jnp.zeros_like, x0), unknown, unknown, jnp.int32(-1)),
        ceiling=jnp.full((), jnp.finfo(dtype).max, dtype),
        num_steps=jnp.int32(-1),
        num_grads=jnp.int32(0),
        idleness=jnp.int32(0),
        met_non_finite=jnp.zeros((), bool),
        status=jnp.int32(RUNNING),
        history=history,
    )


def rounding_of(value: jax.Array) -> jax.Array:
    return 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def ceiling_above(value: jax.Array) -> jax.Array:
    largest = jnp.finfo(value.dtype).max
    return jnp.where(jnp.isfinite(value), jnp.minimum(value + rounding_of(value), largest), largest)


def _is_better(new: Sample, best: Sample, descends: bool, noisy: bool) -> jax.Array:
    if noisy:
        return jnp.bool(True)  # A ranking by noisy readings would pick the luckiest point.
    by_gradient = (new.criticality <= best.criticality) | (descends & jnp.isnan(new.objective))
    gap = new.objective - best.objective
    return jnp.where(jnp.abs(gap) > rounding_of(best.objective), gap < 0, by_gradient)


def _survey(
    gradient: Tree, updates: Tree, x: Tree, box: Box, tol: jax.Array
) -> tuple[jax.Array, ...]:
    """In one pass: ‖χ‖₂, and whether the step is lost to rounding, whether `x` is heading for
    overflow, and whether the gradient exceeds `tol` on the variables that are not on a bound.
    """
    moving = _box.exceeds_rounding(updates, x)
    gradient, x, box = _tree.widen((gradient, x, box))
    far = float(jnp.finfo(tol.dtype).max) ** 0.5
    motion = jax.tree.map(
        lambda m, leaf, low, high: jnp.where(
            (jnp.abs(leaf) > far) & jnp.isinf(jnp.where(leaf > 0, high, low)),
            jnp.inf,
            m.astype(leaf.dtype),
        ),
        moving,
        x,
        *box,
    )
    chi = _box.chi(gradient, x, box)
    pull = jax.tree.map(lambda c, g: jnp.where(c > 0, jnp.square(g / tol), 0), chi, gradient)
    *squares, motion, pull = _tree.totals(
        [*_tree.scaled_squares(chi), motion, pull], dtype=tol.dtype
    )
    return _tree.root_of(*squares), motion == 0, motion == jnp.inf, pull > 1


def advance(
    run: Run,
    gradient: Tree,
    value: jax.Array,
    update: Callable[[Tree, Any, Tree], tuple[Tree, Any]],
    box: Box,
    tol: jax.Array,
    *,
    has_value: bool | jax.Array,
    noisy: bool,
) -> Run:
    """Takes in the gradient, and perhaps the value, at `run.next_x`."""
    x, first, step = run.next_x, run.best.draw < 0, run.num_steps + 1
    value_defined = jnp.isfinite(value) | jnp.logical_not(has_value)
    value_allowed = value_defined & ~(value > run.ceiling)
    # A method that tries points retreats from NaN, so it needs no other way to be refused.
    shown = jax.tree.map(lambda g: jnp.where(value_allowed, g, jnp.nan), gradient)
    updates, method = update(gradient if has_value is False else shown, run.method, x)
    updates = _tree.finite_part(updates)

    criticality, idle, escaped, near_bound = _survey(gradient, updates, x, box, tol)
    sample = Sample(x, gradient, value, criticality, step)
    defined = value_defined & (criticality < jnp.inf)
    allowed = defined & value_allowed
    verdict = find_verdict(method)
    accepted = allowed if verdict is None else allowed & verdict.accepted

    converged = accepted & (criticality <= tol)
    had_converged = run.best.criticality <= tol
    better = accepted & ~had_converged & _is_better(sample, run.best, verdict is not None, noisy)
    best = _tree.select(first | converged | better, sample, run.best)
    # χ can be small merely because a bound is near. A method that can land then gets one more try.
    finished = had_converged | (converged & (first | ~near_bound | (verdict is None)))

    next_x = _box.land(x, updates, box)
    improved = accepted & (criticality < run.best.criticality / 2)
    idle |= verdict is not None and verdict.lost
    idleness = jnp.where(idle, run.idleness + _IDLE_WEIGHT, jnp.maximum(run.idleness - 1, 0))
    idleness = jnp.where(improved, 0, idleness)
    met_non_finite = ~defined | (run.met_non_finite & ~improved)

    status = jnp.where(met_non_finite, Status.NON_FINITE.value, Status.STALLED.value)
    ends = (idleness >= _IDLE_LIMIT) | (~defined & (first | (verdict is None)))
    status = jnp.where(escaped & ~first, Status.UNBOUNDED.value, jnp.where(ends, status, RUNNING))
    status = jnp.where(finished, Status.SUCCESS.value, status)
    num_grads = run.num_grads + 1
    history = run.history and _history.record(
        run.history, History(step, num_grads, best.criticality)
    )
    return Run(
        next_x,
        method,
        best,
        run.ceiling,
        step,
        num_grads,
        idleness,
        met_non_finite,
        status.astype(jnp.int32),
        history,
    )


def final_status(run: Run, x0: Tree, value: jax.Array, tol: jax.Array) -> jax.Array:
    status = jnp.where(run.status == RUNNING, Status.MAX_STEPS.value, run.status)
    sizes = [jax.tree.map(jnp.abs, x) for x in (run.best.x, x0)]
    size, first_size = _tree.totals([], sizes, dtype=value.dtype)
    runaway = (size / _RUNAWAY > jnp.maximum(first_size, 1)) | (value < -(_RUNAWAY**2))
    status = jnp.where(runaway & (run.best.draw > 0), Status.UNBOUNDED.value, status)
    # A start at which the value is undefined may have any gradient.
    converged = (run.best.criticality <= tol) & (run.status != Status.NON_FINITE.value)
    return jnp.where(converged, Status.SUCCESS.value, status)
