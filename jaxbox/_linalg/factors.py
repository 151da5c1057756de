"""Triangular factors of small matrices.

A call to LAPACK splits a compiled loop into kernels: a fit of 4 parameters takes 1.9 times as long.
So few columns are done by plain loops, as are sharded ones, which LAPACK would gather.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._core import control, meshes, trees
from jaxbox._core.arrays import xp
from jaxbox._core.types import Tree

FEW = 16


def _by_gram_schmidt(columns: Tree, count: int) -> tuple[Tree, jax.Array]:
    """The modified form, which solves least squares as accurately as Householder's does."""
    numbers = jnp.arange(count, dtype=jnp.int32)

    def eliminate(index: jax.Array, carry: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        columns, factor = carry
        pivot = jax.tree.map(lambda c: lax.dynamic_index_in_dim(c, index, keepdims=False), columns)
        products = trees.project(columns, pivot)
        square = lax.dynamic_index_in_dim(products, index, keepdims=False)
        shares = jnp.where((numbers > index) & (square > 0), products / square, 0)
        without = lambda c, p: c - jnp.expand_dims(shares, range(1, c.ndim)) * p[None]
        row = jnp.where(numbers == index, 1, shares) * jnp.sqrt(square)
        return jax.tree.map(without, columns, pivot), trees.set_row(factor, index, row)

    zeros = jnp.zeros((count, count), trees.working_dtype(columns))
    columns, factor = control.repeat(count - 1, eliminate, (columns, zeros))
    norms = diagonal(factor)
    return trees.scale_rows(jnp.where(norms > 0, 1 / norms, 0), columns), factor


def orthogonalised(columns: Tree) -> tuple[Tree, jax.Array]:
    """The columns of Q, and R, for a matrix whose columns lie along the first axis of each leaf.

    The last column is a right side: only its entries above R's diagonal are of use. The others
    must be scaled so that their squares do not overflow.
    """
    leaves, structure = jax.tree.flatten(columns)
    count, first = len(leaves[0]), leaves[0]
    if count <= FEW or len(leaves) > 1 or meshes.may_be_split(first):
        return _by_gram_schmidt(columns, count)
    matrix = first.reshape(count, -1)
    length = matrix.shape[1]
    basis, factor = jnp.linalg.qr(jnp.pad(matrix, ((0, 0), (0, max(count - length, 0)))).T)
    return jax.tree.unflatten(structure, [basis.T[:, :length].reshape(first.shape)]), factor


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """At full precision, which an accelerator's default is not."""
    return xp.matmul(left, right, precision=trees.full_precision(left, right))


def diagonal(matrix: jax.Array) -> jax.Array:
    return xp.sum(xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def inverted(factor: jax.Array) -> jax.Array:
    """The inverse of an upper triangular matrix."""
    count = len(factor)
    if count > FEW:
        return jax.scipy.linalg.solve_triangular(factor, jnp.eye(count, dtype=factor.dtype))

    def substitute(turn: jax.Array, inverse: jax.Array) -> jax.Array:
        index = count - 1 - turn
        row = lax.dynamic_index_in_dim(factor, index, keepdims=False)
        unit = (jnp.arange(count, dtype=jnp.int32) == index).astype(factor.dtype)
        pivot = lax.dynamic_index_in_dim(row, index, keepdims=False)
        return trees.set_row(inverse, index, (unit - trees.combine(row, inverse)) / pivot)

    return control.repeat(count, substitute, jnp.zeros_like(factor))
