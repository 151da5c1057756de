"""Keeps a least-squares run off saddles, which a Jacobian cannot show.

Gauss-Newton steps lead away from a saddle, so only symmetry or a bound can hold a run there.
So the last steps are disturbed, while they are long enough for that to cost little.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._driver.run import Run, Setting
from jaxbox._driver.termination import scales

_SHARE = 0.1
"""The most that a nudge is of the step."""


def is_unproven(run: Run, setting: Setting) -> jax.Array:
    """Whether no step was disturbed enough, or a variable rests on a bound with no gradient."""
    limit = scales.relative_spacing(setting.layout) * run.method.size

    def is_held(x: Any, g: Any, norm: Any, low: Any, high: Any) -> jax.Array:
        return ((x == low) != (x == high)) & (jnp.abs(g) < limit * norm)

    held = jax.tree.map(is_held, run.best.x, run.best.gradient, run.method.norms, *setting.box)
    is_undisturbed = 2 * run.monitor.promise < run.method.size
    # A bound may block one side of a saddle, so both are tried.
    most = jnp.where(trees.some(held), 2, is_undisturbed)
    return (run.monitor.void_tests < most) & (limit > 0)


def was_forced(run: Run) -> jax.Array:
    """Whether the point just evaluated was nudged from an unproven solution."""
    return (run.monitor.void_tests > 0) & (run.monitor.waited_steps == 0)


def nudged(run: Run, is_forced: jax.Array, setting: Setting) -> Run:
    """Disturbs the next point. If that `is_forced`, the run goes on from it, though higher."""
    method, monitor, value = run.method, run.monitor, run.best.objective
    rest = jnp.sqrt(2 * jnp.maximum(value - method.linearisation.decrement, 0))
    is_full = method.verdict.accepted & (method.predicted * 2 > method.linearisation.decrement)
    is_long = is_full & (method.predicted > scales.relative_spacing(setting.layout) ** 2 * value)
    share = _SHARE * scales.relative_spacing(setting.layout) / trees.size(run.next_x) ** 0.5
    share *= jnp.where(monitor.void_tests == 0, 1, -jnp.ones_like(rest))
    rest = trees.masked(is_forced | is_long, rest)

    def step_of(x: jax.Array, norm: jax.Array, low: Any, high: Any) -> jax.Array:
        step = trees.finite_part(trees.pseudorandom(x, jnp.int32(x.size)) * (share * rest / norm))
        inward = jnp.where(x == low, jnp.abs(step), -jnp.abs(step))
        return jnp.where((x == low) | (x == high), trees.masked(is_forced, inward), step)

    step = jax.tree.map(step_of, run.next_x, method.norms, *setting.box)
    lifted = lambda limit: jnp.where(is_forced, jnp.maximum(limit, 2 * value), limit)
    return run._replace(
        next_x=geometry.land(run.next_x, step, setting.box, setting.layout),
        ceiling=lifted(run.ceiling),
        values=run.values._replace(level=lifted(run.values.level)),
        monitor=monitor._replace(
            promise=jnp.fmax(monitor.promise, rest),
            void_tests=monitor.void_tests + is_forced.astype(jnp.int32),
            waited_steps=trees.masked(~is_forced, monitor.waited_steps),
        ),
    )
