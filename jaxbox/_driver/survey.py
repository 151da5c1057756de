"""What one pass over a point, its gradient and the steps on either side of it finds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver import probes
from jaxbox._driver.state import Run, Setting


class Survey(NamedTuple):
    criticality: jax.Array
    """‖χ‖₂."""
    own_criticality: jax.Array
    """Σχ with each variable in its own size, which has the objective's units alone."""
    pull: jax.Array
    """Above 1 if the gradient exceeds `tol` on the variables that are not on a bound."""
    next_motion: jax.Array
    """0 if the next step moves nothing, 1 if only by rounding, 2 if more, and inf to overflow."""
    level: jax.Array
    """Positive if a variable that could move has a slope of exactly zero."""


class Stride(NamedTuple):
    """The step from the best point to the one just evaluated."""

    estimated_change: jax.Array
    """In the value, by the trapezoid rule."""
    effort: jax.Array
    """The same, with nothing cancelled."""
    length: jax.Array
    """In units of the finest move that a check makes."""
    share: jax.Array
    """The same, as a share of the variables' sizes."""


def stride(run: Run, gradient: Packed, setting: Setting) -> Stride:
    def change(s: jax.Array, g: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(s == 0, 0, s * (g + old) / 2)

    def effort(s: jax.Array, g: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.abs(change(s, jnp.abs(g), jnp.abs(old)))

    def length(s: jax.Array, size: jax.Array, finest: Any) -> jax.Array:
        return jnp.where(s == 0, 0, jnp.abs(s) / size / finest)

    step = jax.tree.map(jnp.subtract, run.next_x, run.best.x)
    sizes = probes.sizes(run.next_x, run.gains.peak, setting)
    sums = [jax.tree.map(term, step, gradient, run.best.gradient) for term in (change, effort)]
    lengths = jax.tree.map(length, step, sizes, probes.finest_moves(setting.layout))
    estimate, total_effort, longest = trees.totals(sums, [lengths], dtype=setting.layout.dtype)
    return Stride(estimate, total_effort, longest, longest * probes.finest_move(setting.layout))


def survey(run: Run, gradient: Packed, step: Packed, setting: Setting) -> Survey:
    x, box, layout = run.next_x, setting.box, setting.layout
    far = float(jnp.finfo(layout.dtype).max) ** 0.5
    sizes, room = probes.sizes(x, run.gains.peak, setting), geometry.room(gradient, x, box)
    chi = geometry.chi(gradient, x, box)

    def motion(s: jax.Array, exceeds: jax.Array, x: jax.Array, low: Any, high: Any) -> jax.Array:
        escapes = (jnp.abs(x) > far) & jnp.isinf(jnp.where(x > 0, high, low))
        return jnp.where(escapes, jnp.inf, (s != 0).astype(x.dtype) + exceeds.astype(x.dtype))

    step = geometry.clip(step, geometry.relative_to(box, x))
    sums = [
        *trees.scaled_squares(chi),
        geometry.chi(gradient, x, box, sizes),
        jax.tree.map(lambda c, g: jnp.where(c > 0, jnp.square(g / setting.tol), 0), chi, gradient),
    ]
    maxima = [
        jax.tree.map(motion, step, geometry.exceeds_rounding(step, x, layout), x, *box),
        jax.tree.map(lambda g, r: (g == 0) & (r > 0), gradient, room),
    ]
    totals = trees.totals(sums, maxima, dtype=layout.dtype)
    return Survey(trees.root_of(*totals[:3]), *totals[3:])
