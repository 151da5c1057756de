"""Spreads a per-leaf setting, such as a bound, over the parameters by key path.

Paths, not tree structures, are compared: wrappers hand us parameters with holes
(`optax.masked`), in other containers (`FrozenDict`, `nnx.State`) or boxed (`nnx.Param`).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._core.checks import is_traced, leaf_name
from jaxbox._core.paths import children_of, is_leaf, is_wrapper
from jaxbox._core.types import Tree

Path = tuple[Any, ...]


def _as_array(setting: Any, default: float, where: str) -> Any:
    if setting is None:
        return np.asarray(default)
    if isinstance(setting, list | tuple):
        rows = [_as_array(row, default, where) for row in setting]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"`{where}` is a ragged list. Give its rows one length.")
        if is_traced(*rows):
            return jnp.stack([jnp.asarray(row, float) for row in rows])
        return np.array(rows, float)
    if not is_leaf(setting):
        children = children_of(setting)
        if is_wrapper(children, setting):
            return _as_array(children["value"][1], default, where)
        raise ValueError(
            f"`{where}` is a {type(setting).__name__}, but the parameter there is one array. "
            "Give a scalar, an array or None."
        )
    if isinstance(setting, int | float):
        return np.asarray(float(setting))
    array = setting if isinstance(setting, jax.Array) else np.asarray(setting)
    if array.dtype == object and array.ndim:
        return _as_array(array.tolist(), default, where)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(
            f"`{where}` must be real numbers or None, but got {setting!r}. "
            "For SciPy's Bounds, pass its `lb` and `ub`."
        )
    return array


def _broadcastable(array: Any, shape: tuple[int, ...], name: str, path: Path) -> Any:
    if not array.ndim:
        return array
    padded = (1,) * (len(shape) - array.ndim) + array.shape
    if len(padded) != len(shape) or any(
        given not in (1, wanted) for given, wanted in zip(padded, shape, strict=True)
    ):
        remedy = (
            "For SciPy's list of (min, max) pairs, write `lower, upper = zip(*pairs)`."
            if array.shape == (*shape, 2)
            else "Give a scalar or an array of that shape."
        )
        raise ValueError(
            f"`{name}` has shape {array.shape} at `{leaf_name('params', path)}`, which does not "
            f"broadcast to that parameter's shape {shape}. {remedy}"
        )
    return array.reshape(padded)


def is_scalar(setting: Any) -> bool:
    """Whether it gives every variable the same value."""
    return isinstance(setting, int | float | None) or getattr(setting, "shape", None) == ()


def _per_child(
    setting: Any, node: Any, children: dict[Any, Any], where: str
) -> dict[Any, Any] | None:
    """The setting of each child of `node`; None if the whole setting holds for every child."""
    is_sequence = isinstance(setting, list | tuple) and not hasattr(setting, "_fields")
    if is_sequence and isinstance(node, list | tuple):
        if len(setting) != len(node):
            raise ValueError(
                f"`{where}` has {len(setting)} entries for {len(node)} parameters. "
                "Give one for each, with None to skip one."
            )
        return dict(zip(children, setting, strict=True))
    if is_leaf(setting) or is_wrapper(children, node):
        return None
    if is_sequence and 0 not in children:
        return None  # A list that stands for an array.
    given = {key: child for key, (_, child) in children_of(setting).items()}
    for key in given.keys() - children.keys():
        raise ValueError(
            f"`{where}` has the key {key!r}, which the parameters lack. "
            f"Use one of {list(children)}."
        )
    return given


def _spread(setting: Any, node: Any, default: float, name: str, path: Path) -> list[Any]:
    where = leaf_name(name, path)
    if is_leaf(node):
        return [_broadcastable(_as_array(setting, default, where), np.shape(node), name, path)]
    if not (count := len(jax.tree.leaves(node))):
        return []
    if is_scalar(setting):
        return [_as_array(setting, default, where)] * count
    children = children_of(node)
    given = _per_child(setting, node, children, where)
    if given is None:
        given = dict.fromkeys(children, setting)
    return [
        leaf
        for key, (entry, child) in children.items()
        for leaf in _spread(given.get(key), child, default, name, (*path, entry))
    ]


def match(name: str, setting: Any, params: Tree, default: float) -> Tree:
    """One array for each leaf of `params`: a scalar, or of the leaf's rank and broadcastable.

    A leaf that `setting` leaves out, or gives None, gets `default`. Leaves under one scalar get
    one and the same array.
    """
    leaves = _spread(setting, params, default, name, ())
    return jax.tree.unflatten(jax.tree.structure(params), leaves)
