"""The next step of `quasi_newton`. Inside, the origin is the accepted point and sizes are 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._methods.protocol import Point
from jaxbox._methods.quasi_newton import fallback, inverse_hessian
from jaxbox._methods.quasi_newton.fallback import Fallback
from jaxbox._methods.quasi_newton.secant import Secant
from jaxbox._methods.quasi_newton.state import QuasiNewtonState
from jaxbox._methods.quasi_newton.watchdog import FALLBACK, PROBE

_HOLDING_REACH, _LEAP_IN_GAIN = 0.25, 3.0


class Choice(NamedTuple):
    step: Packed
    length: jax.Array
    trusts_inverse: jax.Array
    fallback: Fallback


def _shortened(newton: Packed, box: Box, state: QuasiNewtonState, old: QuasiNewtonState) -> Packed:
    """To the radius, since clipping first would bend a long step until no part of it descends.

    But where the objective has just proved nearly linear, clipping first is what brings many
    variables to their bounds at once.
    """
    movable = jax.tree.map(lambda n, c: jnp.where(c == 0, 0, n), newton, geometry.clip(newton, box))
    length = trees.max_abs(movable)
    shortens = (length > state.radius) & (state.gain <= _LEAP_IN_GAIN * old.gain)
    return optax.tree.scale(control.once(jnp.where(shortens, state.radius / length, 1)), newton)


def _drawn_in(
    step: Packed, excess: Packed, times_h: Callable[[Packed], Packed], initial: Packed
) -> Packed:
    """Takes back the `excess` over the box along the valley that H knows, where clipping would
    climb its wall. With one variable in excess, this is the model's minimum on that bound.
    """
    normal = jax.tree.map(jnp.divide, excess, initial)
    along = times_h(normal)
    depth, reach = trees.dots((normal, excess), (normal, along))
    share = 1 - float(jnp.finfo(depth.dtype).eps) ** 0.5  # Clipping the rest lands exactly.
    pull = jnp.where((reach > 0) & (reach < jnp.inf), -share * depth / reach, 0)
    return trees.axpy(pull, along, step)


def _candidates(
    state: QuasiNewtonState, old: QuasiNewtonState, base: Point, initial: Packed
) -> tuple[Packed, Packed]:
    """The quasi-Newton step, and the scaled gradient step to take if that goes uphill.

    Variables that the gradient step would carry well past a bound go to it and are held there.
    """
    plain = jax.tree.map(lambda d, g: -d * g, initial, base.grads)
    room = geometry.room(base.grads, base.params, base.box)
    held = jax.tree.map(lambda r, p: r <= _HOLDING_REACH * jnp.abs(p), room, plain)
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), held, tree)
    # A few pairs serve better without the gradient changes of held variables.
    diagonal = initial if state.inverse.is_full else free(initial)
    times_h = lambda vector: free(inverse_hessian.apply(state.inverse, free(vector), diagonal))

    newton = jax.tree.map(lambda h, p, n: jnp.where(h, p, -n), held, plain, times_h(base.grads))
    newton = _shortened(newton, base.box, state, old)
    if state.inverse.is_full:  # A few pairs know no valley well enough to pay for the product.
        excess = free(optax.tree.sub(newton, geometry.clip(newton, base.box)))
        newton = _drawn_in(newton, excess, times_h, initial)
    return geometry.clip(newton, base.box), geometry.clip(plain, base.box)


def _fast_step(
    state: QuasiNewtonState, old: QuasiNewtonState, base: Point, initial: Packed
) -> Choice:
    """The quasi-Newton step, unless that goes uphill. A probe does not move."""
    newton, plain = _candidates(state, old, base, initial)
    slope, newton_length, plain_length = trees.totals(
        [trees.multiply(base.grads, newton)],
        [trees.absolute(newton), trees.absolute(plain)],
        dtype=state.radius.dtype,
    )
    descends = control.once((slope < 0) & (newton_length < jnp.inf))
    step, length = trees.select(descends, (newton, newton_length), (plain, plain_length))
    probing = state.watchdog.mode == PROBE
    fraction = jnp.where(probing, 0, jnp.where(length > state.radius, state.radius / length, 1))
    length = jnp.where(probing, state.length, geometry.at_most(length, state.radius))
    return Choice(optax.tree.scale(fraction, step), length, descends, old.fallback)


def _careful_step(
    state: QuasiNewtonState, old: QuasiNewtonState, base: Point, secant: Secant
) -> Choice:
    """The ASTR1B step. A fallback begins with steps as short as the last sound ones."""
    noisy, slope = state.watchdog.noisy, secant.mean_slope
    adapted = fallback.adapt(
        old.fallback,
        jnp.where(secant.finite & jnp.logical_not(base.hints.too_high), secant.slope_ratio, -1),
    )
    rate = jnp.where(noisy, state.watchdog.stride, jnp.minimum(state.gain * slope, old.length) / 10)
    begins = (old.watchdog.mode == PROBE) & ~old.watchdog.noisy
    step, new = fallback.step(fallback.restart_if(begins, adapted, slope, rate), base, ~noisy)
    step = trees.finite_part(geometry.clip(step, base.box))
    return Choice(step, trees.max_abs(step), jnp.bool(True), new)


def chosen(
    state: QuasiNewtonState, old: QuasiNewtonState, point: Point, secant: Secant, initial: Packed
) -> Choice:
    """With the step from `point`, by way of the accepted point."""

    def by(rule: Callable[..., Choice], known: Any) -> Choice:
        base = point._replace(params=state.accepted_params, grads=state.accepted_grads)
        choice = rule(state, old, base.in_units(state.sizes.units), known)
        step = trees.finite_part(trees.multiply(choice.step, state.sizes.units))
        return choice._replace(step=optax.tree.add(optax.tree.sub(base.params, point.params), step))

    falling = state.watchdog.mode == FALLBACK
    return control.cond(falling, lambda: by(_careful_step, secant), lambda: by(_fast_step, initial))
