"""Functions that JAX never sees. A solve on NumPy calls them as they are."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._core import modes
from jaxbox._core.checks import check_alike, warn
from jaxbox._core.types import Key, Tree
from jaxbox._driver.functions import AsGiven, Functions, UserFunctions, takes_key


def _warn_if_lost(leaves: list[np.ndarray], dtype: np.dtype) -> None:
    largest, info = max(float(np.max(np.abs(leaf), initial=0)) for leaf in leaves), np.finfo(dtype)
    if 0 < largest < float(info.tiny) or float(info.max) < largest < np.inf:
        warn(
            f"The gradient at the start is {largest:.1e}, which {dtype} cannot hold. Scale the "
            'function, or compute in float64, by `jax.config.update("jax_enable_x64", True)`.'
        )


class _Caller:
    """Checks what the functions return, and casts it to `dtype`."""

    def __init__(self, given: UserFunctions, dtype: np.dtype) -> None:
        self._given, self._dtype, self._is_first = given, dtype, True

    def _called(self, function: Any, x: Tree, key: Key) -> Any:
        keyword = {"key": key} if key is not None and takes_key(function, self._given.args) else {}
        try:
            with modes.as_the_user_set():  # The copy is the user's to keep or to change.
                return function(jax.tree.map(np.array, x), *self._given.args, **keyword)
        except AttributeError as error:
            if isinstance(error.obj, np.ndarray):
                error.add_note("With `jit=False` it gets NumPy arrays. Wrap it in `jax.jit`.")
            raise

    def _like(self, x: Tree, gradient: Any, name: str) -> Tree:
        structure: Any
        likes, structure = jax.tree.flatten(x)
        try:
            leaves = list(map(np.array, structure.flatten_up_to(gradient)))
            for leaf, like in zip(leaves, likes, strict=True):
                if leaf.shape != like.shape:
                    raise ValueError(f"The gradient has shape {leaf.shape}, not {like.shape}.")
        except (TypeError, ValueError):
            check_alike(name, gradient, "x0", x)
            raise
        if self._is_first:
            self._is_first = False
            _warn_if_lost(leaves, self._dtype)
        return jax.tree.unflatten(structure, leaves)

    def fun(self, x: Tree, key: Key) -> tuple[Any, ...]:
        given, gradients = self._given, []
        output = self._called(given.fun, x, key)
        if given.is_joint:
            output, gradient = given.split_gradient(output)
            gradients.append(gradient)
        value, aux = given.split_aux(output)
        if np.shape(value) or np.iscomplexobj(value) or value is None:
            raise TypeError(
                f"`{given.name}` must return a real scalar, but returned {value!r:.200}. Sum "
                "it, or pass `has_aux=True` if it returns `(value, aux)`."
            )
        return self._dtype.type(value), aux, *(self._like(x, g, "fun(x)[1]") for g in gradients)

    def grad_fn(self, x: Tree, key: Key) -> Tree:
        return self._like(x, self._called(self._given.grad_fn, x, key), "grad_fn(x)")


def untraced(given: UserFunctions, x: Tree, dtype: np.dtype) -> Functions:
    """As `given.traced(x)`, but only any constraints are traced."""

    def wrapped(function: Any, call: Callable[..., Any]) -> Any:
        return function and jax.tree_util.Partial(AsGiven(call, takes_key(function, given.args)))

    caller, constraints = _Caller(given, dtype), given.constraints and given.constraints(x)
    fun, grad_fn = wrapped(given.fun, caller.fun), wrapped(given.grad_fn, caller.grad_fn)
    return Functions(fun, grad_fn, given.has_aux, given.is_joint, None, constraints)
