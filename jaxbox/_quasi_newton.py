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
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 100.0
_LEAST_CUT, _MOST_CUT, _NON_FINITE_CUT = 0.5, 0.1, 0.25
_HOLDING_REACH = 0.5
_WORST_MISMATCH = 1e3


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
    state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant
) -> tuple[QuasiNewtonState, Tree]:
    """Updates H by the last fast step, and gives the diagonal from which H starts."""
    fast = (old.watchdog.mode == FAST) & secant.finite
    # A wild overshoot says little about the curvature here, unless no shorter step exists.
    usable = fast & ((secant.best_fraction > _MOST_CUT) | old.verdict.lost)
    root = lax.rsqrt(secant.curvature)
    sizes = jnp.stack([secant.step_size, secant.change_size]) * root
    good = usable & (secant.curvature > 0) & (sizes[0] * sizes[1] < jnp.inf)

    def scaled(tree: Tree, factor: jax.Array, condition: jax.Array = good) -> Tree:
        return jax.tree.map(lambda leaf: jnp.where(condition, factor * leaf, 0), tree)

    unit_step = scaled(secant.step, 1 / secant.step_size)
    unit_change = scaled(secant.change, 1 / secant.change_size)
    scaling = _scaling.learn(state.scaling, good, unit_step, unit_change, sizes)
    diagonal = _scaling.diagonal(scaling, root.dtype)
    fitted = 1 / (sizes[1] ** 2 * _tree.dot(unit_change, _tree.multiply(diagonal, unit_change)))

    # With no positive curvature to fit, go further; but not if only the radius lost the step.
    concave = fast & secant.decreases & (secant.curvature <= 0) & (old.length > 0)
    concave &= ~state.verdict.lost | (old.length < old.radius)
    gain = jnp.where(good, fitted, jnp.where(concave, state.gain * _growth(secant), state.gain))
    info = jnp.finfo(gain.dtype)
    gain = jnp.clip(gain, info.tiny, info.max * info.eps)
    initial = optax.tree.scale(gain, diagonal)

    pair = scaled(secant.step, root), scaled(secant.change, root)
    inverse = _inverse_hessian.lengthen(
        _inverse_hessian.learn(state.inverse, good, *pair, initial),
        scaled(secant.step, lax.rsqrt(-secant.slope / 2), concave & (secant.slope < 0)),
        jnp.where(concave & state.verdict.lost, _LEAST_GROWTH, 1),
    )
    return state._replace(gain=gain, scaling=scaling, inverse=inverse), initial


def _fast_steps(base: Point, inverse: InverseHessian, initial: Tree) -> tuple[Tree, Tree]:
    """The quasi-Newton step, and the scaled gradient step to take if that goes uphill.

    Variables that the gradient step would carry well past a bound go to it and are held there.
    """
    plain = jax.tree.map(lambda d, g: -d * g, initial, base.grads)
    room = _box.room(base.grads, base.params, base.box)
    held = jax.tree.map(lambda r, p: r <= _HOLDING_REACH * jnp.abs(p), room, plain)
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), held, tree)
    newton = _inverse_hessian.apply(inverse, free(base.grads), free(initial))
    return jax.tree.map(lambda h, p, n: jnp.where(h, p, -n), held, plain, newton), plain


def _next_radius(state: QuasiNewtonState, secant: Secant, passed: jax.Array) -> jax.Array:
    cut = jnp.clip(secant.best_fraction, _MOST_CUT, _LEAST_CUT)
    shorter = state.length * jnp.where(secant.finite & ~jnp.isnan(cut), cut, _NON_FINITE_CUT)
    longer = jnp.maximum(state.radius, _growth(secant) * state.length)
    radius = jnp.where(
        state.watchdog.mode == FAST, jnp.where(passed, longer, shorter), state.radius
    )
    # Rejections that noise caused said nothing about the radius.
    noise_found = (state.watchdog.mode == PROBE) & (secant.discrepancy > _watchdog.LEAST_NOISE)
    radius = jnp.where(noise_found, jnp.maximum(radius, state.length / _MOST_CUT), radius)
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, info.tiny, info.max / 4)


def _judge(state: QuasiNewtonState, point: Point, secant: Secant) -> QuasiNewtonState:
    """Accepts or rejects `point`, and sets the radius and the mode that follow from that."""
    starting, fast = state.watchdog.mode == START, state.watchdog.mode == FAST
    # After a step lost to rounding, any move is welcome: it shakes `x` off a bad float.
    passed = secant.finite & (~fast | secant.decreases | state.verdict.lost)
    overshoot = jnp.where(secant.finite & ~passed, secant.slope_ratio, 0)
    # If a shorter step overshoots as badly, the gradient at its start may be the one at fault.
    suspect = (state.overshoot < 0) & (overshoot < state.overshoot / 2)
    recalled = state.watchdog.wants_probe(state.length)
    accepted, moved = passed & ~recalled, secant.step_size > 0
    return state._replace(
        verdict=Verdict(accepted, lost=fast & ~moved),
        accepted_params=_tree.select(accepted | starting, point.params, state.accepted_params),
        accepted_grads=_tree.select(accepted, secant.grads, state.accepted_grads),
        radius=_next_radius(state, secant, passed),
        overshoot=overshoot,
        watchdog=_watchdog.update(
            state.watchdog,
            accepted=accepted,
            probe_next=recalled | suspect,
            moved=moved,
            criticality=secant.criticality,
            length=state.length,
            discrepancy=secant.discrepancy,
        ),
    )


def _careful_step(
    state: QuasiNewtonState, old: QuasiNewtonState, base: Point, secant: Secant
) -> tuple[Tree, _fallback.Fallback]:
    """The ASTR1B step. A fallback begins with steps as short as the last sound ones."""
    noisy, slope = state.watchdog.noisy, secant.mean_slope
    fallback = _fallback.adapt(old.fallback, jnp.where(secant.finite, secant.slope_ratio, -1))
    rate = jnp.where(noisy, state.watchdog.stride, jnp.minimum(state.gain * slope, old.length) / 10)
    begins = (old.watchdog.mode == PROBE) & ~old.watchdog.noisy
    return _fallback.step(_fallback.restart_if(begins, fallback, slope, rate), base, ~noisy)


def _propose(point: Point, old: QuasiNewtonState, **_: Any) -> tuple[Tree, QuasiNewtonState]:
    probed = old.watchdog.mode == PROBE
    secant = _secant.between(old.accepted_params, old.accepted_grads, point, probed)
    state = _judge(old, point, secant)
    base = point._replace(params=state.accepted_params, grads=state.accepted_grads)

    # Pairs gathered under heavy noise are worthless, so fast steps then begin anew.
    anew = (old.watchdog.mode == START) | (probed & old.watchdog.noisy)
    state = state._replace(
        gain=jnp.where(anew, state.radius / secant.mean_slope, state.gain),
        inverse=_inverse_hessian.keep_if(~anew, state.inverse),
    )
    state, initial = _learn(state, old, secant)

    # Every candidate is computed and one selected, since branches cost more than they save.
    falling, probing = state.watchdog.mode == FALLBACK, state.watchdog.mode == PROBE
    newton, plain = _fast_steps(base, state.inverse, initial)
    careful, fallback = _careful_step(state, old, base, secant)
    feasible = _box.relative_to(base.box, base.params)
    newton, other = (
        _box.clip(s, feasible) for s in (newton, _tree.select(falling, careful, plain))
    )
    slope, newton_length, other_length = _tree.totals(
        [_tree.multiply(base.grads, newton)],
        [jax.tree.map(jnp.abs, step) for step in (newton, other)],
        dtype=state.radius.dtype,
    )
    # Clipping can leave a long step so nearly level that no part of it is ever accepted.
    discredited = state.verdict.lost & (newton_length > _WORST_MISMATCH * state.radius)
    descends = (slope < 0) & (newton_length < jnp.inf) & ~discredited
    use_newton = descends & ~falling
    length = jnp.where(use_newton, newton_length, other_length)
    limit = jnp.where(falling, jnp.finfo(length.dtype).max, state.radius)
    fraction = jnp.where(probing, 0, jnp.where(length > limit, limit / length, 1))
    step = _tree.finite_part(optax.tree.scale(fraction, _tree.select(use_newton, newton, other)))
    state = state._replace(
        length=jnp.where(probing, old.length, jnp.where(length < limit, length, limit)),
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
            verdict=Verdict(jnp.zeros((), bool), jnp.zeros((), bool)),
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
