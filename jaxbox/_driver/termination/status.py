"""Every status is decided here."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.control import first_that_holds
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver import values
from jaxbox._driver.reporting.result import Status
from jaxbox._driver.run import RUNNING, Finding, Run, Setting

_THRESHOLD_BY_BYTES = {8: 1e-7, 4: 1e-4, 2: 1e-2}
_RUNAWAY = 1e15


def threshold(tol: Any, retreats: bool, layout: Layout) -> jax.Array:
    """`tol`, or else the criticality that calls for a test of a method that converges slowly."""
    if tol is None:
        size = max(min(dtype.itemsize for dtype in layout.dtypes), 2)
        tol = 0.0 if retreats else _THRESHOLD_BY_BYTES[size]
    return trees.cast(tol, layout.dtype)


def after_test(run: Run, finding: Finding, is_last: jax.Array, setting: Setting) -> Run:
    status = first_that_holds(
        run.status,
        (finding.is_stationary, Status.SUCCESS if setting.automatic else Status.STALLED),
        (is_last & run.met_non_finite, Status.NON_FINITE),
        (is_last, Status.STALLED),
    )
    ends = setting.automatic and finding.is_stationary | (is_last & ~finding.is_at_kink)
    finding = finding._replace(flat=jax.tree.map(lambda flat: flat & ends, finding.flat))
    return run._replace(status=status, monitor=run.monitor._replace(finding=finding))


def stopped_if(asked: jax.Array, run: Run) -> Run:
    return run._replace(
        status=first_that_holds(run.status, (asked & (run.status == RUNNING), Status.STOPPED))
    )


def was_stopped(run: Run) -> jax.Array:
    return run.status == Status.STOPPED.value


def is_sound(status: jax.Array) -> jax.Array:
    """Whether a run that ended so has at least been on its way to a solution."""
    hopeless = (Status.NON_FINITE, Status.INVALID_BOUNDS, Status.UNBOUNDED)
    return trees.every([status != code.value for code in hopeless])


def last_step(run: Run, max_steps: jax.Array, can_run: jax.Array) -> jax.Array:
    budget, taken = trees.masked(can_run, jnp.maximum(max_steps, 0)), jnp.maximum(run.num_steps, 0)
    return taken + jnp.minimum(budget, jnp.iinfo(jnp.int32).max - 1 - taken)


def goes_on(run: Run, last_step: jax.Array) -> jax.Array:
    return (run.status == RUNNING) & ((run.num_steps < last_step) | run.is_new)


def _meets_tol(run: Run, setting: Setting) -> Any:
    return not setting.automatic and run.best.criticality <= setting.tol


def reopened(run: Run, is_same: jax.Array, setting: Setting) -> Run:
    """A run to be resumed. It stays finished only if its best point is still a success."""
    old = run.monitor
    holds = _meets_tol(run, setting) | (old.finding.is_stationary & is_same & setting.automatic)
    done = holds & (run.status == Status.SUCCESS.value)
    afresh = lambda count: jnp.where((run.status != RUNNING) & ~done, 0, count)
    finding = jax.tree.map(lambda flag: flag & done, old.finding)
    monitor = old._replace(
        failures=afresh(old.failures),
        quiet_steps=afresh(old.quiet_steps),
        futile_steps=afresh(old.futile_steps),
        finding=finding,
    )
    status = jnp.where(done, run.status, RUNNING)
    return run._replace(idleness=afresh(run.idleness), monitor=monitor, status=status)


def final(
    run: Run, x0: Packed, setting: Setting, *, valid: Any = True, defined: Any = True
) -> tuple[jax.Array, Finding]:
    """`valid` speaks of the box, and `defined` of the start and the last value."""
    (x, gradient, value, *_), finding = run.best, run.monitor.finding
    succeeds = run.status == Status.SUCCESS.value
    if not setting.automatic:  # A start at which the value is undefined may have any gradient.
        succeeds |= _meets_tol(run, setting) & (run.status != Status.NON_FINITE.value)

    far = geometry.is_far_out(x, setting.box, _RUNAWAY * jnp.maximum(trees.max_abs(x0), 1))
    falls = jnp.bool(False)
    if run.test is not None:  # A sum of squares has a floor.
        # So has an objective that doubling `x` would no longer lower.
        gain = jnp.where(run.ceiling < jnp.finfo(value.dtype).max, run.ceiling - value, 1)
        effort = trees.max_abs(
            jax.tree.map(lambda f, g, x: trees.masked(f, g * x), far, gradient, x)
        )
        plunges = (value < -(_RUNAWAY**2)) & ~trees.all_finite(setting.box)
        falls = plunges | ~(effort <= values.rounding_of(gain))
        falls &= ~finding.is_stationary & (run.best.draw > 0)
    flat = jax.tree.map(
        lambda flat, far: flat | (far & ~falls) if setting.automatic else flat, finding.flat, far
    )
    status = first_that_holds(
        run.status,
        (jnp.logical_not(valid), Status.INVALID_BOUNDS),
        (jnp.logical_not(defined), Status.NON_FINITE),
        (succeeds, Status.SUCCESS),
        (falls, Status.UNBOUNDED),
        (run.status == RUNNING, Status.MAX_STEPS),
    )
    return status, finding._replace(flat=flat)
