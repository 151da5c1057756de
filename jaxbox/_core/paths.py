"""Walks a pytree one level at a time, by the names of its children."""

from collections.abc import Mapping
from typing import Any

import jax


def children_of(node: Any) -> dict[Any, tuple[Any, Any]]:
    """Maps each child's bare name or index to its path entry and the child itself."""
    entries = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {_bare(path[0]): (path[0], child) for path, child in entries if path}


def _bare(entry: Any) -> Any:
    return next((getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)), entry)


def is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def is_wrapper(children: Mapping[Any, Any], node: Any) -> bool:
    """Whether `node` only wraps one array, as `nnx.Param` does."""
    return list(children) == ["value"] and not isinstance(node, Mapping)
