"""Projected quasi-Newton steps judged by gradients alone, with ASTR1B as their safeguard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.checks import check_size
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Bound, Tree
from jaxbox._methods.protocol import Hints, Point, Rule, Verdict, bounded_method
from jaxbox._methods.quasi_newton import fallback, inverse_hessian, scaling, sizes, watchdog
from jaxbox._methods.quasi_newton.inverse_hessian import InverseHessian
from jaxbox._methods.quasi_newton.secant import Secant, secant_between, usable
from jaxbox._methods.quasi_newton.state import QuasiNewtonState
from jaxbox._methods.quasi_newton.watchdog import FALLBACK, FAST, PROBE, START

_FIRST_RADIUS = 0.01
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 100.0
_LEAST_CUT, _MOST_CUT, _NON_FINITE_CUT = 0.5, 0.1, 0.25
_STEADY_SLOPE, _POOR_SHARE = 0.1, 0.25
_HOLDING_REACH = 0.5
_WORST_MISMATCH = 1e3


class _Choice(NamedTuple):
    step: Packed
    length: jax.Array
    trusts_inverse: jax.Array


def _growth(secant: Secant) -> jax.Array:
    """How much longer the next step may be: far, if the gradient hardly changed along this one."""
    linearity = jnp.where(secant.bending > 0, jnp.abs(secant.slope) / secant.bending, jnp.inf)
    return jnp.where(linearity > _LEAST_GROWTH, jnp.minimum(linearity, _MOST_GROWTH), _LEAST_GROWTH)


def _learn(
    state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant
) -> tuple[QuasiNewtonState, Packed]:
    """Updates H by the last fast step, and gives the diagonal from which H starts."""
    fast = (old.watchdog.mode == FAST) & secant.finite
    # A wild overshoot says little about the curvature here, unless no shorter step exists.
    telling = fast & ((secant.best_fraction > _MOST_CUT) | old.verdict.lost)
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
    gain = jnp.where(good, fitted, jnp.where(concave, state.gain * _growth(secant), state.gain))
    info = jnp.finfo(gain.dtype)
    gain = jnp.clip(gain, info.tiny, info.max * info.eps)
    initial = optax.tree.scale(gain, diagonal)

    pair = scaled(secant.step, root), scaled(secant.change, root)
    inverse = inverse_hessian.lengthen(
        inverse_hessian.learn(state.inverse, good, *pair, initial, state.watchdog.crawls),
        scaled(secant.step, lax.rsqrt(-secant.slope / 2), concave & (secant.slope < 0)),
        jnp.where(concave & state.verdict.lost, _LEAST_GROWTH, 1),
    )
    return state._replace(gain=gain, scaling=scales, inverse=inverse), initial


def _fast_steps(base: Point, inverse: InverseHessian, initial: Packed) -> tuple[Packed, Packed]:
    """The quasi-Newton step, and the scaled gradient step to take if that goes uphill.

    Variables that the gradient step would carry well past a bound go to it and are held there.
    """
    plain = jax.tree.map(lambda d, g: -d * g, initial, base.grads)
    room = geometry.room(base.grads, base.params, base.box)
    held = jax.tree.map(lambda r, p: r <= _HOLDING_REACH * jnp.abs(p), room, plain)
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), held, tree)
    newton = inverse_hessian.apply(inverse, free(base.grads), free(initial))
    return jax.tree.map(lambda h, p, n: jnp.where(h, p, -n), held, plain, newton), plain


def _next_radius(
    state: QuasiNewtonState, secant: Secant, passed: jax.Array, hints: Hints
) -> jax.Array:
    # Where only the values speak against the step, they say how far it should have gone.
    by_values = secant.slope / (2 * (secant.slope - hints.change))
    cut = jnp.clip(
        jnp.where(secant.decreases, by_values, secant.best_fraction), _MOST_CUT, _LEAST_CUT
    )
    shorter = state.length * jnp.where(secant.finite & ~jnp.isnan(cut), cut, _NON_FINITE_CUT)
    longer = jnp.maximum(state.radius, _growth(secant) * state.length)
    radius = jnp.where(
        state.watchdog.mode == FAST, jnp.where(passed, longer, shorter), state.radius
    )
    # Rejections that noise caused said nothing about the radius.
    noise_found = (state.watchdog.mode == PROBE) & (secant.discrepancy > watchdog.LEAST_NOISE)
    radius = jnp.where(noise_found, jnp.maximum(radius, state.length / _MOST_CUT), radius)
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, info.tiny, info.max / 4)


def _leaps(secant: Secant, hints: Hints) -> jax.Array:
    """Whether the step ends where a slope has died, having gained little of what it promised.

    A cubic through such values and slopes is lowest on the way.
    """
    return (secant.dies > 0) & (hints.change > _POOR_SHARE * secant.slope)


def _is_steady(secant: Secant) -> jax.Array:
    return secant.bending < _STEADY_SLOPE * secant.effort


def _passes(state: QuasiNewtonState, secant: Secant, hints: Hints) -> jax.Array:
    gains = (secant.decreases | (hints.change < 0)) & ~_leaps(secant, hints)
    # Variables whose slopes change as soon as they double are truly small, and go back.
    gains &= ~state.sizes.trying | _is_steady(secant) | (state.radius > 1)
    # After a step lost to rounding, any move is welcome: it shakes `x` off a bad float.
    welcome = (state.watchdog.mode != FAST) | state.verdict.lost | hints.insists
    return control.once(secant.finite & (gains | welcome) & jnp.logical_not(hints.too_high))


def _judge(
    state: QuasiNewtonState, point: Point, grads: Packed, secant: Secant
) -> QuasiNewtonState:
    """Accepts or rejects `point`, and sets the radius and the mode that follow from that."""
    starting, fast = state.watchdog.mode == START, state.watchdog.mode == FAST
    passed, hints = _passes(state, secant, point.hints), point.hints
    state = state._replace(length=jnp.where(hints.insists, secant.length, state.length))
    overshoot = jnp.where(secant.finite & ~passed, secant.slope_ratio, 0)
    # If a shorter step overshoots as badly, the gradient at its start may be the one at fault.
    suspect = (state.overshoot < 0) & (overshoot < state.overshoot / 2)
    recalled = state.watchdog.wants_probe(state.length)
    accepted = control.once(passed & (~recalled | (hints.change < 0) | hints.insists))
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


def _careful_step(
    state: QuasiNewtonState, old: QuasiNewtonState, base: Point, secant: Secant
) -> tuple[Packed, fallback.Fallback]:
    """The ASTR1B step. A fallback begins with steps as short as the last sound ones."""
    noisy, slope = state.watchdog.noisy, secant.mean_slope
    adapted = fallback.adapt(
        old.fallback,
        jnp.where(secant.finite & jnp.logical_not(base.hints.too_high), secant.slope_ratio, -1),
    )
    rate = jnp.where(noisy, state.watchdog.stride, jnp.minimum(state.gain * slope, old.length) / 10)
    begins = (old.watchdog.mode == PROBE) & ~old.watchdog.noisy
    return fallback.step(fallback.restart_if(begins, adapted, slope, rate), base, ~noisy)


def _begun_anew(state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant) -> QuasiNewtonState:
    """Forgets H at the start, and after heavy noise, under which pairs are worthless."""
    anew = (old.watchdog.mode == START) | ((old.watchdog.mode == PROBE) & old.watchdog.noisy)
    return state._replace(
        gain=jnp.where(anew, state.radius / secant.mean_slope, state.gain),
        inverse=inverse_hessian.keep_if(~anew, state.inverse),
    )


def _choose(state: QuasiNewtonState, base: Point, initial: Packed, careful: Packed) -> _Choice:
    """The careful step in a fallback; else the quasi-Newton step, unless that goes uphill.

    Every candidate is computed and one selected, since branches cost more than they save.
    """
    falling = state.watchdog.mode == FALLBACK
    newton, plain = _fast_steps(base, state.inverse, initial)
    feasible = geometry.relative_to(base.box, base.params)
    newton = geometry.clip(newton, feasible)
    other = geometry.clip(trees.select(falling, careful, plain), feasible)
    slope, newton_length, other_length = trees.totals(
        [trees.multiply(base.grads, newton)],
        [jax.tree.map(jnp.abs, step) for step in (newton, other)],
        dtype=state.radius.dtype,
    )
    # Clipping can leave a long step so nearly level that no part of it is ever accepted.
    discredited = state.verdict.lost & (newton_length > _WORST_MISMATCH * state.radius)
    descends = control.once((slope < 0) & (newton_length < jnp.inf) & ~discredited)
    step, length = trees.select(descends & ~falling, (newton, newton_length), (other, other_length))
    return _Choice(step, length, trusts_inverse=descends)


def _within_radius(state: QuasiNewtonState, choice: _Choice) -> tuple[Packed, jax.Array]:
    """The step and its length. A probe does not move, and a fallback needs no radius."""
    falling, probing = state.watchdog.mode == FALLBACK, state.watchdog.mode == PROBE
    limit = jnp.where(falling, jnp.finfo(state.radius.dtype).max, state.radius)
    fraction = jnp.where(probing, 0, jnp.where(choice.length > limit, limit / choice.length, 1))
    length = jnp.where(choice.length < limit, choice.length, limit)
    return optax.tree.scale(fraction, choice.step), jnp.where(probing, state.length, length)


def _sized(state: QuasiNewtonState, point: Point) -> QuasiNewtonState:
    """Guesses the sizes at the start, and once more after trying out the smallest."""

    def guessed() -> tuple[sizes.Sizes, jax.Array]:
        found = sizes.guess(point, ~state.sizes.trying, state.inverse.is_full)
        return found, jnp.where(found.trying, 1, _FIRST_RADIUS).astype(state.radius.dtype)

    kept = lambda: (state.sizes, state.radius)
    found, radius = control.cond(state.watchdog.mode == START, guessed, kept)
    return state._replace(sizes=found, radius=radius)


def _restarted_after_trial(
    state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant
) -> QuasiNewtonState:
    """The smallest variables have been tried out once their slopes change. A short step follows."""
    steady = state.verdict.accepted & _is_steady(secant) & (secant.criticality > 0)
    over = control.once(state.sizes.trying & (old.watchdog.mode != START) & ~steady)
    return state._replace(
        radius=jnp.where(over, _FIRST_RADIUS**2 * old.length, state.radius),
        watchdog=trees.select(over, watchdog.init(state.radius.dtype), state.watchdog),
    )


def _propose(point: Point, old: QuasiNewtonState, **_: Any) -> tuple[Packed, QuasiNewtonState]:
    old = _sized(old, point)
    point = point._replace(grads=sizes.felt(old.sizes, point.grads))
    before = point._replace(params=old.accepted_params, grads=old.accepted_grads)
    after = point._replace(grads=usable(point.grads, before.grads))
    secant = secant_between(before, point, after.grads, old.sizes.units, old.watchdog.mode == PROBE)

    state = _begun_anew(_judge(old, point, after.grads, secant), old, secant)
    state, initial = _learn(state, old, secant)
    grown = sizes.grown(
        old.sizes, before, after, secant, old.watchdog.mode == FAST, state.inverse.is_full
    )
    state = _restarted_after_trial(state._replace(sizes=grown), old, secant)

    base = point._replace(params=state.accepted_params, grads=state.accepted_grads)
    local = base.in_units(state.sizes.units)
    careful, fallback_state = _careful_step(state, old, local, secant)
    choice = _choose(state, local, initial, careful)
    step, length = _within_radius(state, choice)

    inverse = inverse_hessian.keep_if(choice.trusts_inverse, state.inverse)
    state = state._replace(length=length, inverse=inverse, fallback=fallback_state)
    step = trees.finite_part(trees.multiply(step, state.sizes.units))
    return optax.tree.add(optax.tree.sub(base.params, point.params), step), state


def _convert(state: QuasiNewtonState, change: Callable[[Tree], Tree]) -> QuasiNewtonState:
    return state._replace(accepted_params=change(state.accepted_params))


def quasi_newton(
    lower: Bound = None, upper: Bound = None, *, memory: int = 10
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
        memory: the secant pairs kept. With at most memory² variables the full matrix is kept
            instead.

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

    def init(params: Packed, box: Box, layout: Layout) -> QuasiNewtonState:
        dtype = layout.dtype
        zero = lambda: jnp.zeros((), dtype)
        return QuasiNewtonState(
            verdict=Verdict(jnp.zeros((), bool), jnp.zeros((), bool)),
            accepted_params=jax.tree.map(jnp.copy, params),
            accepted_grads=optax.tree.zeros_like(params),
            radius=jnp.full((), _FIRST_RADIUS, dtype),
            length=zero(),
            overshoot=zero(),
            gain=zero(),
            scaling=scaling.init(params),
            inverse=inverse_hessian.init(params, memory),
            watchdog=watchdog.init(dtype),
            fallback=fallback.init(params),
            sizes=sizes.init(params),
        )

    return bounded_method(lower, upper, Rule(init, _propose, _convert))
