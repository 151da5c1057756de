"""Whether `quasi_newton` accepts a trial, and how long the next may be."""

import jax
import jax.numpy as jnp

from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._methods.protocol import Hints, Point, Verdict
from jaxbox._methods.quasi_newton import watchdog
from jaxbox._methods.quasi_newton.secant import Secant
from jaxbox._methods.quasi_newton.state import QuasiNewtonState
from jaxbox._methods.quasi_newton.watchdog import FAST, PROBE, START

LEAST_GROWTH, _CONCAVE_GROWTH, _MOST_GROWTH = 2.0, 10.0, 100.0
_LEAST_CUT, MOST_CUT, _NON_FINITE_CUT = 0.5, 0.1, 0.25
_STEADY_SLOPE, _POOR_SHARE, _LONG_MOVE = 0.1, 0.25, 4.0
_NEARLY_ALL = 0.99


def growth(secant: Secant) -> jax.Array:
    """How much longer the next step may be: far, if the gradient hardly changed along this one."""
    linearity = jnp.where(secant.bending > 0, jnp.abs(secant.slope) / secant.bending, jnp.inf)
    least = jnp.where(secant.curvature > 0, LEAST_GROWTH, _CONCAVE_GROWTH).astype(linearity.dtype)
    return jnp.where(linearity > least, jnp.minimum(linearity, _MOST_GROWTH), least)


def _next_radius(
    state: QuasiNewtonState, secant: Secant, passed: jax.Array, hints: Hints
) -> jax.Array:
    # Where only the values speak against the step, they say how far it should have gone.
    by_values = secant.slope / (2 * (secant.slope - hints.change))
    cut = jnp.clip(
        jnp.where(secant.decreases, by_values, secant.best_fraction), MOST_CUT, _LEAST_CUT
    )
    shorter = state.length * jnp.where(secant.finite & ~jnp.isnan(cut), cut, _NON_FINITE_CUT)
    longer = jnp.maximum(state.radius, growth(secant) * jnp.maximum(state.length, secant.length))
    radius = jnp.where(
        state.watchdog.mode == FAST, jnp.where(passed, longer, shorter), state.radius
    )
    # Rejections that noise caused said nothing about the radius.
    noise_found = (state.watchdog.mode == PROBE) & (secant.discrepancy > watchdog.LEAST_NOISE)
    radius = jnp.where(noise_found, jnp.maximum(radius, state.length / MOST_CUT), radius)
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, info.tiny, info.max / 4)


def _leaps(state: QuasiNewtonState, secant: Secant, hints: Hints) -> jax.Array:
    """Whether the step ends where a slope has died, and not because it found a minimum.

    If it gained little of what it promised, a cubic through the values and slopes is lowest on
    the way. If it was long and the radius set its length, it aimed at no minimum.
    """
    gains_little = (secant.dies > 0) & (hints.change > _POOR_SHARE * secant.slope)
    return gains_little | (
        (secant.dies > _LONG_MOVE) & (state.length >= _NEARLY_ALL * state.radius)
    )


def is_steady(secant: Secant) -> jax.Array:
    return secant.bending < _STEADY_SLOPE * secant.effort


def _passes(state: QuasiNewtonState, secant: Secant, hints: Hints) -> jax.Array:
    gains = (secant.decreases | (hints.change < 0)) & ~_leaps(state, secant, hints)
    # Variables whose slopes change as soon as they double are truly small, and go back.
    gains &= ~state.sizes.trying | is_steady(secant) | (state.radius > 1)
    # After a step lost to rounding, any move is welcome: it shakes `x` off a bad float.
    welcome = (state.watchdog.mode != FAST) | state.verdict.lost
    return control.once(secant.finite & (gains | welcome) & jnp.logical_not(hints.too_high))


def judged(
    state: QuasiNewtonState, point: Point, grads: Packed, secant: Secant
) -> QuasiNewtonState:
    """Accepts or rejects `point`, and sets the radius and the mode that follow from that."""
    starting, fast = state.watchdog.mode == START, state.watchdog.mode == FAST
    passed, hints = _passes(state, secant, point.hints), point.hints
    overshoot = jnp.where(secant.finite & ~passed, secant.slope_ratio, 0)
    # If a shorter step overshoots as badly, the gradient at its start may be the one at fault.
    suspect = (state.overshoot < 0) & (overshoot < state.overshoot / 2)
    recalled = state.watchdog.wants_probe(state.length)
    accepted = control.once(passed & (~recalled | (hints.change < 0)))
    moved, probe_next = secant.step_size > 0, control.once(recalled | suspect)
    report = watchdog.Report(
        accepted, moved, probe_next, secant.criticality, state.length, secant.discrepancy
    )
    return state._replace(
        verdict=Verdict(accepted, lost=fast & ~moved),
        accepted_params=trees.select(accepted | starting, point.params, state.accepted_params),
        accepted_grads=trees.select(accepted, grads, state.accepted_grads),
        radius=_next_radius(state, secant, passed, hints),
        overshoot=overshoot,
        watchdog=watchdog.update(state.watchdog, report),
    )
