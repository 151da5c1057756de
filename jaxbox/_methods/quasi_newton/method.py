"""Projected quasi-Newton steps judged by gradients alone, with ASTR1B as their safeguard."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.checks import as_size
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Bound, Tree
from jaxbox._methods.protocol import Point, Rule, Verdict, bounded_method
from jaxbox._methods.quasi_newton import fallback, inverse_hessian, scaling, sizes, watchdog
from jaxbox._methods.quasi_newton.judging import is_steady, judged
from jaxbox._methods.quasi_newton.learning import begun_anew, learnt
from jaxbox._methods.quasi_newton.secant import Secant, secant_between, usable
from jaxbox._methods.quasi_newton.state import QuasiNewtonState
from jaxbox._methods.quasi_newton.steps import chosen
from jaxbox._methods.quasi_newton.watchdog import FAST, PROBE, START

_FIRST_RADIUS = 0.02


def _restarted_if(condition: Any, state: QuasiNewtonState) -> QuasiNewtonState:
    fresh = watchdog.init(state.radius.dtype)
    return state._replace(watchdog=trees.select(condition, fresh, state.watchdog))


def _sized(state: QuasiNewtonState, point: Point) -> QuasiNewtonState:
    """Guesses the sizes at the start, after trying out the smallest, and on a restart."""

    def guessed() -> tuple[sizes.Sizes, jax.Array]:
        found = sizes.guess(state.sizes, point, state.inverse.is_full)
        return found, jnp.where(found.trying, 1, _FIRST_RADIUS).astype(state.radius.dtype)

    kept = lambda: (state.sizes, state.radius)
    found, radius = control.cond(state.watchdog.mode == START, guessed, kept)
    return state._replace(sizes=found, radius=radius)


def _restarted_after_trial(
    state: QuasiNewtonState, old: QuasiNewtonState, secant: Secant
) -> QuasiNewtonState:
    """The smallest variables have been tried out once their slopes change. A short step follows."""
    steady = state.verdict.accepted & is_steady(secant) & (secant.criticality > 0)
    over = control.once(state.sizes.trying & (old.watchdog.mode != START) & ~steady)
    radius = jnp.where(over, _FIRST_RADIUS**2 * old.length, state.radius)
    return _restarted_if(over, state._replace(radius=radius))


# Outside `jit`, each update would otherwise compile its branches anew.
@functools.partial(jax.jit, inline=True)
def _step(point: Point, old: QuasiNewtonState) -> tuple[Packed, QuasiNewtonState]:
    old = _sized(_restarted_if(point.hints.insists, old), point)
    point = point._replace(grads=sizes.felt(old.sizes, point.grads))
    before = point._replace(params=old.accepted_params, grads=old.accepted_grads)
    after = point._replace(grads=usable(point.grads, before.grads))
    secant = secant_between(before, point, after.grads, old.sizes.units, old.watchdog.mode == PROBE)

    state = begun_anew(judged(old, point, after.grads, secant), old, secant)
    state = learnt(state, old, secant)
    grown = sizes.grown(
        old.sizes, before, after, secant, old.watchdog.mode == FAST, state.inverse.is_full
    )
    state = _restarted_after_trial(state._replace(sizes=grown), old, secant)

    choice = chosen(state, old, point, secant)
    inverse = inverse_hessian.keep_if(choice.trusts_inverse, state.inverse)
    return choice.step, state._replace(
        length=choice.length, inverse=inverse, fallback=choice.fallback
    )


def _propose(point: Point, old: QuasiNewtonState, **_: Any) -> tuple[Packed, QuasiNewtonState]:
    return _step(point, old)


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
    memory = as_size("memory", memory)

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

    return bounded_method(
        lower, upper, Rule(init, _propose, _convert, scales=lambda state: state.sizes.units)
    )
