"""The BFGS inverse Hessian H, in limited-memory form or in full.

Pairs come scaled to sᵀy = 1, or as zeros when there is nothing to learn. `initial` is the
diagonal D of H before any pair. Both forms let it change from step to step.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed, ravel, unravel

_LONGEST_WIDE_PAIR = 2**13
_MOST_BROYDEN = 10.0

Pair = tuple[Packed, Packed]


class InverseHessian(NamedTuple):
    steps: Any
    """A ring of the pairs' s; None in the full form."""
    changes: Any
    oldest: jax.Array
    matrix: jax.Array
    """In the full form, C in H = C + VᵀDV. Otherwise the inverse of R, where Rᵢⱼ = sᵢᵀyⱼ if pair i
    is no newer than pair j, and else 0. Either way, zero means that no pair is known.
    """
    shear: Any
    """In the full form V, the product of I − ysᵀ over all pairs. Otherwise None."""

    @property
    def is_full(self) -> bool:
        return self.steps is None


def is_full_at(size: int, memory: int) -> bool:
    """The full form forgets no pair, which is what solves ill-conditioned fits."""
    return 0 < size <= memory * max(memory, 2)


def init(params: Packed, memory: int) -> InverseHessian:
    size, dtype = optax.tree.size(params), trees.working_dtype(params)
    full = is_full_at(size, memory)
    # Reading long pairs is most of a step's time, and a search direction needs few digits.
    like = trees.cast(params, np.dtype(np.float32)) if size > _LONGEST_WIDE_PAIR else params
    rows = lambda: None if full else trees.zero_rows(memory, like)
    order = size if full else memory
    matrix, shear = xp.zeros((order, order), dtype), xp.eye(size, dtype=dtype) if full else None
    return InverseHessian(rows(), rows(), xp.int32(0), matrix, shear)


def _project(rows: Packed, tree: Packed, like: jax.Array) -> jax.Array:
    return trees.project(rows, trees.cast_like(tree, rows)).astype(like.dtype)


def _combine(coefficients: jax.Array, rows: Packed) -> Packed:
    narrowed = coefficients.astype(trees.working_dtype(rows))
    return trees.cast(trees.combine(narrowed, rows), coefficients.dtype)


def _outer(left: jax.Array, right: jax.Array) -> jax.Array:
    return left[:, None] * right[None]


def broyden_weight(reach: jax.Array) -> jax.Array:
    """BFGS is slow to enlarge an H that is too small, where yᵀHy < 1. SR1 has 1 / (1 − yᵀHy)."""
    return xp.minimum(1 / (1 - reach), _MOST_BROYDEN)


def _learn_in_full(old: InverseHessian, pair: Pair, initial: Packed) -> InverseHessian:
    s, y, diagonal = map(ravel, (*pair, initial))
    by_pairs, sheared = trees.combine(y, old.matrix), trees.project(old.shear, y)
    image = by_pairs + trees.combine(diagonal * sheared, old.shear)
    reach = xp.sum(image * y)
    weight = (broyden_weight(reach) - 1) * reach
    extra = trees.masked((reach > 0) & (reach < 1), (s - image / reach) * xp.sqrt(weight))
    # (I − syᵀ) C (I − ysᵀ) + ssᵀ a factor at a time, which cancels less than its expansion.
    matrix = old.matrix - _outer(s, by_pairs)
    matrix = matrix + _outer(s - trees.project(matrix, y), s) + _outer(extra, extra)
    return old._replace(matrix=matrix, shear=old.shear - _outer(sheared, s))


def learn(old: InverseHessian, good: jax.Array, pair: Pair, initial: Packed) -> InverseHessian:
    if old.is_full:
        return _learn_in_full(old, pair, initial)

    # Writing even when the pair is no good lets XLA update the rings in place.
    pair = trees.cast_like(pair, (old.steps, old.changes))
    steps, changes = trees.set_row((old.steps, old.changes), old.oldest, pair)
    slot = xp.arange(len(old.matrix), dtype=old.oldest.dtype) == old.oldest
    kept = xp.where(slot[:, None] | slot[None, :], 0, old.matrix)
    column = xp.where(slot, 1, -trees.project(kept, _project(steps, pair[1], kept)))
    matrix = xp.where(good & slot[None, :], column[:, None], kept)
    oldest = xp.where(good, (old.oldest + 1) % len(matrix), old.oldest)
    return InverseHessian(steps, changes, oldest, matrix, None)


def keep_if(condition: jax.Array, inverse: InverseHessian) -> InverseHessian:
    if inverse.is_full:
        identity = xp.eye(len(inverse.matrix), dtype=inverse.matrix.dtype)
        inverse = inverse._replace(shear=xp.where(condition, inverse.shear, identity))
    return inverse._replace(matrix=trees.masked(condition, inverse.matrix))


def apply(inverse: InverseHessian, vector: Packed, initial: Packed) -> Packed:
    steps, changes, _, matrix, shear = inverse
    if inverse.is_full:
        flat = ravel(vector)
        unlearnt = trees.combine(ravel(initial) * trees.project(shear, flat), shear)
        return unravel(trees.project(matrix, flat) + unlearnt, vector)

    # The two-loop recursion, with each loop as a product with R⁻¹.
    alpha = trees.project(matrix, _project(steps, vector, matrix))
    rest = trees.multiply(initial, optax.tree.sub(vector, _combine(alpha, changes)))
    beta = trees.combine(alpha - _project(changes, rest, matrix), matrix)
    return optax.tree.add(rest, _combine(beta, steps))
