"""TRInf, the paper's comparison method: a classical trust region in the ∞-norm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox import _box, _mesh, _tree
from jaxbox._bounds import Box
from jaxbox._curvature import with_extra_args
from jaxbox._krylov import krylov_step
from jaxbox._method import Point, bounded_method
from jaxbox._part import Part, check_part
from jaxbox._steps import Model, build_model, cauchy_step
from jaxbox._tree import Tree

_ACCEPT, _EXPAND = 1e-4, 0.95


class TrinfState(NamedTuple):
    radius: jax.Array
    num_trials: jax.Array
    """Steps tried, rejected ones included: what the paper counts as iterations."""
    curvature: Any
    unjudged: jax.Array
    """The last criticality, if the step taken there was too small for values to judge; else 0."""


class _Trial(NamedTuple):
    step: Tree
    radius: jax.Array
    num_trials: jax.Array
    settled: jax.Array
    unjudged: jax.Array


def _model(point: Point, grads: Tree, matvec: Any, radius: jax.Array) -> Model:
    """The model whose linear step follows the gradient, projected, as far as the radius.

    The corner that minimises the linear model would move every variable by the full radius,
    however small its slope, and so solves fewer problems.
    """
    feasible = _box.relative_to(point.box, point.params)
    room = _box.room(grads, point.params, point.box)
    free = jax.tree.map(lambda g, r: jnp.where(r > 0, g, 0), grads, room)
    reach = jax.tree.map(lambda g, r: jnp.where(r >= radius, g, 0), grads, room)
    steepest = _tree.max_abs(reach)
    steepest = jnp.where(steepest > 0, steepest, jnp.finfo(radius.dtype).tiny)
    downhill = jax.tree.map(lambda g: -radius * jnp.clip(g / steepest, -1, 1), free)
    radii = jax.tree.map(lambda g: jnp.zeros_like(g) + radius, grads)
    return build_model(grads, matvec, _box.clip(downhill, feasible), radii, feasible)


def trinf(
    lower: Any, upper: Any, *, curvature: Part | None = None
) -> optax.GradientTransformationExtraArgs:
    """A trust region that compares objective values, so it is fast but not for noise.

    It takes gradients and returns steps; `update` needs the extra args `value` and `value_fn`.
    One update halves the radius, from 1 at first, until a step achieves 1e-4 of the decrease
    that the model predicts, and doubles it after 0.95. The step is zero only when the radius
    has collapsed to rounding, which `minimize` reports as stalled.

    Args:
        lower: None, a scalar, an array or list, or a pytree (prefix) of those.
        upper: likewise.
        curvature: the model's Hessian, as for `astr1b`; with one, steps are Krylov steps.

    >>> import jaxbox
    >>> float(jaxbox.minimize(lambda x: (x - 2) ** 2, 0.5, 0, 1, method=jaxbox.trinf).x)
    1.0
    """
    if curvature is not None:
        check_part("curvature", curvature, "exact_curvature()")
    step_rule = cauchy_step() if curvature is None else krylov_step()

    def init(params: Tree, box: Box) -> TrinfState:
        radius = jnp.ones((), _tree.working_dtype(params))
        curvature_state = () if curvature is None else curvature.init(params)
        return TrinfState(radius, jnp.int32(0), curvature_state, jnp.zeros_like(radius))

    def propose(
        point: Point,
        state: TrinfState,
        *,
        value: Any = None,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[Tree, TrinfState]:
        if value is None or value_fn is None:
            raise TypeError(
                "trinf needs objective values: call `update(grads, state, params, value=..., "
                "value_fn=...)`, or give `minimize` a `fun`."
            )
        info = jnp.finfo(state.radius.dtype)
        grads, matvec, curvature_state = _tree.finite_part(point.grads), None, state.curvature
        if curvature is not None:
            matvec, curvature_state = curvature.update(
                grads, curvature_state, point.given, value_fn=value_fn, **extra_args
            )
        objective = with_extra_args(value_fn, extra_args)
        value = _tree.cast(value, info.dtype)
        # Near a solution both decreases drown in the value's rounding. Such a step is accepted,
        # and the next gradient decides whether the radius shrinks.
        criticality = _box.chi_norm(grads, point.params, point.box)
        overshot = (state.unjudged > 0) & (criticality >= state.unjudged)
        rounding = 10 * info.eps * jnp.abs(value)
        given_box = _tree.cast_like(point.box, Box(point.given, point.given))

        def attempt(last: _Trial) -> _Trial:
            model = _model(point, grads, matvec, last.radius)
            step, _ = step_rule.update(model, ())
            trial = _box.land(jax.tree.map(jnp.asarray, point.given), step, given_box)
            achieved = value - _tree.cast(objective(trial), info.dtype)
            predicted = -model.value(step)
            ratio = (achieved + rounding) / (predicted + rounding)
            accepted = (ratio >= _ACCEPT) & jnp.isfinite(achieved)
            length = _tree.max_abs(step)
            unjudged = predicted < rounding
            # Without curvature every step fills the radius, so expanding blindly never settles.
            expands = (ratio >= _EXPAND) & ~(unjudged & (curvature is None))
            grown = jnp.where(expands, jnp.maximum(last.radius, 2 * length), last.radius)
            moved = _box.exceeds_rounding(step, point.given)
            collapsed = _tree.every(jax.tree.map(jnp.logical_not, moved))
            radius = jnp.where(accepted, grown, jnp.where(collapsed, last.radius, length / 2))
            step = _tree.select(accepted, step, optax.tree.zeros_like(step))
            count = optax.safe_increment(last.num_trials)
            radius = jnp.minimum(radius, info.max / 4)
            return _Trial(step, radius, count, accepted | collapsed, unjudged)

        start = _Trial(
            step=optax.tree.zeros_like(grads),
            radius=jnp.where(
                overshot, state.radius / (2 if curvature is None else 8), state.radius
            ),
            num_trials=state.num_trials,
            settled=~jnp.isfinite(value),
            unjudged=jnp.bool(False),
        )
        end = lax.while_loop(lambda trial: ~trial.settled, attempt, _mesh.adopt(start))
        unjudged = jnp.where(end.unjudged, criticality, 0)
        return end.step, TrinfState(end.radius, end.num_trials, curvature_state, unjudged)

    return bounded_method(lower, upper, init, propose)
