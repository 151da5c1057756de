"""The BFGS inverse Hessian H, in limited-memory form or as a full matrix.

Pairs come scaled to sᵀy = 1, or as zeros when there is nothing to learn. `initial` is the
diagonal of H before any pair.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox import _tree
from jaxbox._tree import Tree

_LONGEST_WIDE_PAIR = 2**13


class InverseHessian(NamedTuple):
    steps: Tree
    """A ring of the pairs' s; None in the full form."""
    changes: Tree
    oldest: jax.Array
    matrix: jax.Array
    """In the full form, H. Otherwise the inverse of R, where Rᵢⱼ = sᵢᵀyⱼ if pair i is no newer
    than pair j, and else 0. Either way, zero means that no pair is known.
    """

    @property
    def is_full(self) -> bool:
        return self.steps is None


def init(params: Tree, memory: int) -> InverseHessian:
    """Keeps the full matrix whenever it is no larger than the pairs would be.

    It forgets no pair, which is what solves ill-conditioned fits under noise.
    """
    size, dtype = optax.tree.size(params), _tree.working_dtype(params)
    full = 0 < size <= 2 * memory
    # Reading long pairs is most of a step's time, and a search direction needs few digits.
    like = _tree.cast(params, np.dtype(np.float32)) if size > _LONGEST_WIDE_PAIR else params
    rows = lambda: None if full else _tree.zero_rows(memory, like)
    order = size if full else memory
    return InverseHessian(rows(), rows(), jnp.int32(0), jnp.zeros((order, order), dtype))


# A library product is fastest for H, above all under vmap; for R⁻¹, sums fuse with their inputs.
_matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _times_transposed(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[:, None], axis=0)


def _project(rows: Tree, tree: Tree, like: jax.Array) -> jax.Array:
    return _tree.project(rows, _tree.cast_like(tree, rows)).astype(like.dtype)


def _combine(coefficients: jax.Array, rows: Tree) -> Tree:
    narrowed = coefficients.astype(_tree.working_dtype(rows))
    return _tree.cast(_tree.combine(narrowed, rows), coefficients.dtype)


def _basis(tree: Tree) -> Tree:
    """The unit vectors as a stack, to pass between trees and vectors without ravelling."""
    leaves, structure = jax.tree.flatten(tree)
    sizes = [leaf.size for leaf in leaves]
    blocks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    shaped = [
        block.reshape(len(block), *leaf.shape).astype(leaf.dtype)
        for block, leaf in zip(blocks, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)


def _is_vector(tree: Tree) -> bool:
    leaves = jax.tree.leaves(tree)
    return len(leaves) == 1 and leaves[0].ndim == 1 and not _tree.is_explicitly_sharded(leaves[0])


def _to_vector(tree: Tree) -> jax.Array:
    return jax.tree.leaves(tree)[0] if _is_vector(tree) else _tree.project(_basis(tree), tree)


def _to_tree(vector: jax.Array, like: Tree) -> Tree:
    if _is_vector(like):
        return jax.tree.map(lambda _: vector, like)
    return _tree.combine(vector, _basis(like))


def _has_begun(full: InverseHessian) -> jax.Array:
    return full.matrix[0, 0] != 0


def learn(
    old: InverseHessian, good: jax.Array, step: Tree, change: Tree, initial: Tree
) -> InverseHessian:
    if old.is_full:
        s, y, diagonal = map(_to_vector, (step, change, initial))
        first = jnp.where(good & np.eye(len(s), dtype=bool), diagonal[:, None], 0)
        matrix = jnp.where(_has_begun(old), old.matrix, first)
        # (I − syᵀ) H (I − ysᵀ) + ssᵀ a factor at a time, which cancels less than its expansion.
        matrix -= s[:, None] * _matmul(y, matrix)[None, :]
        return old._replace(matrix=matrix + (s - _matmul(matrix, y))[:, None] * s[None, :])

    # Writing even when the pair is no good lets XLA update the rings in place.
    step, change = _tree.cast_like((step, change), (old.steps, old.changes))
    steps, changes = _tree.set_row((old.steps, old.changes), old.oldest, (step, change))
    slot = jnp.arange(len(old.matrix), dtype=old.oldest.dtype) == old.oldest
    kept = jnp.where(slot[:, None] | slot[None, :], 0, old.matrix)
    column = jnp.where(slot, 1, -_times(kept, _project(steps, change, kept)))
    matrix = jnp.where(good & slot[None, :], column[:, None], kept)
    oldest = jnp.where(good, (old.oldest + 1) % len(matrix), old.oldest)
    return InverseHessian(steps, changes, oldest, matrix)


def lengthen(old: InverseHessian, step: Tree, factor: jax.Array) -> InverseHessian:
    """factor · H + ssᵀ for the full form. The other grows with `initial` instead."""
    if not old.is_full:
        return old
    s = jnp.where(_has_begun(old), _to_vector(step), 0)
    return old._replace(matrix=factor * old.matrix + s[:, None] * s[None, :])


def keep_if(condition: jax.Array, inverse: InverseHessian) -> InverseHessian:
    return inverse._replace(matrix=jnp.where(condition, inverse.matrix, 0))


def apply(inverse: InverseHessian, vector: Tree, initial: Tree) -> Tree:
    steps, changes, _, matrix = inverse
    if inverse.is_full:
        product = _to_tree(_matmul(matrix, _to_vector(vector)), vector)
        unlearnt = jax.tree.map(
            lambda d, v: jnp.where(_has_begun(inverse), 0, d * v), initial, vector
        )
        return optax.tree.add(product, unlearnt)

    # The two-loop recursion, with each loop as a product with R⁻¹.
    alpha = _times(matrix, _project(steps, vector, matrix))
    rest = _tree.multiply(initial, optax.tree.sub(vector, _combine(alpha, changes)))
    beta = _times_transposed(matrix, alpha - _project(changes, rest, matrix))
    return optax.tree.add(rest, _combine(beta, steps))
