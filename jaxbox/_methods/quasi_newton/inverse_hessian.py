"""The BFGS inverse Hessian H, in limited-memory form or as a full matrix.

Pairs come scaled to sᵀy = 1, or as zeros when there is nothing to learn. `initial` is the
diagonal of H before any pair.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox._core import trees
from jaxbox._core.packing import Packed, ravel, unravel

_MOST_STRETCH = 4
_LONGEST_WIDE_PAIR = 2**13


class InverseHessian(NamedTuple):
    steps: Any
    """A ring of the pairs' s; None in the full form."""
    changes: Any
    oldest: jax.Array
    matrix: jax.Array
    """In the full form, H. Otherwise the inverse of R, where Rᵢⱼ = sᵢᵀyⱼ if pair i is no newer
    than pair j, and else 0. Either way, zero means that no pair is known.
    """

    @property
    def is_full(self) -> bool:
        return self.steps is None


def is_full_at(size: int, memory: int) -> bool:
    """The full matrix forgets no pair, which is what solves ill-conditioned fits."""
    return 0 < size <= memory * max(memory, 2)


def init(params: Packed, memory: int) -> InverseHessian:
    size, dtype = optax.tree.size(params), trees.working_dtype(params)
    full = is_full_at(size, memory)
    # Reading long pairs is most of a step's time, and a search direction needs few digits.
    like = trees.cast(params, np.dtype(np.float32)) if size > _LONGEST_WIDE_PAIR else params
    rows = lambda: None if full else trees.zero_rows(memory, like)
    order = size if full else memory
    return InverseHessian(rows(), rows(), jnp.int32(0), jnp.zeros((order, order), dtype))


def _project(rows: Packed, tree: Packed, like: jax.Array) -> jax.Array:
    return trees.project(rows, trees.cast_like(tree, rows)).astype(like.dtype)


def _combine(coefficients: jax.Array, rows: Packed) -> Packed:
    narrowed = coefficients.astype(trees.working_dtype(rows))
    return trees.cast(trees.combine(narrowed, rows), coefficients.dtype)


def _has_begun(full: InverseHessian) -> jax.Array:
    return full.matrix[0, 0] != 0


def learn(
    old: InverseHessian,
    good: jax.Array,
    step: Packed,
    change: Packed,
    initial: Packed,
    stretches: jax.Array,
) -> InverseHessian:
    """If it `stretches`, a full H that the pair shows to be too small is first scaled up."""
    if old.is_full:
        s, y, diagonal = map(ravel, (step, change, initial))
        first = jnp.where(good & np.eye(len(s), dtype=bool), diagonal[:, None], 0)
        matrix = jnp.where(_has_begun(old), old.matrix, first)
        # (I − syᵀ) H (I − ysᵀ) + ssᵀ a factor at a time, which cancels less than its expansion.
        image = trees.combine(y, matrix)
        factor = jnp.where(good & stretches, jnp.clip(1 / jnp.sum(image * y), 1, _MOST_STRETCH), 1)
        matrix = factor * (matrix - s[:, None] * image[None, :])
        return old._replace(matrix=matrix + (s - trees.project(matrix, y))[:, None] * s[None, :])

    # Writing even when the pair is no good lets XLA update the rings in place.
    step, change = trees.cast_like((step, change), (old.steps, old.changes))
    steps, changes = trees.set_row((old.steps, old.changes), old.oldest, (step, change))
    slot = jnp.arange(len(old.matrix), dtype=old.oldest.dtype) == old.oldest
    kept = jnp.where(slot[:, None] | slot[None, :], 0, old.matrix)
    column = jnp.where(slot, 1, -trees.project(kept, _project(steps, change, kept)))
    matrix = jnp.where(good & slot[None, :], column[:, None], kept)
    oldest = jnp.where(good, (old.oldest + 1) % len(matrix), old.oldest)
    return InverseHessian(steps, changes, oldest, matrix)


def lengthen(old: InverseHessian, step: Packed, factor: jax.Array) -> InverseHessian:
    """factor · H + ssᵀ for the full form. The other grows with `initial` instead."""
    if not old.is_full:
        return old
    s = jnp.where(_has_begun(old), ravel(step), 0)
    return old._replace(matrix=factor * old.matrix + s[:, None] * s[None, :])


def keep_if(condition: jax.Array, inverse: InverseHessian) -> InverseHessian:
    return inverse._replace(matrix=jnp.where(condition, inverse.matrix, 0))


def apply(inverse: InverseHessian, vector: Packed, initial: Packed) -> Packed:
    steps, changes, _, matrix = inverse
    if inverse.is_full:
        product = unravel(trees.project(matrix, ravel(vector)), vector)
        unlearnt = jax.tree.map(
            lambda d, v: jnp.where(_has_begun(inverse), 0, d * v), initial, vector
        )
        return optax.tree.add(product, unlearnt)

    # The two-loop recursion, with each loop as a product with R⁻¹.
    alpha = trees.project(matrix, _project(steps, vector, matrix))
    rest = trees.multiply(initial, optax.tree.sub(vector, _combine(alpha, changes)))
    beta = trees.combine(alpha - _project(changes, rest, matrix), matrix)
    return optax.tree.add(rest, _combine(beta, steps))
