"""The diagonal matrix from which `quasi_newton` builds its inverse Hessian.

Each variable's ratio of recent steps to recent gradient changes estimates its inverse curvature:
exactly on a separable problem, misleadingly on a strongly coupled one. So the diagonal is that
ratio to a power in [0, 1], and the power is learnt from how well it predicts each new pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox._core import trees
from jaxbox._core.packing import Packed

_DECAY = 0.9
_POWER_RATE = 0.1
_WIDEST_LOG_RATIO = 30.0
# A preconditioner needs few digits, and log and exp are five times as fast in float32. With few
# variables that saves nothing, and its rounding would tell `vmap` from `jit`.
_DTYPE, _FEW = np.dtype(np.float32), 100


class Scaling(NamedTuple):
    step_sizes: Packed
    """Decayed sums of |s| / sqrt(sᵀy)."""
    change_sizes: Packed
    """Decayed sums of |y| / sqrt(sᵀy)."""
    total_sizes: jax.Array
    """Both, summed over the variables."""
    power: jax.Array
    log_ratios: Packed
    diagonal: Packed
    """exp(power · log_ratios): positive, and near 1 for a typical variable."""


def completed(steps: Packed, changes: Packed, totals: jax.Array, power: jax.Array) -> Scaling:
    def log_ratio(step: jax.Array, change: jax.Array) -> jax.Array:
        ratio = jnp.log((step * (1 / totals[0])) / (change * (1 / totals[1])))
        return jnp.where(
            jnp.isfinite(ratio), jnp.clip(ratio, -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO), 0
        )

    ratios = jax.tree.map(log_ratio, steps, changes)
    diagonal = jax.tree.map(lambda ratio: jnp.exp(power * ratio), ratios)
    return Scaling(steps, changes, totals, power, ratios, diagonal)


def init(params: Packed) -> Scaling:
    zeros = lambda: optax.tree.zeros_like(params, _DTYPE)
    ones = optax.tree.ones_like(params, _DTYPE)
    return Scaling(zeros(), zeros(), jnp.zeros(2, _DTYPE), jnp.zeros((), _DTYPE), zeros(), ones)


def _misfit_slope(scaling: Scaling, step: Packed, change: Packed) -> jax.Array:
    """The derivative by the power of log(yᵀDy · sᵀD⁻¹s), which is least when Dy ∥ s."""
    ratios, scales = scaling.log_ratios, scaling.diagonal
    ys = jax.tree.map(lambda y, d: y * y * d, change, scales)
    ss = jax.tree.map(lambda s, d: s * s / d, step, scales)
    y_total, s_total, y_moment, s_moment = trees.totals(
        [ys, ss, trees.multiply(ys, ratios), trees.multiply(ss, ratios)], dtype=scaling.power.dtype
    )
    return jnp.clip(jnp.nan_to_num(y_moment / y_total - s_moment / s_total), -1, 1)


def learn(
    scaling: Scaling, good: jax.Array, unit_step: Packed, unit_change: Packed, sizes: jax.Array
) -> Scaling:
    """Takes in a `good` pair, as two trees of 1-norm one and their `sizes` over sqrt(sᵀy)."""
    dtype = sizes.dtype if optax.tree.size(unit_step) <= _FEW else _DTYPE
    scaling, unit_step, unit_change, sizes = trees.cast(
        (scaling, unit_step, unit_change, sizes), dtype
    )
    good &= jnp.isfinite((sizes[0] + sizes[1]).astype(_DTYPE))

    def decayed(sums: Packed, news: Packed, size: jax.Array) -> Packed:
        return jax.tree.map(
            lambda old, new: jnp.where(good, _DECAY * old + size * jnp.abs(new), old), sums, news
        )

    power = scaling.power - _POWER_RATE * _misfit_slope(scaling, unit_step, unit_change)
    learnt = completed(
        decayed(scaling.step_sizes, unit_step, sizes[0]),
        decayed(scaling.change_sizes, unit_change, sizes[1]),
        jnp.where(good, _DECAY * scaling.total_sizes + sizes, scaling.total_sizes),
        jnp.where(good, jnp.clip(power, 0, 1), scaling.power),
    )
    return trees.cast(learnt, _DTYPE)
