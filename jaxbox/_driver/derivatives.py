"""Derivatives of a solution, by the implicit function theorem.

A variable on an active bound moves with that bound. The others move so that their gradient
stays zero: H_FF ẋ_F = −(ġ_F + H_FA ẋ_A), solved by conjugate gradients without forming H.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import meshes, trees
from jaxbox._core.packing import Packed
from jaxbox._core.tracing import hessian_product
from jaxbox._core.types import Key, Tree
from jaxbox._driver.objective import Objective, directional

Outputs = tuple[Packed, jax.Array, Packed, Any]
"""x, value, gradient and aux."""

NO_SECOND_DERIVATIVE = (
    "This needs second derivatives of the objective, which JAX cannot take. With diffrax, pass "
    "`adjoint=diffrax.DirectAdjoint()`. Give a callback's derivative a `jax.custom_jvp` of its own."
)


def _conjugate_gradients(matvec: Callable[[Tree], Tree], right_side: Tree) -> Tree:
    """Gives NaN if the system has no solution. JAX's own fails on explicitly sharded arrays."""
    scale = trees.max_abs(right_side)
    scale = jnp.where(scale > 0, scale, 1)
    right_side = optax.tree.scale(1 / scale, right_side)
    initial = trees.dot(right_side, right_side)
    eps = jnp.finfo(initial.dtype).eps
    limit = min(100 + 20 * optax.tree.size(right_side), 2**31 - 1)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        solution, residual, direction, size, count = carry
        product = matvec(direction)
        length = size / trees.dot(direction, product)
        residual = trees.axpy(-length, product, residual)
        new_size = trees.dot(residual, residual)
        turned = trees.axpy(new_size / size, direction, residual)
        return trees.axpy(length, direction, solution), residual, turned, new_size, count + 1

    solution, _, _, size, _ = lax.while_loop(
        lambda carry: (carry[3] > (10 * eps) ** 2 * initial) & (carry[4] < limit),
        iterate,
        meshes.adopt(
            (optax.tree.zeros_like(right_side), right_side, right_side, initial, jnp.int32(0))
        ),
    )
    return optax.tree.scale(jnp.where(size <= eps * initial, scale, jnp.nan), solution)


def _where(mask: Tree, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(jnp.where, mask, chosen, other)


def _active(x: Tree, gradient: Tree, box: Box, hessian: Callable[[Tree], Tree]) -> Tree:
    """Variables that the gradient holds against a bound.

    A solve may stop just short of such a bound, since χ is small there. So a near one counts
    if the gradient, extrapolated to it, still pushes outward.
    """
    room = geometry.room(gradient, x, box)
    near = jax.tree.map(lambda r, g: r < jnp.minimum(jnp.abs(g), 1), room, gradient)
    gap = jax.tree.map(lambda n, r, g: jnp.where(n, -jnp.sign(g) * r, 0), near, room, gradient)
    return jax.tree.map(
        lambda n, r, g, change: (r == 0) | (n & ~(jnp.sign(g) * (g + change) <= 0)),
        near,
        room,
        gradient,
        hessian(gap),
    )


def _partial_derivative(
    function: Callable[[Objective], Any], objective: Objective, tangent: Objective
) -> Any:
    """The tangent of `function`, leaving alone the leaves that are not being differentiated."""
    leaves, structure = jax.tree.flatten(objective)
    tangents = dict(enumerate(jax.tree.leaves(tangent)))
    moving = {i: t for i, t in tangents.items() if not isinstance(t, SymbolicZero)}

    def of_moving(values: dict[int, Any]) -> Any:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@jax.custom_jvp
def differentiable(outputs: Outputs, objective: Objective, box: Box, key: Key) -> Outputs:
    """`outputs` unchanged, but with derivatives with respect to the objective and the box."""
    return outputs


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Outputs, Outputs]:
    _, objective, box, key = primals
    _, objective_dot, box_dot, _ = tangents
    outputs = differentiable(*primals)  # Not `primals[0]`, so that this rule has a derivative too.
    x, value, gradient, _ = outputs
    hessian = hessian_product(lambda x: objective.gradient(x, key)[1], x)
    active = _active(*lax.stop_gradient((x, gradient, box)), hessian)
    zeros = optax.tree.zeros_like(x)

    def bound_dot(zero: jax.Array, g: jax.Array, *sides: Any) -> jax.Array:
        low, high = (zero if isinstance(t, SymbolicZero) else t.astype(g.dtype) for t in sides)
        return jnp.where(g < 0, high, low)

    held_dot = _where(active, jax.tree.map(bound_dot, zeros, gradient, *box_dot), zeros)
    push = _partial_derivative(lambda o: o.gradient(x, key)[1], objective, objective_dot)
    push = optax.tree.add(push, hessian(held_dot))
    free_dot = lax.custom_linear_solve(
        lambda v: _where(active, v, hessian(_where(active, zeros, v))),
        _where(active, zeros, optax.tree.scale(-1, push)),
        # Masking the right side keeps NaN from an infinite slope out of the transposed solve.
        lambda matvec, b: _conjugate_gradients(matvec, _where(active, zeros, b)),
        symmetric=True,
    )
    x_dot = _where(active, held_dot, free_dot)
    gradient_dot = optax.tree.add(push, hessian(_where(active, zeros, free_dot)))

    value_dot, aux_dot = jnp.zeros_like(value), None
    if objective.has_value:
        value_dot, aux_dot = _partial_derivative(
            lambda o: o.value(x, key), objective, objective_dot
        )
        # The envelope theorem: free variables have no gradient, so the value needs no solve.
        value_dot += directional(gradient, held_dot)
    if objective.functions.has_aux:
        aux_at = lambda x: objective.value(x, key)[1]
        through_x = jax.jvp(aux_at, (x,), (x_dot,))[1]
        add = lambda a, b: a if a.dtype == jax.dtypes.float0 else a + b
        aux_dot = jax.tree.map(add, aux_dot, through_x)
    return outputs, (x_dot, value_dot, gradient_dot, aux_dot)


differentiable.defjvp(_jvp, symbolic_zeros=True)
