"""The lengths against which a step is short. They have no units but those of the variables."""

import jax
import jax.numpy as jnp

from jaxbox._box.geometry import at_least, at_most
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver.run import Run, Setting

MUCH = 30
"""The factor by which one length is much shorter than another."""
TRAVEL = 1e-3
"""A relative step that is plainly getting somewhere."""
LAST_RUNG, _WIDEST_SPACING = 2, 0.05
_AS_GOOD_AS_ZERO = 1e-14
"""As a share of the longest step. At a minimum of 0 at 0, a point has no length of its own."""


def eps(layout: Layout) -> float:
    return max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)


def precision(layout: Layout) -> float:
    """A relative step, or a scaled curvature, that is as good as none."""
    return min(eps(layout) ** (2 / 3), max(MUCH * eps(layout), 1e-10))


def relative_spacing(layout: Layout, rung: jax.Array | int = 0) -> jax.Array | float:
    """That of the differences. A rough gradient needs a wider one, from a higher rung."""
    finest = eps(layout) ** (1 / 3)
    return finest * max(_WIDEST_SPACING / finest, 1) ** (rung / LAST_RUNG)


def narrowest_width(layout: Layout) -> float:
    """As a share of the magnitude. A probe still spans hundreds of roundings."""
    return 2 * float(relative_spacing(layout))


def least_lengths(run: Run, layout: Layout) -> Packed:
    """Those at which a probe is as good as zero."""
    share = _AS_GOOD_AS_ZERO / float(relative_spacing(layout))
    return jax.tree.map(lambda step: share * step, run.monitor.longest_steps)


def root_of_value(run: Run) -> jax.Array:
    """Zero where values are not at hand."""
    return trees.finite_part(jnp.sqrt(jnp.abs(run.best.objective)))


def own_lengths(x: Packed, roots: Packed, root_of_value: jax.Array, layout: Layout) -> Packed:
    """How far each variable must move to matter as much as the value does, or as the point.

    `roots` are those of the curvatures. The point is measured by ‖roots · x‖, as in MINPACK.
    """
    # Under this, the change in the value over a step of the precision would underflow.
    least = (float(jnp.finfo(layout.dtype).tiny) / eps(layout)) ** 0.5 * MUCH / precision(layout)
    size = jnp.maximum(trees.max_abs(trees.multiply(roots, x)), root_of_value) + least
    return jax.tree.map(lambda root: size / root, roots)


def _reach(run: Run, setting: Setting) -> Packed:
    given = lambda reach, scale: jnp.where(scale > 0, scale, reach)
    reach = run.monitor.reach
    return reach if setting.scale is None else jax.tree.map(given, reach, setting.scale)


def magnitudes(run: Run, setting: Setting) -> Packed:
    """|x|. A variable near zero is measured against its longest step."""
    magnitude = lambda x, reach: at_least(jnp.abs(x), reach * (1 / MUCH))
    return jax.tree.map(magnitude, run.best.x, _reach(run, setting))


def magnitudes_and_widths(run: Run, setting: Setting) -> tuple[Packed, Packed]:
    """A width is less for a variable far from zero that moves little, like a peak's position."""
    least = narrowest_width(setting.layout)
    width = lambda size, reach: at_most(size, at_least(MUCH * reach, least * size))
    sizes = magnitudes(run, setting)
    return sizes, jax.tree.map(width, sizes, _reach(run, setting))


def longest(step: Packed, scales: Packed) -> jax.Array:
    """The ∞-norm of `step` in those units."""
    return trees.max_abs(jax.tree.map(lambda s, scale: s / scale, step, scales))
