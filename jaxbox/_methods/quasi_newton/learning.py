"""What `quasi_newton` learns of the curvature from a step."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._methods.quasi_newton import inverse_hessian, scaling
from jaxbox._methods.quasi_newton.judging import LEAST_GROWTH, MOST_CUT, growth
from jaxbox._methods.quasi_newton.secant import Secant
from jaxbox._methods.quasi_newton.state import QuasiNewtonState
from jaxbox._methods.quasi_newton.watchdog import FAST, PROBE, START


def begun_anew(state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant) -> QuasiNewtonState:
    """Forgets H at the start, and after heavy noise, under which pairs are worthless."""
    anew = (old.watchdog.mode == START) | ((old.watchdog.mode == PROBE) & old.watchdog.noisy)
    return state._replace(
        gain=jnp.where(anew, state.radius / secant.mean_slope, state.gain),
        inverse=inverse_hessian.keep_if(~anew, state.inverse),
    )


def learnt(state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant) -> QuasiNewtonState:
    """Updates H by the last fast step."""
    fast = (old.watchdog.mode == FAST) & secant.finite
    # A wild overshoot says little about the curvature here, unless no shorter step exists.
    telling = fast & ((secant.best_fraction > MOST_CUT) | old.verdict.lost)
    root = lax.rsqrt(secant.curvature)
    norms = jnp.stack([secant.step_size, secant.change_size]) * root
    good = control.once(telling & (secant.curvature > 0) & (norms[0] * norms[1] < jnp.inf))

    def scaled(tree: Packed, factor: jax.Array, condition: jax.Array = good) -> Packed:
        return jax.tree.map(lambda leaf: jnp.where(condition, factor * leaf, 0), tree)

    unit_step = scaled(secant.step, 1 / secant.step_size)
    unit_change = scaled(secant.change, 1 / secant.change_size)
    scales = scaling.learn(state.scaling, good, unit_step, unit_change, norms)
    diagonal = trees.cast(scales.diagonal, root.dtype)
    fitted = 1 / (norms[1] ** 2 * trees.dot(unit_change, trees.multiply(diagonal, unit_change)))

    # With no positive curvature to fit, go further; but not if only the radius lost the step.
    concave = fast & secant.decreases & (secant.curvature <= 0) & (old.length > 0)
    concave = control.once(concave & (~state.verdict.lost | (old.length < old.radius)))
    gain = jnp.where(good, fitted, jnp.where(concave, state.gain * growth(secant), state.gain))
    info = jnp.finfo(gain.dtype)
    state = state._replace(gain=jnp.clip(gain, info.tiny, info.max * info.eps), scaling=scales)

    pair = scaled(secant.step, root), scaled(secant.change, root)
    pair = inverse_hessian.conjugated(state.inverse, pair)
    inverse = inverse_hessian.lengthen(
        inverse_hessian.learn(state.inverse, good, pair, state.initial),
        scaled(secant.step, lax.rsqrt(-secant.slope / 2), concave & (secant.slope < 0)),
        jnp.where(concave & state.verdict.lost, LEAST_GROWTH, 1),
    )
    return state._replace(inverse=inverse)
