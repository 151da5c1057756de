"""What two gradients say about the step between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._methods.protocol import Point

_SUFFICIENT_DECREASE = 1e-4
_DEAD_SLOPE = 1e-3


class Secant(NamedTuple):
    step: Packed
    change: Packed
    """The gradient's change, but for variables that stayed on a bound, which would pollute H."""
    slope: jax.Array
    """gᵀs at the step's start."""
    curvature: jax.Array
    """sᵀy."""
    bending: jax.Array
    """Σ|sᵢyᵢ|: curvature that cannot cancel between variables."""
    effort: jax.Array
    """Σ|gᵢsᵢ| at the step's start."""
    step_size: jax.Array
    change_size: jax.Array
    criticality: jax.Array
    """Σχ at the step's end. Not finite if the gradient there is unusable."""
    steepness: jax.Array
    """Σ|g| at the step's end, over the variables that are free to follow it."""
    length: jax.Array
    """The step's ∞-norm."""
    dies: jax.Array
    """The longest move, relative to the variable or its size, along which a slope has vanished."""

    @property
    def finite(self) -> jax.Array:
        return self.criticality < jnp.inf

    @property
    def mean_slope(self) -> jax.Array:
        mean = self.steepness / max(optax.tree.size(self.step), 1)
        return jnp.maximum(mean, jnp.finfo(mean.dtype).tiny)

    @property
    def discrepancy(self) -> jax.Array:
        """At a repeated point: the noise, as a share of the gradient."""
        return jnp.where(self.steepness > 0, self.change_size / self.steepness, 0)

    @property
    def decreases(self) -> jax.Array:
        """By the trapezoid rule Δf ≈ ½ (g + g⁺)ᵀs, which is exact for quadratics."""
        return self.slope + self.curvature / 2 <= _SUFFICIENT_DECREASE * self.slope

    @property
    def best_fraction(self) -> jax.Array:
        """The multiple of the step at which the slope, taken as linear, vanishes."""
        return jnp.where(self.curvature > 0, -self.slope / self.curvature, jnp.inf)

    @property
    def slope_ratio(self) -> jax.Array:
        return jnp.where(self.slope < 0, 1 + self.curvature / self.slope, 0)


def usable(grads: Packed, previous: Packed) -> Packed:
    """An infinite slope into a bound is legitimate: keep its sign and its previous size."""

    def on_leaf(g: jax.Array, old: jax.Array) -> jax.Array:
        size = geometry.at_least(jnp.abs(old), jnp.finfo(g.dtype).tiny)
        return jnp.where(jnp.abs(g) < jnp.inf, g, jnp.where(g > 0, size, -size))

    return jax.tree.map(on_leaf, grads, previous)


def _fatal_move(step: Any, start: Any, size: Any, new: Any, old: Any) -> jax.Array:
    move = jnp.abs(step) * size / geometry.at_least(jnp.abs(start), size)
    return jnp.where(jnp.abs(new) < _DEAD_SLOPE * jnp.abs(old), move, 0)


def secant_between(
    base: Point, point: Point, grads: Packed, sizes: Packed, repeated: jax.Array
) -> Secant:
    """In units of `sizes`. `grads` is the usable form of the point's gradient.

    If the point is `repeated`, the change is the noise, on the variables free to feel it.
    """
    step = jax.tree.map(
        lambda new, old, size: (new - old) * (1 / size), point.params, base.params, sizes
    )
    given, old, new = (trees.multiply(g, sizes) for g in (point.grads, base.grads, grads))
    chi = geometry.chi(point.grads, point.params, point.box, sizes)

    def felt_change(s: Any, c: Any, new: Any, old: Any, x: Any, low: Any, high: Any) -> jax.Array:
        held = (s == 0) & ((x == low) | (x == high))
        return jnp.where(jnp.where(repeated, c == 0, held), 0, new - old)

    change = jax.tree.map(felt_change, step, chi, new, old, point.params, *point.box)
    size = lambda tree: jax.tree.map(jnp.abs, tree)
    free_slopes = jax.tree.map(lambda c, g: jnp.where(c > 0, jnp.abs(g), 0), chi, given)
    slopes, products = trees.multiply(old, step), trees.multiply(step, change)
    dead = jax.tree.map(_fatal_move, step, base.params, sizes, new, old)
    sums = [
        slopes,
        products,
        size(products),
        size(slopes),
        size(step),
        size(change),
        chi,
        free_slopes,
    ]
    return Secant(step, change, *trees.totals(sums, [size(step), dead], dtype=point.layout.dtype))
