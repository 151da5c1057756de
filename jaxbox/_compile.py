"""`jax.jit` for arguments that mix arrays with functions and other static values."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox import _mesh


class _Static:
    """A leafless pytree node, which `jax.jit` takes as part of its cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = _cache_key(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


jax.tree_util.register_static(_Static)


def _cache_key(value: Any) -> Any:
    if type(value) is functools.partial:
        # A partial written inside the call is a new object each time, but the same function.
        parts = (value.func, *value.args, *value.keywords.values())
        return functools.partial, tuple(value.keywords), tuple(map(_cache_key, parts))
    try:
        hash(value)
    except TypeError:
        return object()  # It may have changed since the last call, so it matches nothing.
    return type(value), value


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def static(value: Any) -> Any:
    """Marks a number, or a whole tree, as static for `mixed_jit`."""
    return _Static(value)


def mixed_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Traces the arrays and numbers among the arguments' leaves, and holds the rest static."""
    is_static = lambda node: isinstance(node, _Static)

    @jax.jit
    @functools.wraps(function)
    def compiled(*args: Any) -> Any:
        unwrap = lambda leaf: leaf.value if is_static(leaf) else leaf
        with _mesh.context_of(args):
            return function(*jax.tree.map(unwrap, args, is_leaf=is_static))

    return lambda *args: compiled(
        *jax.tree.map(lambda leaf: leaf if _is_data(leaf) else _Static(leaf), args)
    )
