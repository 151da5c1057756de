"""Starts, tolerances and methods as people write them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox import _tree
from jaxbox._bounds import Box
from jaxbox._checks import check_floats, check_number, is_traced
from jaxbox._tree import Tree

Method: TypeAlias = (
    Callable[[Any, Any], optax.GradientTransformation] | optax.GradientTransformation
)

_TOLERANCE_BY_BITS = {64: 1e-7, 32: 1e-4}
_HALF_PRECISION_TOLERANCE = 1e-2


def _is_list_of_numbers(node: Any) -> bool:
    def is_number(item: Any) -> bool:
        if is_traced(item):  # Under jit, Python's numbers arrive as weakly typed scalars.
            return jax.typeof(item).weak_type and item.ndim == 0
        return isinstance(item, int | float | np.number) or _is_list_of_numbers(item)

    return isinstance(node, list) and bool(node) and all(map(is_number, node))


def as_start(x0: Any, name: str = "x0") -> Tree:
    """Lists of numbers become arrays, and integers floats."""

    def on_leaf(leaf: Any) -> Any:
        if not isinstance(leaf, list | int | float | np.ndarray | np.generic | jax.Array):
            return leaf
        if not isinstance(leaf, jax.Array):
            traced = is_traced(*jax.tree.leaves(leaf))
            leaf = jnp.asarray(leaf, float) if traced else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(float if leaf.dtype.kind in "iub" else leaf.dtype)
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)

    x0 = jax.tree.map(on_leaf, x0, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(x0):
        raise ValueError(f"`{name}` holds no array to optimise. Give an array or a pytree of them.")
    check_floats(name, x0)
    return x0


def as_tolerance(tol: Any, x0: Tree) -> Any:
    if tol is None:
        bits = min(jnp.finfo(leaf.dtype).bits for leaf in jax.tree.leaves(x0))
        tol = _TOLERANCE_BY_BITS.get(bits, _HALF_PRECISION_TOLERANCE)
    check_number("tol", tol, lambda t: t >= 0, "at least 0, or None for the default")
    dtype = _tree.working_dtype(x0)
    return _tree.cast(tol, dtype) if is_traced(tol) else np.asarray(tol, dtype)


def as_step_count(max_steps: Any, name: str = "max_steps") -> Any:
    if is_traced(max_steps):
        return max_steps.astype(jnp.int32)
    check_number(name, max_steps, lambda n: n >= 0 and n == np.floor(n), "a whole number >= 0")
    return np.int32(min(max_steps, np.iinfo(np.int32).max))


def as_transformation(method: Method, box: Box) -> optax.GradientTransformationExtraArgs:
    made: Any = method
    if callable(method):
        try:
            made = method(*box)
        except TypeError as error:
            error.add_note("`method` is called as `method(lower, upper)`.")
            raise
    if not isinstance(made, optax.GradientTransformation):
        raise TypeError(
            "`method` must be a callable `(lower, upper) -> transformation`, such as "
            f"`jaxbox.astr1b`, or a ready one, such as `optax.adam(0.1)`, but got {method!r}."
        )
    return optax.with_extra_args_support(made)
