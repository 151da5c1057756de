"""The next step of `quasi_newton`. Steps start at the accepted point, in units of the sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._box import geometry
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


def _shortened(
    newton: Packed, base: Point, state: QuasiNewtonState, old: QuasiNewtonState
) -> Packed:
    """To the radius, since clipping first would bend a long step until no part of it descends.

    But where the objective has just proved nearly linear, clipping first is what brings many
    variables to their bounds at once.
    """

    def movable(n: jax.Array, x: jax.Array, low: Any, high: Any) -> jax.Array:
        return jnp.where(((n < 0) & (x == low)) | ((n > 0) & (x == high)), 0, n)

    length = trees.max_abs(jax.tree.map(movable, newton, base.params, *base.box))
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


def _gradient_step(state: QuasiNewtonState, base: Point) -> Packed:
    grads = trees.multiply(base.grads, state.sizes.units)
    return jax.tree.map(lambda d, g: -d * g, state.initial, grads)


def _newton_step(state: QuasiNewtonState, old: QuasiNewtonState, base: Point) -> Packed:
    """Variables that the gradient step would carry well past a bound go to it and are held."""
    initial, plain, units = state.initial, _gradient_step(state, base), state.sizes.units
    # Tests on the box as it is given spare XLA from storing it in other units.
    room = geometry.room(base.grads, base.params, base.box)
    held = jax.tree.map(lambda r, p, u: r <= _HOLDING_REACH * jnp.abs(p) * u, room, plain, units)
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), held, tree)
    # A few pairs serve better without the gradient changes of held variables.
    diagonal = initial if state.inverse.is_full else free(initial)
    times_h = lambda vector: free(inverse_hessian.apply(state.inverse, free(vector), diagonal))

    grads, _, box, *_ = base.in_units(units)
    newton = jax.tree.map(lambda h, p, n: jnp.where(h, p, -n), held, plain, times_h(grads))
    newton = _shortened(newton, base, state, old)
    if state.inverse.is_full:  # A few pairs know no valley well enough to pay for the product.
        excess = free(optax.tree.sub(newton, geometry.clip(newton, box)))
        newton = _drawn_in(newton, excess, times_h, initial)
    return geometry.clip(newton, box)


def _fast_step(state: QuasiNewtonState, old: QuasiNewtonState, base: Point) -> Choice:
    """The quasi-Newton step, or the scaled gradient step if that goes uphill. A probe stays put."""
    newton, grads = _newton_step(state, old, base), trees.multiply(base.grads, state.sizes.units)
    slope, length = trees.totals(
        [trees.multiply(grads, newton)], [trees.absolute(newton)], dtype=state.radius.dtype
    )

    def by_gradient() -> tuple[Packed, jax.Array]:
        box = base.in_units(state.sizes.units).box  # In here, so that only this branch pays.
        plain = geometry.clip(_gradient_step(state, base), box)
        return plain, trees.max_abs(plain)

    descends = control.once((slope < 0) & (length < jnp.inf))
    step, length = control.cond(descends, lambda: (newton, length), by_gradient)
    probing = state.watchdog.mode == PROBE
    fraction = jnp.where(probing, 0, jnp.where(length > state.radius, state.radius / length, 1))
    length = jnp.where(probing, state.length, geometry.at_most(length, state.radius))
    return Choice(optax.tree.scale(fraction, step), length, descends, old.fallback)


def _careful_step(
    state: QuasiNewtonState, old: QuasiNewtonState, base: Point, secant: Secant
) -> Choice:
    """The ASTR1B step. A fallback begins with steps as short as the last sound ones."""
    base = base.in_units(state.sizes.units)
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


def chosen(state: QuasiNewtonState, old: QuasiNewtonState, point: Point, secant: Secant) -> Choice:
    """With the step from `point`, by way of the accepted point."""

    def by(rule: Callable[..., Choice], *known: Any) -> Choice:
        base = point._replace(params=state.accepted_params, grads=state.accepted_grads)
        choice = rule(state, old, base, *known)
        step = trees.finite_part(trees.multiply(choice.step, state.sizes.units))
        return choice._replace(step=optax.tree.add(optax.tree.sub(base.params, point.params), step))

    falling = state.watchdog.mode == FALLBACK
    return control.cond(falling, lambda: by(_careful_step, secant), lambda: by(_fast_step))
