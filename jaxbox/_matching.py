"""Spreads a per-leaf setting, such as a bound, over the parameters by key path.

Paths, not tree structures, are compared: wrappers hand us parameters with holes
(`optax.masked`), in other containers (`FrozenDict`, `nnx.State`) or boxed (`nnx.Param`).
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._checks import is_traced, leaf_name
from jaxbox._tree import Tree

Path = tuple[Any, ...]


def _children(node: Any) -> dict[Any, tuple[Any, Any]]:
    """Maps each child's bare name or index to its path entry and the child itself."""
    entries = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {_bare(path[0]): (path[0], child) for path, child in entries if path}


def _bare(entry: Any) -> Any:
    return next((getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)), entry)


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _is_box(children: Mapping[Any, Any], node: Any) -> bool:
    """Whether `node` only wraps one array, as `nnx.Param` does."""
    return list(children) == ["value"] and not isinstance(node, Mapping)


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
    if not _is_leaf(setting):
        children = _children(setting)
        if _is_box(children, setting):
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


def _fit(setting: Any, leaf: Any, default: float, name: str, path: Path) -> Any:
    array = _as_array(setting, default, leaf_name(name, path))
    shape = np.shape(leaf)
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
    return array.reshape(padded) if array.ndim else array


def _spread(setting: Any, node: Any, default: float, name: str, path: Path) -> list[Any]:
    if _is_leaf(node):
        return [_fit(setting, node, default, name, path)]
    children = _children(node)
    if not children:
        return []
    is_sequence = isinstance(setting, list | tuple) and not hasattr(setting, "_fields")
    if is_sequence and isinstance(node, list | tuple):
        if len(setting) != len(node):
            raise ValueError(
                f"`{leaf_name(name, path)}` has {len(setting)} entries for {len(node)} "
                "parameters. Give one for each, with None to skip one."
            )
        given = dict(zip(children, setting, strict=True))
    elif setting is None or _is_leaf(setting) or _is_box(children, node):
        given = dict.fromkeys(children, setting)
    elif is_sequence and 0 not in children:
        given = dict.fromkeys(children, setting)  # A list that stands for an array.
    else:
        given = {key: child for key, (_, child) in _children(setting).items()}
        for key in given.keys() - children.keys():
            raise ValueError(
                f"`{leaf_name(name, path)}` has the key {key!r}, which the parameters lack. "
                f"Use one of {list(children)}."
            )
    return [
        leaf
        for key, (entry, child) in children.items()
        for leaf in _spread(given.get(key), child, default, name, (*path, entry))
    ]


def match(name: str, setting: Any, params: Tree, default: float) -> Tree:
    """One array for each leaf of `params`: a scalar, or of the leaf's rank and broadcastable.

    A leaf that `setting` leaves out, or gives None, gets `default`.
    """
    leaves = _spread(setting, params, default, name, ())
    return jax.tree.unflatten(jax.tree.structure(params), leaves)
