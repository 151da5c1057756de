"""Two forms of the BFGS inverse Hessian H, with one interface.

Pairs come scaled to sᵀy = 1, or as zeros when there is nothing to learn. `initial` is the
diagonal of H before any pair. Zeroing the small `matrix` of either form forgets every pair.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox import _tree
from jaxbox._tree import Tree


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _times_transposed(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[:, None], axis=0)


class LimitedMemory(NamedTuple):
    """The compact form of Byrd, Nocedal and Schnabel: a few matrix products and no loop."""

    steps: Tree
    changes: Tree
    matrix: jax.Array
    """The inverse of R, where Rᵢⱼ = sᵢᵀyⱼ if pair i is no newer than pair j, and else 0."""
    oldest: jax.Array

    def learn(self, good: jax.Array, step: Tree, change: Tree, initial: Tree) -> Self:
        # Writing even when the pair is no good lets XLA update the rings in place.
        steps = _tree.set_row(self.steps, self.oldest, step)
        changes = _tree.set_row(self.changes, self.oldest, change)
        slot = jnp.arange(len(self.matrix), dtype=self.oldest.dtype) == self.oldest
        kept = jnp.where(slot[:, None] | slot[None, :], 0, self.matrix)
        column = jnp.where(slot, 1, -_times(kept, _tree.project(steps, change)))
        matrix = jnp.where(good & slot[None, :], column[:, None], kept)
        oldest = jnp.where(good, (self.oldest + 1) % len(matrix), self.oldest)
        return self._replace(steps=steps, changes=changes, matrix=matrix, oldest=oldest)

    def stretch(self, step: Tree) -> Self:
        """Nothing to do: this form follows `initial`, which the caller enlarges."""
        return self

    def apply(self, vector: Tree, initial: Tree) -> Tree:
        alpha = _times(self.matrix, _tree.project(self.steps, vector))
        rest = _tree.multiply(initial, optax.tree.sub(vector, _tree.combine(alpha, self.changes)))
        beta = _times_transposed(self.matrix, alpha - _tree.project(self.changes, rest))
        return optax.tree.add(rest, _tree.combine(beta, self.steps))


def _basis(tree: Tree) -> Tree:
    """The unit vectors as a stack, to pass between trees and vectors without ravelling."""
    leaves, structure = jax.tree.flatten(tree)
    sizes = [leaf.size for leaf in leaves]
    blocks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    return structure.unflatten(
        block.reshape(len(block), *leaf.shape).astype(leaf.dtype)
        for block, leaf in zip(blocks, leaves, strict=True)
    )


def _is_vector(tree: Tree) -> bool:
    leaves = jax.tree.leaves(tree)
    return len(leaves) == 1 and leaves[0].ndim == 1 and not _tree.is_explicitly_sharded(leaves[0])


def _to_vector(tree: Tree) -> jax.Array:
    return jax.tree.leaves(tree)[0] if _is_vector(tree) else _tree.project(_basis(tree), tree)


def _to_tree(vector: jax.Array, like: Tree) -> Tree:
    if _is_vector(like):
        return jax.tree.map(lambda _: vector, like)
    return _tree.combine(vector, _basis(like))


class FullMemory(NamedTuple):
    """H itself. It forgets no pair, which is what solves ill-conditioned fits under noise."""

    matrix: jax.Array

    @property
    def _started(self) -> jax.Array:
        return self.matrix[0, 0] != 0

    def learn(self, good: jax.Array, step: Tree, change: Tree, initial: Tree) -> Self:
        s, y, diagonal = map(_to_vector, (step, change, initial))
        first = jnp.where(good & np.eye(len(s), dtype=bool), diagonal[:, None], 0)
        matrix = jnp.where(self._started, self.matrix, first)
        # (I − syᵀ) H (I − ysᵀ) + ssᵀ a factor at a time, which cancels less than its expansion.
        matrix -= s[:, None] * _times_transposed(matrix, y)[None, :]
        return self._replace(matrix=matrix + (s - _times(matrix, y))[:, None] * s[None, :])

    def stretch(self, step: Tree) -> Self:
        """Adds ssᵀ, to go further along a step that met no positive curvature."""
        s = jnp.where(self._started, _to_vector(step), 0)
        return self._replace(matrix=self.matrix + s[:, None] * s[None, :])

    def apply(self, vector: Tree, initial: Tree) -> Tree:
        product = _to_tree(_times(self.matrix, _to_vector(vector)), vector)
        return jax.tree.map(
            lambda full, d, v: jnp.where(self._started, full, d * v), product, initial, vector
        )


InverseHessian = LimitedMemory | FullMemory


def init(params: Tree, memory: int) -> InverseHessian:
    """The full matrix whenever it is no larger than the pairs would be."""
    size, dtype = optax.tree.size(params), _tree.working_dtype(params)
    if 0 < size <= 2 * memory:
        return FullMemory(jnp.zeros((size, size), dtype))
    rows = lambda: _tree.zero_rows(memory, params)
    return LimitedMemory(rows(), rows(), jnp.zeros((memory, memory), dtype), jnp.int32(0))


def keep_if(condition: jax.Array, inverse: InverseHessian) -> InverseHessian:
    return inverse._replace(matrix=jnp.where(condition, inverse.matrix, 0))
