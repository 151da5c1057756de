"""What the two forms of the Hessian share. Both probe along conjugate directions.

A probe moves `x` by s and finds the gradient changed by y, so that sᵀy is the curvature along s.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver.run import Run, Sample, Setting
from jaxbox._driver.termination import scales
from jaxbox._driver.termination.scales import LAST_RUNG, MUCH
from jaxbox._driver.termination.state import Test


class Grid(NamedTuple):
    """How far to probe."""

    magnitudes: Packed
    spacing: Packed
    relative_spacing: jax.Array
    flatness: jax.Array
    """The most curvature that counts as none, with the Hessian scaled to a unit diagonal."""
    hidden_rounding: jax.Array
    """The unit roundoff times √|f|. See `error`."""
    draw: jax.Array
    is_untried: jax.Array
    """Whether the run has yet to move, and so has had no chance to slide off a saddle."""


class Site(NamedTuple):
    """The point under test, and then the fields of its grid."""

    x: Packed
    gradient: Packed
    """Zero for the variables that are not free."""
    free: Packed
    box: Box
    magnitudes: Packed
    spacing: Packed
    relative_spacing: jax.Array
    flatness: jax.Array
    hidden_rounding: jax.Array
    draw: jax.Array
    is_untried: jax.Array


class Solved(NamedTuple):
    """What a form of the Hessian makes of its probes."""

    newton: Packed
    flat: Packed
    """The variables along flat directions."""
    curvature: jax.Array
    """The least, scaled."""
    coupled: Packed
    """Σⱼ |Hᵢⱼ xⱼ| / Hᵢᵢ: the length that sets the rounding of gᵢ. NaN where that is unknown."""


class Model(NamedTuple):
    newton: Packed
    flat: Packed
    curvature: jax.Array
    """The least, scaled."""
    coupled: Packed
    is_whole: Any
    """Whether it rests on the whole Hessian of the free variables."""
    decrement: jax.Array
    is_precise: jax.Array
    is_within_noise: jax.Array
    """Whether the Newton step is much shorter than the probes."""


def is_settled(gradient: jax.Array, resolution: jax.Array) -> jax.Array:
    """Whether a gradient component is nothing beside the change that the probes made in it."""
    return jnp.abs(gradient) * MUCH**2 <= resolution


def site_of(best: Sample, test: Test, grid: Grid, setting: Setting) -> Site:
    free = free_part(best.gradient, best.x, setting.box)[0]
    # A bound that holds a variable by no more than rounding may hide a saddle.
    is_free = lambda free, g, r, low, high: free | (is_settled(g, r) & (low < high))
    free = jax.tree.map(is_free, free, best.gradient, test.resolution, *setting.box)
    return Site(best.x, jax.tree.map(trees.masked, free, best.gradient), free, setting.box, *grid)


def grid_of(run: Run, setting: Setting) -> Grid:
    layout, box = setting.layout, setting.box
    tiny = scales.eps(layout) ** 3
    stand_in = lambda low, high: jnp.clip(high - low, tiny, 1)
    stand_ins, both = jax.tree.map(stand_in, *box), scales.magnitudes_and_widths(run, setting)
    or_stand_in = lambda size, other: jnp.where(size > 0, size, other)
    magnitudes, widths = (jax.tree.map(or_stand_in, sizes, stand_ins) for sizes in both)
    rung = jnp.minimum(run.monitor.failures, LAST_RUNG).astype(layout.dtype)
    relative = jnp.asarray(scales.relative_spacing(layout, rung))
    travel = scales.longest(run.monitor.longest_steps, magnitudes)
    is_untried = setting.automatic & (travel <= MUCH * scales.precision(layout))
    # Steps tell a variable's width only once there have been some.
    has_widths = (rung < LAST_RUNG) & ~(is_untried & (run.monitor.void_tests == 0))
    spacing = optax.tree.scale(relative, trees.select(has_widths, widths, magnitudes))
    flatness, draw = scales.precision(layout) + (2 * relative) ** 3, run.num_steps - run.test.turns
    hidden = scales.eps(layout) / 2 * scales.root_of_value(run)
    return Grid(magnitudes, spacing, relative, flatness, hidden, draw, is_untried)


def error(energy: jax.Array, grid: Grid | Site) -> jax.Array:
    """The most that a probe's slope or curvature is in error, given its `energy`.

    A sum over data has a small gradient because large terms cancel. As in Jᵀr, they are about
    √(|f| Hᵢᵢ) in all, and their rounding remains. But f may be mostly a constant, which adds none,
    so no more than half of the digits are doubted.
    """
    most = float(jnp.finfo(energy.dtype).eps) ** 0.5 * energy
    return grid.flatness * energy + jnp.minimum(grid.hidden_rounding * jnp.sqrt(energy), most)


def model_of(solved: Solved, is_whole: Any, site: Site, setting: Setting) -> Model:
    newton = solved.newton
    length, decrement = scales.longest(newton, site.spacing), -trees.dot(site.gradient, newton)
    is_precise = length * site.relative_spacing <= scales.precision(setting.layout)
    return Model(*solved, is_whole, decrement, is_precise, length * MUCH <= 1)


def resolved(resolution: Packed, change: Packed) -> Packed:
    return jax.tree.map(lambda old, y: geometry.at_least(old, jnp.abs(y)), resolution, change)


def energy(test: Test, site: Grid | Site) -> jax.Array:
    """The curvature along the last move, if the Hessian were diagonal."""
    diagonal = jax.tree.map(lambda s, r, h: s / h * r, test.move, test.resolution, site.spacing)
    return trees.dot(test.move, diagonal)


def is_zero(step: Packed) -> jax.Array:
    return trees.max_abs(step) == 0


def probe_along(direction: Packed, site: Site, weights: Packed | None = None) -> Packed:
    """Of the right length, and downhill to bracket the minimum, unless the box is in the way.

    `weights` say how much it matters that the box holds back each variable.
    """

    def outside(s: jax.Array, x: jax.Array, low: Any, high: Any, h: jax.Array) -> jax.Array:
        end = x + s
        return jnp.abs(jnp.clip(end, low, high) - end) / h

    step = optax.tree.scale(1 / scales.longest(direction, site.spacing), direction)
    sides = (step, optax.tree.scale(-1, step))
    losses = [jax.tree.map(outside, side, site.x, *site.box, site.spacing) for side in sides]
    if weights is not None:
        losses = [trees.multiply(loss, weights) for loss in losses]
    terms = [trees.multiply(step, site.gradient), *losses]
    slope, forward, backward = trees.totals(terms, dtype=site.flatness.dtype)
    turns = (forward > backward) | ((forward == backward) & (slope > 0))
    return trees.finite_part(trees.select(turns, sides[1], step))


def towards_zero(site: Site) -> Packed:
    """Probes for a variable without gradient, since functions saturate far from zero."""
    return jax.tree.map(lambda x, h: jnp.where(x > 0, -h, h), site.x, site.spacing)


def takes_part(share: Any, largest: Any) -> jax.Array:
    return share * MUCH > largest


def long_step(step: Packed, slope: jax.Array, site: Site) -> Packed:
    """As long as the variables are large, and downhill."""
    sign = jnp.where(slope > 0, -1, jnp.ones_like(slope))
    return trees.finite_part(optax.tree.scale(sign / scales.longest(step, site.magnitudes), step))


def free_part(gradient: Packed, x: Packed, box: Box) -> tuple[Packed, Packed]:
    """The variables that can move downhill, and their gradient."""
    free = jax.tree.map(lambda distance: distance > 0, geometry.distance_to_bound(gradient, x, box))
    return free, jax.tree.map(trees.masked, free, gradient)
