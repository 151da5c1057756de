"""The quadratic model in a trust region, its Cauchy point, and steps that may replace it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import optax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._core.checks import check_alike, check_number
from jaxbox._core.types import Scalar, Tree
from jaxbox._parts.part import Part, no_state, packable

Matvec = Callable[[Tree], Tree]


class QuadraticModel(NamedTuple):
    """Minimise gᵀs + ½ sᵀBs over lower <= s <= upper, the feasible part of the trust region."""

    grads: Tree
    matvec: Matvec
    lower: Tree
    upper: Tree
    cauchy: Tree
    cauchy_product: Tree
    """B times the Cauchy step."""

    def value(self, step: Tree, product: Tree = None) -> jax.Array:
        """The model's value at `step`. Pass B · step as `product` if it is known."""
        product = self.matvec(step) if product is None else product
        return trees.dot(step, trees.axpy(0.5, product, self.grads))


def build_model(
    grads: Tree, matvec: Matvec | None, linear_step: Tree, radius: Tree, feasible: Box
) -> QuadraticModel:
    lower = jax.tree.map(lambda low, r: xp.clip(low, -r, r), feasible.lower, radius)
    upper = jax.tree.map(lambda high, r: xp.clip(high, -r, r), feasible.upper, radius)
    if matvec is None:
        zero = trees.zeros_like
        return QuadraticModel(grads, zero, lower, upper, linear_step, zero(linear_step))

    def finite_matvec(vector: Tree) -> Tree:
        # A Hessian can be infinite where the gradient is fine, as that of x^1.5 is at 0.
        return trees.finite_part(matvec(vector))

    return QuadraticModel(
        grads, finite_matvec, lower, upper, *_cauchy_point(grads, finite_matvec, linear_step)
    )


def _cauchy_point(grads: Tree, matvec: Matvec, linear_step: Tree) -> tuple[Tree, Tree]:
    """γ · sᴸ with γ = min(1, |gᵀsᴸ| / sᴸᵀBsᴸ), and its product with B."""
    product = matvec(linear_step)
    slope, curvature = trees.dots((grads, linear_step), (linear_step, product))
    gamma = xp.where(curvature > xp.abs(slope), xp.abs(slope) / curvature, 1)
    return optax.tree.scale(gamma, (linear_step, product))


@functools.cache
def cauchy_step() -> Part:
    """The default step of `astr1b`: the minimiser of the quadratic model along the linear step s.

    That is γs with γ = min(1, |gᵀs| / sᵀBs), for the gradient g and the curvature B, and γ = 1
    where sᵀBs is not positive. It costs one product with B.

    Returns:
        A `Part`, for `astr1b(step=...)`.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> curvature = jaxbox.custom_curvature(lambda x, v: jnp.array([10, 20]) * v)
        >>> optimiser = jaxbox.astr1b(curvature=curvature, step=jaxbox.cauchy_step())
        >>> x, gradient = jnp.zeros(2), jnp.array([3.0, 3.0])
        >>> step, _ = optimiser.update(gradient, optimiser.init(x), x)
        >>> [round(entry, 3) for entry in step.tolist()]
        [-0.2, -0.2]

    References:
        Gratton, Jerad and Toint, arXiv:2406.15793.
    """
    return packable(Part(no_state, lambda model, state: (model.cauchy, state)))


def custom_step(fn: Callable[[QuadraticModel], Tree], tau: Scalar = 1.0) -> Part:
    """Your own step for `astr1b`, or the Cauchy step whenever yours would break the guarantee.

    Args:
        fn: `fn(model)` returns a step between `model.lower` and `model.upper`, which keep it in the
            box and the radius. `model` also has the gradient `grads`, the curvature's
            `matvec(vector)`, the Cauchy step `cauchy`, and the model's `value(step)`.
        tau: in (0, 1]. Your step must lower the model by this share of what the Cauchy step does.

    Returns:
        A `Part`, for `astr1b(step=...)`.

    Raises:
        ValueError: if `tau` is out of range.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> curvature = jaxbox.custom_curvature(lambda x, v: jnp.array([10, 20]) * v)
        >>> newton = jaxbox.custom_step(lambda model: -model.grads / jnp.array([10, 20]))
        >>> optimiser = jaxbox.astr1b(curvature=curvature, step=newton)
        >>> x, gradient = jnp.zeros(2), jnp.array([3.0, 3.0])
        >>> step, _ = optimiser.update(gradient, optimiser.init(x), x)
        >>> [round(entry, 3) for entry in step.tolist()]
        [-0.3, -0.15]

    References:
        Gratton, Jerad and Toint, arXiv:2406.15793.
    """
    check_number("tau", tau, lambda t: 0 < t <= 1, "in (0, 1]")

    def update(model: QuadraticModel, state: tuple[()]) -> tuple[Tree, tuple[()]]:
        step = fn(model)
        check_alike("fn(model)", step, "params", model.grads)
        step = trees.cast_like(step, model.grads)
        clipped = geometry.clip(step, Box(model.lower, model.upper))
        inside = trees.every(jax.tree.map(xp.equal, step, clipped))
        target = model.value(model.cauchy, model.cauchy_product)
        decreases = model.value(step) <= trees.cast(tau, target.dtype) * target
        return trees.select(inside & decreases, step, model.cauchy), state

    return Part(no_state, update)
