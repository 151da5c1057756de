"""How a run ends. Every status is decided here."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver.result import Status
from jaxbox._driver.state import RUNNING, Run
from jaxbox._methods.protocol import Verdict

# A step lost to rounding weighs as much as ten that are not, and thirty end the run.
_IDLE_WEIGHT, _IDLE_LIMIT = 10, 300
_RUNAWAY = 1e15


class Survey(NamedTuple):
    """What one pass over a point, its gradient and the next step finds."""

    criticality: jax.Array
    idle: jax.Array
    """Whether the step is lost to rounding."""
    escaped: jax.Array
    """Whether `x` is heading for overflow."""
    near_bound: jax.Array
    """Whether the gradient exceeds `tol` on the variables that are not on a bound."""


def survey(
    gradient: Packed, step: Packed, x: Packed, box: Box, layout: Layout, tol: jax.Array
) -> Survey:
    far = float(jnp.finfo(tol.dtype).max) ** 0.5

    def motion_of(moving: jax.Array, x: jax.Array, low: Any, high: Any) -> jax.Array:
        escaped = (jnp.abs(x) > far) & jnp.isinf(jnp.where(x > 0, high, low))
        return jnp.where(escaped, jnp.inf, moving.astype(x.dtype))

    motion = jax.tree.map(motion_of, geometry.exceeds_rounding(step, x, layout), x, *box)
    chi = geometry.chi(gradient, x, box)
    pull = jax.tree.map(lambda c, g: jnp.where(c > 0, jnp.square(g / tol), 0), chi, gradient)
    *squares, motion, pull = trees.totals(
        [*trees.scaled_squares(chi), motion, pull], dtype=tol.dtype
    )
    return Survey(trees.root_of(*squares), motion == 0, motion == jnp.inf, pull > 1)


def _first_that_holds(otherwise: Any, *cases: tuple[jax.Array, Status]) -> jax.Array:
    status = otherwise
    for holds, meaning in reversed(cases):
        status = jnp.where(holds, meaning.value, status)
    return status.astype(jnp.int32)


def judged(
    run: Run,
    found: Survey,
    verdict: Verdict | None,
    tol: jax.Array,
    *,
    accepted: jax.Array,
    defined: jax.Array,
) -> Run:
    """`run`, with its status after the point that `found` describes."""
    retreats = verdict is not None
    improved = accepted & (found.criticality < run.best.criticality / 2)
    idle = found.idle | (verdict is not None and verdict.lost)
    idleness = jnp.where(idle, run.idleness + _IDLE_WEIGHT, jnp.maximum(run.idleness - 1, 0))
    idleness = jnp.where(improved, 0, idleness)
    met_non_finite = ~defined | (run.met_non_finite & ~improved)

    # χ can be small merely because a bound is near. A method that can land then gets one more try.
    may_land = found.near_bound & retreats & ~run.is_new
    converged = (run.best.criticality <= tol) | (accepted & (found.criticality <= tol) & ~may_land)
    stuck = (idleness >= _IDLE_LIMIT) | (~defined & (run.is_new | (not retreats)))
    status = _first_that_holds(
        RUNNING,
        (converged, Status.SUCCESS),
        (found.escaped & ~run.is_new, Status.UNBOUNDED),
        (stuck & met_non_finite, Status.NON_FINITE),
        (stuck, Status.STALLED),
    )
    return run._replace(idleness=idleness, met_non_finite=met_non_finite, status=status)


def last_step(run: Run, max_steps: jax.Array, can_run: jax.Array) -> jax.Array:
    budget, taken = jnp.where(can_run, jnp.maximum(max_steps, 0), 0), jnp.maximum(run.num_steps, 0)
    return taken + jnp.minimum(budget, jnp.iinfo(jnp.int32).max - 1 - taken)


def goes_on(run: Run, last_step: jax.Array) -> jax.Array:
    return (run.status == RUNNING) & ((run.num_steps < last_step) | run.is_new)


def reopened(run: Run, tol: jax.Array) -> Run:
    """A run to be resumed. It stays finished only if its best point still meets `tol`."""
    done = (run.best.criticality <= tol) & (run.status == Status.SUCCESS.value)
    return run._replace(
        idleness=jnp.where(run.status == RUNNING, run.idleness, 0),
        status=jnp.where(done, run.status, RUNNING),
    )


def _ran_away(run: Run, x0: Packed) -> jax.Array:
    value = run.best.objective
    sizes = [jax.tree.map(jnp.abs, x) for x in (run.best.x, x0)]
    size, first_size = trees.totals([], sizes, dtype=value.dtype)
    huge = (size / _RUNAWAY > jnp.maximum(first_size, 1)) | (value < -(_RUNAWAY**2))
    return huge & (run.best.draw > 0)


def final_status(
    run: Run, x0: Packed, tol: jax.Array, *, valid: Any = True, defined: Any = True
) -> jax.Array:
    """`valid` speaks of the box, and `defined` of the start and the last value."""
    # A start at which the value is undefined may have any gradient.
    converged = (run.best.criticality <= tol) & (run.status != Status.NON_FINITE.value)
    return _first_that_holds(
        run.status,
        (jnp.logical_not(valid), Status.INVALID_BOUNDS),
        (jnp.logical_not(defined), Status.NON_FINITE),
        (converged, Status.SUCCESS),
        (_ran_away(run, x0), Status.UNBOUNDED),
        (run.status == RUNNING, Status.MAX_STEPS),
    )
