"""Turns bounds as people write them into a `Box`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.matching import match
from jaxbox._core import internals, meshes, trees
from jaxbox._core.arrays import xp
from jaxbox._core.checks import is_opaque, is_spread_over_hosts, is_traced, leaf_name
from jaxbox._core.packing import Layout, ravel
from jaxbox._core.types import Bound, Tree

_REMEDY = "Give lower <= upper, and None or ±inf, not NaN, for no bound."
_MOST_FULL_LEAVES, _MOST_FULL_SIZE = 16, 2**14


class Box(NamedTuple):
    """Bounds with the parameters' structure. Scalar bounds stay scalars."""

    lower: Tree
    upper: Tree

    def packed(self, layout: Layout) -> "Box":
        return Box(*map(layout.pack_setting, self))

    def flat(self, params: Tree) -> "Box":
        """Each side as one vector, with an entry for every variable."""
        full = lambda bound, leaf: bound + xp.zeros_like(leaf)
        return Box(*(ravel(jax.tree.map(full, side, params)) for side in self))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharedBox:
    """Carries a box into `jax.jit` with each bound once, however many leaves share it."""

    bounds: list[Any]
    uses: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, box: Box) -> "SharedBox":
        leaves, structure = jax.tree.flatten(box)
        distinct = {id(leaf): leaf for leaf in leaves}
        numbers = {identity: number for number, identity in enumerate(distinct)}
        return cls(list(distinct.values()), tuple(numbers[id(leaf)] for leaf in leaves), structure)

    @classmethod
    def in_full(cls, box: Box, params: Tree) -> "SharedBox":
        """A bound for each variable of a small problem, so that all its boxes share a compile."""
        leaves = jax.tree.leaves(params)
        is_small = len(leaves) <= _MOST_FULL_LEAVES and trees.size(params) <= _MOST_FULL_SIZE
        is_plain = internals.is_at_top_level() and not is_opaque(*jax.tree.leaves(box))
        if not (is_small and is_plain) or any(map(meshes.is_on_a_mesh, leaves)):
            return cls.of(box)
        full = lambda bound, leaf: np.broadcast_to(np.asarray(bound), np.shape(leaf)).copy()
        return cls.of(Box(*(jax.tree.map(full, side, params) for side in box)))

    def as_given(self) -> Box:
        return jax.tree.unflatten(self.structure, [self.bounds[use] for use in self.uses])

    def open(self) -> Box:
        return dataclasses.replace(self, bounds=trees.strongly_typed(self.bounds)).as_given()


def _ceiling(bound: Any, dtype: np.dtype) -> Any:
    """The least number of `dtype` that is not below `bound`."""
    if bound.dtype == dtype:
        return bound
    xp: Any = jnp if isinstance(bound, jax.Array) else np
    exact = bound.astype(jax.dtypes.canonicalize_dtype(float) if xp is jnp else float)
    near = exact.astype(dtype)
    # XLA flushes subnormals to zero, which would turn a tiny positive bound into none. Those of
    # float16 are safe, because it is computed in float32.
    tiny = float(jnp.finfo(np.float32 if dtype == np.float16 else dtype).tiny)
    subnormal = (exact > 0) & (exact < tiny)
    too_low = (near.astype(exact.dtype) < exact) | subnormal
    if xp is np and not too_low.any():
        return np.asarray(near)
    fixed = jax.lax.stop_gradient(near) if xp is jnp else near
    above = xp.nextafter(fixed, xp.asarray(np.inf, dtype))
    above = xp.where(subnormal, xp.maximum(above, xp.asarray(tiny, dtype)), above)
    # Adding zero keeps the derivative with respect to the bound.
    carried = xp.where(xp.isfinite(fixed), near - fixed, xp.zeros_like(near))
    return xp.where(too_low, above + carried, near).astype(dtype)


def _ordered(lower: Any, upper: Any) -> Any:
    if is_opaque(lower, upper):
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
        if is_opaque(low, high):
            emptied = (low > high) & _ordered(lower, upper)
        elif not (emptied := (np.asarray(low) > np.asarray(high)) & _ordered(lower, upper)).any():
            return low, high
        xp: Any = jnp if is_opaque(low, high) else np
        nearest = lower.astype(dtype)
        return xp.where(emptied, nearest, low), xp.where(emptied, nearest, high)


def _check_order(path: jax.tree_util.KeyPath, lower: Any, upper: Any) -> None:
    if is_spread_over_hosts(lower, upper) and not is_traced(lower, upper):
        with jax.ensure_compile_time_eval():
            if not jnp.all(_ordered(lower, upper)):
                raise ValueError(
                    f"`lower` and `upper` leave no feasible point at "
                    f"`{leaf_name('params', path)}`. {_REMEDY}"
                )
    if is_opaque(lower, upper) or (ordered := _ordered(lower, upper)).all():
        return
    index = tuple(int(i) for i in np.argwhere(~ordered)[0])
    low, high = (np.broadcast_to(bound, ordered.shape)[index] for bound in (lower, upper))
    raise ValueError(
        f"`lower` is {low} and `upper` is {high} at `{leaf_name('params', path)}`, index {index}, "
        f"which leaves no feasible point. {_REMEDY}"
    )


def resolve(lower: Bound, upper: Bound, params: Tree, *, check_order: bool = True) -> Box:
    """The box of `params`, rounded inward to each leaf's dtype.

    Leaves that were given one scalar get one and the same array.
    """
    lows, highs = match("lower", lower, params, -np.inf), match("upper", upper, params, np.inf)
    leaves, structure = jax.tree.flatten_with_path(params)
    rounded, pairs = {}, []
    for (path, leaf), low, high in zip(leaves, *map(jax.tree.leaves, (lows, highs)), strict=True):
        dtype = jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", float))
        if (case := (id(low), id(high), dtype)) not in rounded:
            if check_order:
                _check_order(path, low, high)
            rounded[case] = _round_inward(low, high, dtype)
        pairs.append(rounded[case])
    return Box(*(jax.tree.unflatten(structure, [pair[side] for pair in pairs]) for side in (0, 1)))


def is_valid(box: Box) -> jax.Array:
    return trees.every(jax.tree.map(_ordered, *box))
