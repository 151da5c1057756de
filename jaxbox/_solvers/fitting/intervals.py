"""Profile-likelihood intervals (Bates and Watts, *Nonlinear Regression Analysis*, §6.1).

One parameter is held, and the rest are fitted again, until the loss has risen by a given amount.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxbox._box.bounds import Box
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._linalg import jacobians
from jaxbox._solvers.least_squares import fitted

_MOST_FITS, _MOST_STEPS, _MOST_GROWTH, _TOLERANCE = 40, 200, 4.0, 1e-4


class _Bracket(NamedTuple):
    """Two distances from the estimate. A height is √(rise / wanted rise), so the goal is 1."""

    near: jax.Array
    near_height: jax.Array
    far: jax.Array
    far_height: jax.Array
    trial: jax.Array
    start: jax.Array
    """The fit at `near`."""
    fits: jax.Array


def _next(old: _Bracket, height: jax.Array, x: jax.Array, farthest: jax.Array) -> _Bracket:
    """The height is nearly linear in the distance, so this is regula falsi, kept off the ends."""
    is_low = height < 1
    near, low = jnp.where(is_low, old.trial, old.near), jnp.where(is_low, height, old.near_height)
    far, high = jnp.where(is_low, old.far, old.trial), jnp.where(is_low, old.far_height, height)
    share = jnp.where(high < jnp.inf, (1 - low) / (high - low), 0.5)
    between = near + jnp.where(old.fits % 3 == 2, jnp.clip(share, 0.3, 0.7), share) * (far - near)
    beyond = jnp.minimum(near * jnp.clip(1 / low, 1.2, _MOST_GROWTH), farthest)
    is_found = (jnp.abs(height - 1) < _TOLERANCE) | (is_low & (old.trial >= farthest))
    trial = jnp.where(is_found, old.trial, jnp.where(far < jnp.inf, between, beyond))
    fits = jnp.where(is_found, _MOST_FITS + 1, old.fits + 1)
    return _Bracket(near, low, far, high, trial, jnp.where(is_low, x, old.start), fits)


def profiled(
    functions: Functions, box: Box, params: Tree, least: Any, stderr: Tree, rise: Any
) -> tuple[Tree, Tree]:
    """The lower and the upper ends, at which the least loss is `least + rise`."""
    best, unravel = ravel_pytree(params)
    lower, upper, errors = *box.flat(params), ravel_pytree(stderr)[0]
    function = lambda x: functions.fun(unravel(x), None)[0]
    _, columns = jacobians.by_autodiff(function, best, jacobians.modes_of(function, best))
    # A parameter on a bound has no standard error, but one with the others held.
    guesses = (errors, jnp.sqrt(rise) / jnp.linalg.norm(columns, axis=1), jnp.abs(best))
    firsts = 2 * jnp.select([(g > 0) & (g < jnp.inf) for g in guesses], guesses, 1)
    firsts = jnp.where(best == 0, firsts, jnp.minimum(firsts, jnp.abs(best) / 2))

    def end(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        index, sign = inputs
        bound, is_held = (
            jnp.where(sign > 0, upper[index], lower[index]),
            jnp.arange(len(best)) == index,
        )
        farthest = jnp.abs(bound - best[index])
        at = lambda distance: jnp.where(distance < farthest, best[index] + sign * distance, bound)

        def refit(old: _Bracket) -> _Bracket:
            held = jnp.clip(at(old.trial), lower[index], upper[index])
            start, *sides = (
                unravel(jnp.where(is_held, held, v)) for v in (old.start, lower, upper)
            )
            result = fitted(functions, start, Box(*sides), jnp.int32(_MOST_STEPS))
            height = jnp.sqrt(jnp.maximum(result.value - least, 0) / rise)
            height = jnp.where(jnp.isnan(height), jnp.inf, height)
            return _next(old, height, ravel_pytree(result.x)[0], farthest)

        zero, trial = jnp.zeros_like(farthest), jnp.minimum(firsts[index], farthest)
        first = _Bracket(zero, zero, zero + jnp.inf, zero, trial, best, jnp.int32(0))
        last = lax.while_loop(lambda bracket: bracket.fits < _MOST_FITS, refit, first)
        is_open = (last.far == jnp.inf) & (last.fits == _MOST_FITS)
        return jnp.where(rise >= 0, jnp.where(is_open, bound, at(last.trial)), jnp.nan)

    signs = jnp.repeat(jnp.array([-1, 1], best.dtype), len(best))
    ends = lax.map(end, (jnp.tile(jnp.arange(len(best)), 2), signs))
    return unravel(ends[: len(best)]), unravel(ends[len(best) :])
