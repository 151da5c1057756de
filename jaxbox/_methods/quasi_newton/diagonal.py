"""The diagonal matrix from which `quasi_newton` builds its inverse Hessian.

Each variable's ratio of recent steps to recent gradient changes estimates its inverse curvature:
exactly on a separable problem, misleadingly on a strongly coupled one. So the diagonal is that
ratio to a power in [0, 1], and the power is learnt from how well it predicts each new pair.
"""

from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed
from jaxbox._core.types import Tree

_DECAY = 0.9
_WIDEST_LOG_RATIO = 30.0
# A preconditioner needs few digits, and log and exp are five times as fast in float32. With few
# variables that saves nothing, and its rounding would tell `vmap` from `jit`.
_DTYPE, _FEW = np.dtype(np.float32), 100


class Diagonal(NamedTuple):
    step_sizes: Packed
    """Decayed sums of |s| / sqrt(sᵀy)."""
    change_sizes: Packed
    """Decayed sums of |y| / sqrt(sᵀy)."""
    total_sizes: jax.Array
    """Both, summed over the variables."""
    power: jax.Array
    log_ratios: Packed
    entries: Packed
    """exp(power · log_ratios): positive, and near 1 for a typical variable."""


def completed(steps: Packed, changes: Packed, totals: jax.Array, power: jax.Array) -> Diagonal:
    per_step, per_change = xp.unstack(1 / totals)

    def log_ratio(step: jax.Array, change: jax.Array) -> jax.Array:
        ratio = trees.finite_part(xp.log((step * per_step) / (change * per_change)))
        return xp.clip(ratio, -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)

    ratios = jax.tree.map(log_ratio, steps, changes)
    entries = jax.tree.map(lambda ratio: xp.exp(power * ratio), ratios)
    return Diagonal(steps, changes, totals, power, ratios, entries)


def init(params: Packed) -> Diagonal:
    zeros = lambda: trees.zeros_like(params, _DTYPE)
    ones = trees.ones_like(params, _DTYPE)
    return Diagonal(zeros(), zeros(), xp.zeros(2, _DTYPE), xp.zeros((), _DTYPE), zeros(), ones)


def next_power(old: Diagonal, step: Packed, change: Packed) -> jax.Array:
    """A gradient step on log(yᵀDy · sᵀD⁻¹s), which is least when Dy ∥ s."""
    ys = jax.tree.map(lambda y, d: y * y * d, change, old.entries)
    ss = jax.tree.map(lambda s, d: s * s / d, step, old.entries)
    moments = (trees.multiply(terms, old.log_ratios) for terms in (ys, ss))
    y_total, s_total, y_moment, s_moment = trees.totals([ys, ss, *moments], dtype=old.power.dtype)
    misfit = xp.clip(trees.finite_part(y_moment / y_total - s_moment / s_total), -1, 1)
    return xp.clip(old.power - (1 - _DECAY) * misfit, 0, 1)


def learn(
    old: Diagonal, good: jax.Array, pair: tuple[Packed, Packed], norms: tuple[jax.Array, ...]
) -> tuple[Diagonal, jax.Array]:
    """Takes in a `good` pair with sᵀy = 1 and these 1-norms, or else zeros. Also gives yᵀDy."""
    dtype = norms[0].dtype if optax.tree.size(pair[0]) <= _FEW else _DTYPE
    # In these units their squares stay in range.
    step, change = map(optax.tree.scale, (1 / norm for norm in norms), pair)
    old, *narrow, news = trees.cast((old, step, change, (*pair, xp.stack(norms))), dtype)
    good &= xp.isfinite((norms[0] + norms[1]).astype(_DTYPE))

    def decayed(sums: Tree, news: Tree) -> Tree:
        return jax.tree.map(lambda s, n: xp.where(good, _DECAY * s + xp.abs(n), s), sums, news)

    steps, changes, totals = decayed(old[:3], news)
    new = completed(steps, changes, totals, xp.where(good, next_power(old, *narrow), old.power))
    new = trees.cast(new, _DTYPE)
    entries = trees.cast(new.entries, norms[0].dtype)
    return new, norms[1] ** 2 * trees.dot(change, trees.multiply(entries, change))
