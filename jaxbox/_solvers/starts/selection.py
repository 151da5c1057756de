"""Keeping and choosing parents, for the searches of `multistart` and `curve_fit`."""

from typing import NamedTuple

import jax

from jaxbox._core.arrays import xp

KEPT = 8


class Candidate(NamedTuple):
    x: jax.Array
    score: jax.Array
    """Lower is better. It is inf for a point that is of no use."""

    @classmethod
    def none(cls, x: jax.Array) -> "Candidate":
        """The parents before the first round."""
        return cls(xp.broadcast_to(x, (KEPT, len(x))), xp.full(KEPT, xp.inf, x.dtype))


def survivors(new: Candidate, old: Candidate, resolution: jax.Array | float) -> Candidate:
    """The best, with only one of each score, so that mirror images do not crowd out others."""
    found = jax.tree.map(lambda *both: xp.concatenate(both), new, old)
    order = xp.argsort(found.score)
    scores = found.score[order]
    is_copy = xp.diff(scores, prepend=-xp.inf) < resolution
    kept = order[xp.argsort(xp.where(is_copy, xp.inf, scores))[:KEPT]]
    return Candidate(found.x[kept], found.score[kept])


def favoured(lots: jax.Array, count: jax.Array | int) -> jax.Array:
    """For each uniform lot, the rank of a parent. The best are chosen most often."""
    return (lots**2 * count).astype(xp.int32)


def some_of(lots: jax.Array, share: float) -> jax.Array:
    """For rows of uniform lots, a mask of about this share of each row, and at least one."""
    return lots <= xp.maximum(xp.min(lots, axis=1, keepdims=True), share)
