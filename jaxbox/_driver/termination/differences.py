"""What the two forms of the Hessian share. Both probe along conjugate directions.

A probe moves `x` by s and finds the gradient changed by y, so that sᵀy is the curvature along s.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver.state import Run, Sample, Setting, Test
from jaxbox._driver.termination import scales
from jaxbox._driver.termination.scales import LAST_RUNG, MUCH


class Site(NamedTuple):
    """The point under test."""

    x: Packed
    gradient: Packed
    """Zero for the variables that are active."""
    free: Packed
    box: Box
    magnitudes: Packed
    spacing: Packed
    relative_spacing: jax.Array
    flatness: jax.Array
    """The most curvature that counts as none, with the Hessian scaled to a unit diagonal."""
    draw: jax.Array


class Model(NamedTuple):
    newton: Packed
    flat: Packed
    curvature: jax.Array
    """The least, scaled."""
    decrement: jax.Array
    is_precise: jax.Array
    is_within_noise: jax.Array
    """Whether the Newton step is much shorter than the probes."""


def moved_to(best: Sample, site: Site, setting: Setting) -> Site:
    gradient = best.gradient
    if setting.gradient_error is not None:
        known = lambda g, error: jnp.where(jnp.abs(g) <= error, 0, g)
        gradient = jax.tree.map(known, gradient, setting.gradient_error)
    # Only a method that tries points lands on a bound.
    slack = 0 if setting.retreats else scales.precision(setting.layout)
    free, gradient = free_part(gradient, best.x, setting.box, slack)
    return site._replace(x=best.x, gradient=gradient, free=free)


def site_of(run: Run, setting: Setting) -> Site:
    layout, box = setting.layout, setting.box
    tiny = scales.eps(layout) ** 3
    stand_in = lambda size, low, high: jnp.where(size > 0, size, jnp.clip(high - low, tiny, 1))
    both = scales.magnitudes(run, setting), scales.widths(run, setting)
    magnitudes, widths = (jax.tree.map(stand_in, sizes, *box) for sizes in both)
    rung = jnp.minimum(run.monitor.failures, LAST_RUNG).astype(layout.dtype)
    relative = jnp.asarray(scales.relative_spacing(layout, rung))
    spacing = trees.scaled(relative, trees.select(rung < LAST_RUNG, widths, magnitudes))
    flatness, draw = scales.precision(layout) + (2 * relative) ** 3, run.num_steps - run.test.turns
    x, gradient, *_ = run.best
    site = Site(x, gradient, x, box, magnitudes, spacing, relative, flatness, draw)
    return moved_to(run.best, site, setting)


def model_of(solved: tuple[Packed, Packed, jax.Array], site: Site, setting: Setting) -> Model:
    newton, flat, curvature = solved
    length, decrement = scales.longest(newton, site.spacing), -trees.dot(site.gradient, newton)
    is_precise = length * site.relative_spacing <= scales.precision(setting.layout)
    return Model(newton, flat, curvature, decrement, is_precise, length * MUCH <= 1)


def resolved(resolution: Packed, change: Packed) -> Packed:
    return jax.tree.map(lambda old, y: geometry.at_least(old, jnp.abs(y)), resolution, change)


def energy(test: Test, site: Site) -> jax.Array:
    """The curvature along the last move, if the Hessian were diagonal."""
    diagonal = jax.tree.map(lambda s, r, h: s / h * r, test.move, test.resolution, site.spacing)
    return trees.dot(test.move, diagonal)


def is_zero(step: Packed) -> jax.Array:
    return trees.max_abs(step) == 0


def probe_along(direction: Packed, site: Site) -> Packed:
    """Of the right length, and downhill to bracket the minimum, unless the box is in the way."""
    outside = lambda s, x, low, high, h: jnp.abs(jnp.clip(x + s, low, high) - (x + s)) / h
    step = trees.scaled(1 / scales.longest(direction, site.spacing), direction)
    sides = (step, trees.scaled(-1, step))
    losses = [jax.tree.map(outside, side, site.x, *site.box, site.spacing) for side in sides]
    terms = [trees.multiply(step, site.gradient), *losses]
    slope, forward, backward = trees.totals(terms, dtype=site.flatness.dtype)
    turns = (forward > backward) | ((forward == backward) & (slope > 0))
    return trees.finite_part(trees.select(turns, sides[1], step))


def towards_zero(site: Site) -> Packed:
    """Probes for a variable without slope, since functions saturate far from zero."""
    return jax.tree.map(lambda x, h: jnp.where(x > 0, -h, h), site.x, site.spacing)


def takes_part(share: Any, largest: Any) -> jax.Array:
    return share * MUCH > largest


def long_step(step: Packed, slope: jax.Array, site: Site) -> Packed:
    """As long as the variables are large, and downhill."""
    sign = jnp.where(slope > 0, -1, jnp.ones_like(slope))
    return trees.finite_part(trees.scaled(sign / scales.longest(step, site.magnitudes), step))


def free_part(gradient: Packed, x: Packed, box: Box, slack: Any = 0) -> tuple[Packed, Packed]:
    """Which variables are more than `slack` · |x| from a bound downhill, and their gradient."""
    free = jax.tree.map(lambda r, x: r > slack * jnp.abs(x), geometry.room(gradient, x, box), x)
    return free, jax.tree.map(lambda f, g: jnp.where(f, g, 0), free, gradient)
