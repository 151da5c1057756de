"""The quadratic model in a trust region, its Cauchy point, and steps that may replace it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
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
    lower = jax.tree.map(lambda low, r: jnp.clip(low, -r, r), feasible.lower, radius)
    upper = jax.tree.map(lambda high, r: jnp.clip(high, -r, r), feasible.upper, radius)
    if matvec is None:
        zero = optax.tree.zeros_like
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
    gamma = jnp.where(curvature > jnp.abs(slope), jnp.abs(slope) / curvature, 1)
    return optax.tree.scale(gamma, (linear_step, product))


@functools.cache
def cauchy_step() -> Part:
    """The minimiser of the model along the linear step: one product with B, or none."""
    return packable(Part(no_state, lambda model, state: (model.cauchy, state)))


def custom_step(fn: Callable[[QuadraticModel], Tree], tau: Scalar = 1.0) -> Part:
    """Your own step `fn(model)`, or the Cauchy step whenever yours breaks the paper's conditions.

    Yours must lie between `model.lower` and `model.upper`, which keeps it feasible and within the
    radius, and its model value must be at most `tau` times the Cauchy step's. `model` also has
    `grads`, `matvec(vector)`, `cauchy` and `value(step)`.
    """
    check_number("tau", tau, lambda t: 0 < t <= 1, "in (0, 1]")

    def update(model: QuadraticModel, state: tuple[()]) -> tuple[Tree, tuple[()]]:
        step = fn(model)
        check_alike("fn(model)", step, "params", model.grads)
        step = trees.cast_like(step, model.grads)
        clipped = geometry.clip(step, Box(model.lower, model.upper))
        inside = trees.every(jax.tree.map(jnp.equal, step, clipped))
        target = model.value(model.cauchy, model.cauchy_product)
        decreases = model.value(step) <= trees.cast(tau, target.dtype) * target
        return trees.select(inside & decreases, step, model.cauchy), state

    return Part(no_state, update)
