"""Whether a test's lengths suited the point. If not, the test is void, and the next has better.

A first test takes its lengths from the steps that led to the point. Its probes then give the
curvatures, and so the point's own lengths (Gill, Murray and Wright choose intervals likewise).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver.run import Run, Setting
from jaxbox._driver.termination import check, scales
from jaxbox._driver.termination.differences import Model, Site
from jaxbox._driver.termination.scales import MUCH

_WORTHWHILE = 3
"""The least factor on a length that is worth another test."""
_MOST_GUESSES = 6
"""The void tests after which lengths only shrink, to a floor. So the tests come to an end."""
_MOST_VOID = 30


class _Variable(NamedTuple):
    reach: Any
    x: Any
    magnitude: Any
    spacing: Any
    own: Any
    coupled: Any
    least: Any
    is_bracketed: Any
    is_measured: Any


def remeasured(
    run: Run, site: Site, model: Model, is_clear: jax.Array, setting: Setting
) -> tuple[Packed, jax.Array]:
    """The reach for the next test, and whether this one is void.

    A test `is_clear` if it has found a well-conditioned minimum, which wider probes cannot better.
    """
    monitor, resolution, layout = run.monitor, run.test.resolution, setting.layout
    narrowest, may_guess = scales.narrowest_width(layout), monitor.void_tests < _MOST_GUESSES
    rough = check.roughness(run.test, site)
    # Wide probes miss, but so do those of a rough gradient. After a void test, suspect the width.
    is_to_blame = ~trees.some(rough) | ((monitor.void_tests > 0) & may_guess)
    may_narrow = trees.some(run.test.check.misses) & is_to_blame & (monitor.failures == 0)
    may_widen = may_guess & ~is_clear

    def on_block(*fields: Any) -> tuple[jax.Array, jax.Array]:
        v = _Variable(*fields)
        x, width = jnp.abs(v.x), v.spacing / site.relative_spacing
        least = jnp.where((v.least > 0) | may_guess, v.least, jnp.inf)
        is_borrowed = v.magnitude > jnp.maximum(jnp.maximum(v.own, MUCH * least), x)
        own = jnp.maximum(narrowest**0.5 / _WORTHWHILE * v.own, least)

        narrower = jnp.maximum(jnp.maximum(width / MUCH**2, narrowest * v.own), least)
        wider = jnp.where(v.coupled == jnp.inf, v.own, narrowest * v.coupled)
        is_wide = may_narrow & (narrower * _WORTHWHILE < width)
        # A gradient that is far above the probes' changes does not drown in rounding.
        is_narrow = may_widen & v.is_bracketed & (wider > _WORTHWHILE * width)
        width = jnp.where(is_wide, narrower, jnp.where(is_narrow, wider, width))

        # The inverse of `scales.magnitudes_and_widths`.
        reach = jnp.where(is_borrowed, own * MUCH, width * jnp.where(width < x, 1 / MUCH, MUCH))
        changes = v.is_measured & (is_borrowed | is_wide | is_narrow)
        # Without steps there is no reach, and the next probes would be the narrowest.
        return jnp.where(changes | (v.is_measured & site.is_untried), reach, v.reach), changes

    roots = jax.tree.map(lambda r, h: jnp.sqrt(r) / jnp.sqrt(h), resolution, site.spacing)
    own = scales.own_lengths(site.x, roots, scales.root_of_value(run), layout)
    point = _WORTHWHILE * trees.max_abs(trees.multiply(roots, site.x))
    or_by_norm = lambda length, root: jnp.where(jnp.isnan(length), point / root, length)
    coupled = jax.tree.map(or_by_norm, model.coupled, roots)
    is_measured = lambda free, r, is_rough: free & (r > 0) & (may_guess | ~is_rough)
    measured = jax.tree.map(is_measured, site.free, resolution, rough)
    if setting.scale is not None:  # What the user has stated stands.
        measured = jax.tree.map(lambda known, given: known & ~(given > 0), measured, setting.scale)
    lengths = site.magnitudes, site.spacing, own, coupled, scales.least_lengths(run, layout)
    bracketed = jax.tree.map(lambda g, r: jnp.abs(g) <= r, site.gradient, resolution)
    found = jax.tree.map(on_block, monitor.reach, site.x, *lengths, bracketed, measured)
    reach, changes = trees.unzip(found, site.x)
    return reach, trees.some(changes) & (monitor.void_tests < _MOST_VOID)
