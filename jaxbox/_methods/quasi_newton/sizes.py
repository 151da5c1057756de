"""Each variable's size: the unit in which `quasi_newton` measures its steps.

The start and the box state a size, but a start can be small by chance. Real units show twice: a
variable that is large in its units has a small slope in them. So variables get sizes of their own
only where the first gradient agrees, and otherwise share one. A size that is too small then grows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._methods.protocol import Point
from jaxbox._methods.quasi_newton.secant import Secant

# A box wider than these, relative to the start or around a start of 0, is a way to write no bound.
_WIDEST_RELATIVE_BOX, _WIDEST_BOX = 100.0, 1e15
# These are natural logarithms, or their squares.
_LEAST_EVIDENCE, _CHANCE_SPREAD, _OUTLIER, _WIDEST_GUESS = 0.5, 2.0, 4.6, 9.0
_STEADY_SLOPE, _LEAST_SHARE, _PATIENCE = 0.03, 0.03, 2
_FEW, _DOUBT_EACH = 20, 4.0
_TELLING_CHANGE, _MOST_OVER_X = 0.3, 100.0
_NEARLY_ZERO, _WAITING = 1e-5, -1.0


class Sizes(NamedTuple):
    units: Packed
    lags: Packed
    """For how many steps each variable has been left behind; −1 while it waits for others."""
    trying: jax.Array
    """Whether only the variables that started near 0 move, to see if they are really so small."""


class _Typical(NamedTuple):
    log_size: jax.Array
    log_slope: jax.Array
    common_size: jax.Array
    units_differ: jax.Array


def _stated(x: jax.Array, low: Any, high: Any) -> jax.Array:
    """What the start and the box say, or 0."""
    width, size = high - low, jnp.abs(x)
    tells = width <= jnp.where(size > 0, _WIDEST_RELATIVE_BOX * size, _WIDEST_BOX)
    return jnp.where(tells, width, size)


def _is_known(values: jax.Array) -> jax.Array:
    return (values > 0) & (values < jnp.inf)


def _log(values: jax.Array) -> jax.Array:
    return jnp.log(jnp.where(_is_known(values), values, 1))


def _typical(
    point: Point, stated: Packed, slopes: Packed, is_full: bool, has_moved: jax.Array
) -> _Typical:
    def terms(size: jax.Array, slope: jax.Array, x: jax.Array, low: Any, high: Any) -> Any:
        sloped = _is_known(slope)
        both = sloped & _is_known(size)
        a, b = (jnp.where(both, _log(values), 0) for values in (size, slope))
        peaks = jnp.where(sloped, slope, 0), jnp.abs(x), jnp.zeros_like(x) + (high - low)
        return both, a, b, a * a, a * b, sloped, _log(slope), *peaks

    *sums, steepest, largest, widest = trees.unzip(
        jax.tree.map(terms, stated, slopes, point.params, *point.box), stated
    )
    sized, *moments, sloped, all_b, steepest, largest, widest = trees.totals(
        sums, [steepest, largest, widest], dtype=point.layout.dtype
    )
    a, b, aa, ab = (total / jnp.maximum(sized, 1) for total in moments)
    all_b /= jnp.maximum(sloped, 1)

    # By how much the variance of the log slopes falls when each is taken in its stated size.
    # Without a size, only steep slopes count as evidence, since small ones come by chance.
    by_sizes = -2 * (ab - a * b) - (aa - a * a)
    by_slopes = jnp.maximum((_log(steepest) - all_b) ** 2 / 2 - _CHANCE_SPREAD, 0)
    # A full matrix soon corrects wrong sizes, so a few variables get the benefit of the doubt.
    doubt = jnp.where(has_moved, jnp.inf, jnp.minimum(sized * _DOUBT_EACH, _FEW))
    doubt = jnp.where((sloped <= _FEW) & is_full, doubt, 0)
    differ = sized * by_sizes + (sloped - sized) * by_slopes + doubt > _LEAST_EVIDENCE * sloped

    common = jnp.where(largest > 0, largest, jnp.where(widest <= _WIDEST_RELATIVE_BOX, widest, 1))
    common = jnp.where(widest > 0, jnp.minimum(common, widest), 1)
    known = sized > 0
    return _Typical(
        jnp.where(known, a, jnp.log(common)), jnp.where(known, b, all_b), common, differ
    )


def init(params: Packed) -> Sizes:
    lags = optax.tree.zeros_like(params, np.float32)
    return Sizes(optax.tree.ones_like(params), lags, jnp.zeros((), bool))


def guess(old: Sizes, point: Point, is_full: bool) -> Sizes:
    """From the point and its gradient, but for the variables whose size the user gave.

    After steps a slope may be small for being near its minimum, and then says nothing of a size. So
    a few variables are taken at their word, and pairs keep their sizes across a restart.
    """
    restarts = point.hints.insists & ~old.trying
    given = point.hints.scale or jax.tree.map(jnp.zeros_like, point.params)
    stated = jax.tree.map(_stated, point.params, *point.box)
    stated = jax.tree.map(lambda scale, size: jnp.where(scale > 0, scale, size), given, stated)
    slope_of = lambda g, low, high: jnp.where(high > low, jnp.abs(g), 0)
    slopes = jax.tree.map(slope_of, point.grads, *point.box)
    typical = _typical(point, stated, slopes, is_full, has_moved=old.trying | restarts)

    def on_block(scale: jax.Array, size: jax.Array, slope: jax.Array) -> jax.Array:
        by_start = _log(size) - typical.log_size
        by_slope = jnp.where(_is_known(slope), typical.log_slope - _log(slope), 0)
        agreed = jnp.where(by_start * by_slope > 0, jnp.minimum(abs(by_start), abs(by_slope)), 0)
        stands_out = jnp.where(_is_known(size), agreed, -by_slope) > _OUTLIER
        implied = jnp.exp(typical.log_size + jnp.minimum(by_slope, _WIDEST_GUESS))
        own = jnp.where(_is_known(size), size, implied)
        size = jnp.where((scale > 0) | typical.units_differ | stands_out, own, typical.common_size)
        return jnp.where(_is_known(size), size, 1)

    units = jax.tree.map(on_block, given, stated, slopes)
    found = _with_trial(units, given, point, may_try=~old.trying)
    return found if is_full else trees.select(restarts, old, found)


def _with_trial(units: Packed, given: Packed, point: Point, may_try: jax.Array) -> Sizes:
    """Only moving it alone tells 1e-10 farads from an amplitude of 1e-10 that is meant as 0."""

    def waits(unit: jax.Array, scale: jax.Array, chi: jax.Array) -> jax.Array:
        return (unit > _NEARLY_ZERO) | (scale > 0) | (chi == 0)

    chi = geometry.chi(point.grads, point.params, point.box)
    waiting = jax.tree.map(waits, units, given, chi)
    moving = jax.tree.map(jnp.logical_not, waiting)
    any_moves, largest = trees.totals([], [moving, units], dtype=point.layout.dtype)
    trying = may_try & (any_moves > 0) & (largest > _NEARLY_ZERO)
    lags = jax.tree.map(lambda w: jnp.where(w & trying, _WAITING, 0).astype(np.float32), waiting)
    return Sizes(units, lags, trying)


def felt(sizes: Sizes, grads: Packed) -> Packed:
    """The gradient without the variables that wait."""
    return jax.tree.map(lambda lag, g: jnp.where(lag < 0, 0 * jnp.sign(g), g), sizes.lags, grads)


def grown(
    old: Sizes, before: Point, after: Point, secant: Secant, fast: jax.Array, is_full: bool
) -> Sizes:
    """A variable lags while it hardly moves, and its slope stays although others change.

    Its size then grows, ever faster. That lengthens its steps, with no need to change H. Without
    the full matrix the diagonal scaling does this, except for steps that are lost to rounding.
    """
    counts = fast & secant.finite & (secant.bending > _TELLING_CHANGE * secant.effort) & ~old.trying
    share = _LEAST_SHARE if is_full else 0
    length, largest = secant.length, float(jnp.finfo(secant.length.dtype).max) ** 0.5

    def on_block(unit: Any, lag: Any, old: Any, g: Any, s: Any, room: Any, x: Any) -> Any:
        lags = (abs(g - old) < _STEADY_SLOPE * abs(g)) & (abs(s) <= share * length)
        # Pairs never make up for a size that grew while a far steeper variable took every step.
        lags &= (room > unit * length) & (unit < (largest if is_full else _MOST_OVER_X * abs(x)))
        lag = jnp.where(counts, jnp.where(lags, lag + 1, 0), lag)
        haste = jnp.clip(lag - _PATIENCE, 0, 3).astype(unit.dtype)
        return jnp.where(counts, unit * (1 + haste * haste), unit), lag

    room = geometry.room(after.grads, after.params, after.box)
    inputs = (old.units, old.lags, before.grads, after.grads, secant.step, room, after.params)
    units, lags = trees.unzip(jax.tree.map(on_block, *inputs), old.units)
    return Sizes(units, lags, old.trying)
