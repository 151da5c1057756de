"""Turns bounds as people write them into a `Box`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox import _tree
from jaxbox._checks import is_traced, leaf_name
from jaxbox._matching import match
from jaxbox._tree import Tree


class Box(NamedTuple):
    """Bounds with the parameters' structure. Scalar bounds stay scalars."""

    lower: Tree
    upper: Tree


def _ceiling(bound: Any, dtype: np.dtype) -> Any:
    """The least number of `dtype` that is not below `bound`."""
    if bound.dtype == dtype:
        return bound
    xp: Any = jnp if isinstance(bound, jax.Array) else np
    exact = bound.astype(jax.dtypes.canonicalize_dtype(float) if xp is jnp else float)
    near = exact.astype(dtype)
    fixed = jax.lax.stop_gradient(near) if xp is jnp else near
    above = xp.nextafter(fixed, xp.asarray(np.inf, dtype))
    # XLA flushes subnormals to zero, which would turn a tiny positive bound into none. Those of
    # float16 are safe, because it is computed in float32.
    tiny = min(float(jnp.finfo(dtype).tiny), float(jnp.finfo(np.float32).tiny))
    subnormal = (exact > 0) & (exact < tiny)
    above = xp.where(subnormal, xp.maximum(above, xp.asarray(tiny, dtype)), above)
    too_low = (near.astype(exact.dtype) < exact) | subnormal
    # Adding zero keeps the derivative with respect to the bound.
    carried = xp.where(xp.isfinite(fixed), near - fixed, xp.zeros_like(near))
    return xp.where(too_low, above + carried, near).astype(dtype)


def _ordered(lower: Any, upper: Any) -> Any:
    if is_traced(lower, upper):
        lower, upper = jnp.asarray(lower, float), jnp.asarray(upper, float)
    else:
        lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _round_inward(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    if lower.dtype == upper.dtype == dtype:
        return lower, upper
    lower, upper = (b if b.dtype.kind not in "iu" else b.astype(float) for b in (lower, upper))
    with np.errstate(all="ignore"):
        low, high = _ceiling(lower, dtype), -_ceiling(-upper, dtype)
        # An interval that holds no number of the dtype, such as [0.1, 0.1], gets the nearest.
        if is_traced(low, high):
            emptied = (low > high) & _ordered(lower, upper)
        elif not (emptied := (np.asarray(low) > np.asarray(high)) & _ordered(lower, upper)).any():
            return low, high
        xp: Any = jnp if is_traced(low, high) else np
        nearest = lower.astype(dtype)
        return xp.where(emptied, nearest, low), xp.where(emptied, nearest, high)


def _check_order(path: jax.tree_util.KeyPath, lower: Any, upper: Any) -> None:
    if is_traced(lower, upper) or (ordered := _ordered(lower, upper)).all():
        return
    index = tuple(int(i) for i in np.argwhere(~ordered)[0])
    low, high = (np.broadcast_to(bound, ordered.shape)[index] for bound in (lower, upper))
    raise ValueError(
        f"`lower` is {low} and `upper` is {high} at `{leaf_name('params', path)}`, index {index}, "
        "which leaves no feasible point. Give lower <= upper, and None or ±inf, not NaN, for no "
        "bound."
    )


def resolve(lower: Any, upper: Any, params: Tree, *, check_order: bool = True) -> Box:
    """The box of `params`, rounded inward to each leaf's dtype."""
    lows, highs = match("lower", lower, params, -np.inf), match("upper", upper, params, np.inf)
    if check_order:
        jax.tree.map_with_path(_check_order, lows, highs)
    leaves, structure = jax.tree.flatten(params)
    pairs = [
        _round_inward(low, high, jnp.result_type(leaf))
        for low, high, leaf in zip(*map(jax.tree.leaves, (lows, highs)), leaves, strict=True)
    ]
    return Box(*(jax.tree.unflatten(structure, [pair[side] for pair in pairs]) for side in (0, 1)))


def is_valid(box: Box) -> jax.Array:
    return _tree.every(jax.tree.map(_ordered, *box))
