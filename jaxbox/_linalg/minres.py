"""MINRES, which JAX lacks: a symmetric system, definite or not, from products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._core import control, trees
from jaxbox._core.types import Tree

Matvec = Callable[[Tree], Tree]


class _Lanczos(NamedTuple):
    solution: Tree
    vectors: tuple[Tree, Tree]
    """The last two of the basis."""
    directions: tuple[Tree, Tree]
    rotations: tuple[tuple[jax.Array, jax.Array], ...]
    """The cosine and sine of the last two."""
    coupling: jax.Array
    residual: jax.Array
    turns: jax.Array


def minres(
    matvec: Matvec, right_side: Tree, tol: float, limit: jax.Array
) -> tuple[Tree, jax.Array]:
    """Paige and Saunders' method, to a relative residual of `tol`. Also its iterations."""
    size, zeros = trees.norm(right_side), optax.tree.zeros_like(right_side)
    one, zero = jnp.ones_like(size), jnp.zeros_like(size)
    over = lambda tree, by: optax.tree.scale(jnp.where(by > 0, 1 / by, 0), tree)

    def iterate(last: _Lanczos) -> _Lanczos:
        (before, vector), ((cos0, sin0), (cos1, sin1)) = last.vectors, last.rotations
        product = trees.axpy(-last.coupling, before, matvec(vector))
        diagonal = trees.dot(vector, product)
        product = trees.axpy(-diagonal, vector, product)
        coupling = jnp.sqrt(trees.dot(product, product))

        far, near = sin0 * last.coupling, cos1 * cos0 * last.coupling + sin1 * diagonal
        lead = cos1 * diagonal - sin1 * cos0 * last.coupling
        pivot = jnp.hypot(lead, coupling)
        rest = trees.axpy(-near, last.directions[1], trees.axpy(-far, last.directions[0], vector))
        direction, cos, sin = optax.tree.scale(1 / pivot, rest), lead / pivot, coupling / pivot
        return _Lanczos(
            trees.axpy(cos * last.residual, direction, last.solution),
            (vector, over(product, coupling)),
            (last.directions[1], direction),
            ((cos1, sin1), (cos, sin)),
            coupling,
            -sin * last.residual,
            last.turns + 1,
        )

    vectors, rotations = (zeros, over(right_side, size)), ((one, zero), (one, zero))
    first = _Lanczos(zeros, vectors, (zeros, zeros), rotations, zero, size, jnp.int32(0))
    goal = size * tol
    goes_on = lambda last: (jnp.abs(last.residual) > goal) & (last.turns < limit)
    end = control.while_loop(goes_on, iterate, first)
    return optax.tree.scale(
        jnp.where(jnp.abs(end.residual) <= goal, one, jnp.nan), end.solution
    ), end.turns
