"""Projected quasi-Newton steps judged by gradients alone, with ASTR1B as their safeguard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox import _box, _fallback, _inverse_hessian, _scaling, _secant, _tree, _watchdog
from jaxbox._bounds import Box
from jaxbox._checks import check_size
from jaxbox._inverse_hessian import InverseHessian
from jaxbox._method import Point, Verdict, bounded_method
from jaxbox._secant import Secant
from jaxbox._tree import Tree
from jaxbox._watchdog import FALLBACK, FAST, PROBE, START

_FIRST_RADIUS = 0.01
_LEAST_GROWTH, _MOST_GROWTH = 2.5, 100.0
_LEAST_CUT, _MOST_CUT, _NON_FINITE_CUT = 0.5, 0.1, 0.25
_HOLDING_REACH = 0.5


class QuasiNewtonState(NamedTuple):
    verdict: Verdict
    accepted_params: Tree
    accepted_grads: Tree
    radius: jax.Array
    length: jax.Array
    """The ∞-norm of the last proposed step."""
    overshoot: jax.Array
    """The last trial's slope ratio if it was rejected, else 0."""
    gain: jax.Array
    """The factor on the diagonal scaling, in units of an inverse curvature."""
    scaling: _scaling.Scaling
    inverse: InverseHessian
    watchdog: _watchdog.Watchdog
    fallback: _fallback.Fallback


def _first_radius(params: Tree, box: Box) -> jax.Array:
    """Short, since nothing can vouch for a long step: its far end may lie in another valley."""
    widths = jax.tree.map(lambda x, low, high: jnp.zeros_like(x) + (high - low), params, *box)
    sizes = [jax.tree.map(jnp.abs, params), widths]
    size, width = _tree.totals([], sizes, dtype=_tree.working_dtype(params))
    return _FIRST_RADIUS * jnp.minimum(jnp.maximum(size, 1), width)


def _growth(secant: Secant) -> jax.Array:
    """How much longer the next step may be: far, if the gradient hardly changed along this one."""
    linearity = jnp.where(secant.bending > 0, jnp.abs(secant.slope) / secant.bending, jnp.inf)
    return jnp.where(linearity > _LEAST_GROWTH, jnp.minimum(linearity, _MOST_GROWTH), _LEAST_GROWTH)


def _learn(
    state: QuasiNewtonState, secant: Secant, usable: jax.Array, concave: jax.Array
) -> tuple[QuasiNewtonState, Tree]:
    """Updates the model by a `usable` pair, or lengthens its steps after a `concave` one."""
    root = lax.rsqrt(secant.curvature)
    sizes = jnp.stack([secant.step_size, secant.change_size]) * root
    good = usable & (secant.curvature > 0) & (sizes[0] * sizes[1] < jnp.inf)

    def scaled(tree: Tree, factor: jax.Array, condition: jax.Array = good) -> Tree:
        return jax.tree.map(lambda leaf: jnp.where(condition, factor * leaf, 0), tree)

    unit_step = scaled(secant.step, 1 / secant.step_size)
    unit_change = scaled(secant.change, 1 / secant.change_size)
    scaling = _scaling.learn(state.scaling, good, unit_step, unit_change, sizes)
    diagonal = _scaling.diagonal(scaling, root.dtype)

    fitted = (
        1 / (sizes[1] * _tree.dot(unit_change, _tree.multiply(diagonal, unit_change))) / sizes[1]
    )
    gain = jnp.where(good, fitted, jnp.where(concave, state.gain * _growth(secant), state.gain))
    info = jnp.finfo(gain.dtype)
    gain = jnp.clip(gain, info.tiny, info.max * info.eps)
    initial = optax.tree.scale(gain, diagonal)

    inverse = state.inverse.learn(
        good, scaled(secant.step, root), scaled(secant.change, root), initial
    )
    stretch = scaled(secant.step, lax.rsqrt(-secant.slope / 2), concave & (secant.slope < 0))
    return state._replace(gain=gain, scaling=scaling, inverse=inverse.stretch(stretch)), initial


def _fast_step(base: Point, inverse: InverseHessian, initial: Tree) -> tuple[Tree, Tree]:
    """The projected quasi-Newton step, and the scaled gradient step to take if it goes uphill.

    Variables that the gradient step would carry well past a bound go to it and are held there.
    """
    plain = jax.tree.map(lambda d, g: -d * g, initial, base.grads)
    room = _box.room(base.grads, base.params, base.box)
    held = jax.tree.map(lambda r, p: r <= _HOLDING_REACH * jnp.abs(p), room, plain)
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), held, tree)
    newton = inverse.apply(free(base.grads), free(initial))
    direction = jax.tree.map(lambda h, p, n: jnp.where(h, p, -n), held, plain, newton)
    feasible = _box.relative_to(base.box, base.params)
    return _box.clip(direction, feasible), _box.clip(plain, feasible)


def _judge(
    state: QuasiNewtonState, point: Point
) -> tuple[QuasiNewtonState, Secant, jax.Array, jax.Array]:
    """Accepts or rejects `point`, and sets the radius and the mode that follow from that."""
    watchdog = state.watchdog
    starting, fast, probing = (watchdog.mode == mode for mode in (START, FAST, PROBE))
    secant = _secant.between(state.accepted_params, state.accepted_grads, point, probing)
    finite = secant.criticality < jnp.inf
    grads = _secant.usable(point.grads, state.accepted_grads)

    passed = finite & (~fast | secant.decreases)
    overshoot = jnp.where(finite & ~passed, secant.slope_ratio, 0)
    # If a shorter step overshoots as badly, the gradient at its start may be the one at fault.
    suspect = (state.overshoot < 0) & (overshoot < state.overshoot / 2)
    recalled = watchdog.wants_probe(state.length)
    accepted = passed & ~recalled

    cut = jnp.clip(secant.best_fraction, _MOST_CUT, _LEAST_CUT)
    shorter = state.length * jnp.where(finite & (cut == cut), cut, _NON_FINITE_CUT)
    longer = jnp.maximum(state.radius, _growth(secant) * state.length)
    radius = jnp.where(fast, jnp.where(passed, longer, shorter), state.radius)
    # Rejections that noise caused said nothing about the radius.
    radius = jnp.where(
        probing & (secant.discrepancy > 1e-3), jnp.maximum(radius, 10 * state.length), radius
    )
    info = jnp.finfo(radius.dtype)

    watchdog = _watchdog.update(
        watchdog,
        accepted=accepted,
        probe_next=recalled | suspect,
        moved=secant.step_size > 0,
        criticality=secant.criticality,
        length=state.length,
        discrepancy=secant.discrepancy,
    )
    state = state._replace(
        verdict=Verdict(accepted),
        accepted_params=_tree.select(accepted | starting, point.params, state.accepted_params),
        accepted_grads=_tree.select(accepted, grads, state.accepted_grads),
        radius=jnp.clip(radius, info.tiny, info.max / 4),
        overshoot=overshoot,
        watchdog=watchdog,
    )
    return state, secant, finite, passed


def _propose(point: Point, old: QuasiNewtonState, **_: Any) -> tuple[Tree, QuasiNewtonState]:
    state, secant, finite, passed = _judge(old, point)
    was, now = old.watchdog, state.watchdog
    base = point._replace(params=state.accepted_params, grads=state.accepted_grads)

    # Pairs gathered under heavy noise are worthless, so fast steps then begin anew.
    anew = (was.mode == START) | ((was.mode == PROBE) & was.noisy)
    mean_slope = secant.steepness / max(optax.tree.size(point.params), 1)
    unit = jnp.maximum(mean_slope, jnp.finfo(mean_slope.dtype).tiny)
    state = state._replace(gain=jnp.where(anew, state.radius / unit, state.gain))
    fast = (was.mode == FAST) & finite
    lost = fast & (secant.step_size == 0) & (old.length > 0)
    state = state._replace(inverse=_inverse_hessian.keep_if(~anew & ~lost, state.inverse))
    state, initial = _learn(
        state,
        secant,
        usable=fast & (secant.best_fraction > _MOST_CUT),
        concave=fast & passed & (secant.curvature <= 0) & (old.length > 0),
    )
    newton, plain = _fast_step(base, state.inverse, initial)

    fallback = _fallback.adapt(old.fallback, jnp.where(finite, secant.slope_ratio, -1))
    rate = jnp.where(now.noisy, now.stride, jnp.minimum(state.gain * unit, old.length) / 10)
    fallback = _fallback.restart_if((was.mode == PROBE) & ~was.noisy, fallback, unit, rate)
    careful, fallback = _fallback.step(fallback, base, use_chi=~now.noisy)
    falling = now.mode == FALLBACK
    feasible = _box.relative_to(base.box, base.params)
    plain = _tree.select(falling, _box.clip(careful, feasible), plain)

    slope, newton_length, plain_length = _tree.totals(
        [_tree.multiply(base.grads, newton)],
        [jax.tree.map(jnp.abs, step) for step in (newton, plain)],
        dtype=unit.dtype,
    )
    descends = (slope < 0) & (newton_length < jnp.inf)
    use_newton = descends & ~falling
    length = jnp.where(use_newton, newton_length, plain_length)
    limit = jnp.where(falling, jnp.inf, state.radius)
    fraction = jnp.where(now.mode == PROBE, 0, jnp.where(length > limit, limit / length, 1))
    step = _tree.finite_part(optax.tree.scale(fraction, _tree.select(use_newton, newton, plain)))
    state = state._replace(
        length=jnp.where(now.mode == PROBE, old.length, jnp.minimum(length, limit)),
        inverse=_inverse_hessian.keep_if(descends, state.inverse),
        fallback=fallback,
    )
    return optax.tree.add(optax.tree.sub(base.params, point.params), step), state


def quasi_newton(
    lower: Any, upper: Any, *, memory: int = 10
) -> optax.GradientTransformationExtraArgs:
    """Projected BFGS steps that need no objective values, safeguarded by ASTR1B.

    It takes one gradient an update and returns a step to a trial point. The next gradient
    judges that step by Δf ≈ ½ (g + g⁺)ᵀs; after a rejection the next update leads to a shorter
    trial from the last accepted point, which is `state.accepted_params`. When these steps stop
    reducing the criticality it measures the noise by a repeated gradient and takes
    Adagrad-weighted steps until fast ones may pay again.

    Args:
        lower: None, a scalar, an array or list, or a pytree (prefix) of those.
        upper: likewise.
        memory: the secant pairs kept. With at most 2 · memory variables the full matrix
            takes no more room, and is kept instead.

    >>> import jax, jaxbox, optax
    >>> optimiser, x = jaxbox.quasi_newton(0, 1), 0.5
    >>> state = optimiser.init(x)
    >>> for _ in range(5):
    ...     updates, state = optimiser.update(jax.grad(lambda x: (x - 2) ** 2)(x), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> float(x)
    1.0
    """
    check_size("memory", memory)

    def init(params: Tree, box: Box) -> QuasiNewtonState:
        dtype = _tree.working_dtype(params)
        zero = lambda: jnp.zeros((), dtype)
        return QuasiNewtonState(
            verdict=Verdict(jnp.zeros((), bool)),
            accepted_params=jax.tree.map(jnp.copy, params),
            accepted_grads=optax.tree.zeros_like(params),
            radius=_first_radius(params, box),
            length=zero(),
            overshoot=zero(),
            gain=zero(),
            scaling=_scaling.init(params),
            inverse=_inverse_hessian.init(params, memory),
            watchdog=_watchdog.init(dtype),
            fallback=_fallback.init(params),
        )

    return bounded_method(lower, upper, init, _propose)
