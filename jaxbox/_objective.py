"""The user's functions, checked and traced once."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox import _box, _tree
from jaxbox._bounds import Box
from jaxbox._checks import check_alike
from jaxbox._tracing import hoist, reads_last_input
from jaxbox._tree import Tree

Key = jax.Array | None


def takes_key(function: Callable[..., Any] | None) -> bool:
    if function is None:
        return False
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return True
    return any(p.name == "key" or p.kind is p.VAR_KEYWORD for p in parameters)


def fresh_key(key: Key, number: Any) -> Key:
    return None if key is None else jax.random.fold_in(key, number)


def _fingerprint(x: Tree) -> jax.Array:
    def on_leaf(leaf: jax.Array) -> jax.Array:
        words = jax.lax.bitcast_convert_type(leaf, jnp.uint32)
        for _ in range(2):  # An integer hash, so that round numbers do not cancel in the sum.
            words = (words ^ (words >> 16)) * 0x45D9F3B
        return jnp.sum(words, dtype=jnp.uint32)

    return sum(map(on_leaf, jax.tree.leaves(jax.lax.stop_gradient(_tree.widen(x)))), jnp.uint32(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A pytree whose leaves are `args` and all else that the functions close over."""

    fun: Any
    """(x, key) -> (value, aux), or None."""
    grad_fn: Any
    """(x, key) -> gradient, or None."""
    has_aux: bool = dataclasses.field(metadata={"static": True})
    noisy_value: bool = dataclasses.field(metadata={"static": True})
    noisy_gradient: bool = dataclasses.field(metadata={"static": True})

    @property
    def gradient_brings_value(self) -> bool:
        return self.grad_fn is None

    def value(self, x: Tree, key: Key) -> tuple[jax.Array, Any]:
        if self.fun is None:
            return jnp.full((), jnp.nan, _tree.working_dtype(x)), None
        return self.fun(x, key)

    def gradient(self, x: Tree, key: Key) -> tuple[jax.Array, Tree]:
        """The gradient, after the value if that comes free, or else after NaN."""
        if self.gradient_brings_value:
            return jax.value_and_grad(lambda x: self.fun(x, key)[0])(x)
        return jnp.full((), jnp.nan, _tree.working_dtype(x)), self.grad_fn(x, key)

    def for_methods(self, box: Box, key: Key) -> tuple[Callable[[Tree], Any], ...]:
        """`value_fn` and `grad_fn` for a method to call anywhere: they clip to the box."""

        def at(x: Tree) -> tuple[Tree, Key]:
            x = _box.clip(_tree.finite_part(_tree.cast_like(x, box.lower)), box)
            # A method may call from inside its own loop, where only `x` tells the calls apart.
            return x, None if key is None else fresh_key(key, _fingerprint(x))

        def grad_fn(x: Tree) -> Tree:
            return self.gradient(*at(x))[1]

        def value_fn(x: Tree) -> jax.Array:
            return self.value(*at(x))[0]

        if self.gradient_brings_value:
            return value_fn, grad_fn

        with_gradient = jax.custom_jvp(value_fn)
        with_gradient.defjvps(lambda tangent, _, x: directional(grad_fn(x), tangent))
        return lambda x: with_gradient(x), grad_fn


def directional(gradient: Tree, tangent: Tree) -> jax.Array:
    """gᵀt, in a form that JAX can transpose."""
    products = _tree.multiply(*_tree.widen((_tree.finite_part(gradient), tangent)))
    return sum(map(jnp.sum, jax.tree.leaves(products)), jnp.zeros((), _tree.working_dtype(tangent)))


def trace(
    fun: Callable[..., Any] | None,
    grad_fn: Callable[..., Tree] | None,
    args: tuple[Any, ...],
    has_aux: bool,
    x0: Tree,
    key: Key,
) -> Objective:
    def call(function: Any, x: Tree, key: Key) -> Any:
        keyword = {"key": key} if key is not None and takes_key(function) else {}
        return function(x, *args, **keyword)

    def checked_value(x: Tree, key: Key) -> tuple[jax.Array, Any]:
        output = call(fun, x, key)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
        value, aux = output if has_aux else (output, None)
        if not jax.tree_util.all_leaves([value]) or jnp.ndim(value) or jnp.iscomplexobj(value):
            raise TypeError(
                f"`fun` must return a real scalar, but returned {jax.tree.map(jax.typeof, value)}. "
                "Reduce it with `jnp.sum`, or pass `has_aux=True` if it returns `(value, aux)`."
            )
        return _tree.cast(value, _tree.working_dtype(x)), aux

    def checked_gradient(x: Tree, key: Key) -> Tree:
        gradient = call(grad_fn, x, key)
        check_alike("grad_fn(x)", gradient, "x0", x)
        return _tree.cast_like(gradient, x)

    def traced(checked: Callable[[Tree, Key], Any]) -> tuple[Any, bool]:
        function, jaxpr = hoist(checked, x0, key)
        return function, key is not None and reads_last_input(jaxpr)

    value, noisy_value = (None, False) if fun is None else traced(checked_value)
    gradient, noisy_gradient = (None, noisy_value) if grad_fn is None else traced(checked_gradient)
    return Objective(value, gradient, has_aux, noisy_value, noisy_gradient)
