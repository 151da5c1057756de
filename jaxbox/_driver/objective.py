"""The user's functions, checked and traced once, as functions of packed vectors."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import cache, trees
from jaxbox._core.checks import check_alike
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.tracing import calls_out, reads_last_input
from jaxbox._core.types import Key, Tree
from jaxbox._methods.gauss_newton.losses import Loss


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


def _fingerprint(x: Packed) -> jax.Array:
    def on_block(block: jax.Array) -> jax.Array:
        words = jax.lax.bitcast_convert_type(block, jnp.uint32)
        for _ in range(2):  # An integer hash, so that round numbers do not cancel in the sum.
            words = (words ^ (words >> 16)) * 0x45D9F3B
        return jnp.sum(words, dtype=jnp.uint32)

    return sum(map(on_block, jax.tree.leaves(jax.lax.stop_gradient(x))), jnp.uint32(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    """Of trees. A pytree whose leaves are `args` and all else that the functions close over."""

    fun: Any
    """(x, key) -> (value, aux), or None."""
    grad_fn: Any
    """(x, key) -> gradient, or None."""
    has_aux: bool = dataclasses.field(metadata={"static": True})
    loss: Loss | None = None
    """If there is one, `fun` returns residuals in place of the value."""

    @property
    def programs(self) -> list[Any]:
        return [function.func.jaxpr for function in (self.fun, self.grad_fn) if function]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    functions: Functions
    layout: Layout = dataclasses.field(metadata={"static": True})
    keyed: bool = dataclasses.field(metadata={"static": True})

    @property
    def has_value(self) -> bool:
        return self.functions.fun is not None

    @property
    def gradient_brings_value(self) -> bool:
        return self.functions.grad_fn is None

    def _is_noisy(self, function: Any) -> bool:
        return self.keyed and function is not None and reads_last_input(function.func.jaxpr)

    @property
    def noisy_value(self) -> bool:
        return self._is_noisy(self.functions.fun)

    @property
    def noisy_gradient(self) -> bool:
        return self._is_noisy(self.functions.grad_fn or self.functions.fun)

    @property
    def may_hide_noise(self) -> bool:
        return any(map(calls_out, self.functions.programs))

    def _unknown(self) -> jax.Array:
        return jnp.full((), jnp.nan, self.layout.dtype)

    def value(self, x: Packed, key: Key) -> tuple[jax.Array, Any]:
        if not self.has_value:
            return self._unknown(), None
        return self.functions.fun(self.layout.given(x), key)

    def gradient(self, x: Packed, key: Key) -> tuple[jax.Array, Packed]:
        """The gradient, after the value if that comes free, or else after NaN."""
        params = self.layout.given(x)
        if self.gradient_brings_value:
            value, grads = jax.value_and_grad(lambda p: self.functions.fun(p, key)[0])(params)
        else:
            value, grads = self._unknown(), self.functions.grad_fn(params, key)
        return value, self.layout.pack(grads)

    def read(self, x: Packed, key: Key) -> tuple[jax.Array, Packed, Any]:
        """As `gradient`, and then any residuals."""
        return *self.gradient(x, key), None

    def for_methods(self, box: Box, key: Key) -> tuple[Callable[[Tree], Any], ...]:
        """`value_fn` and `grad_fn` of trees, which a method may call anywhere, since they clip."""
        layout = self.layout

        def at(params: Tree) -> tuple[Packed, Key]:
            x = geometry.clip(trees.finite_part(layout.pack(params)), box)
            # A method may call from inside its own loop, where only `x` tells the calls apart.
            return x, None if key is None else fresh_key(key, _fingerprint(x))

        def grad_fn(params: Tree) -> Tree:
            return layout.given(self.gradient(*at(params))[1])

        def value_fn(params: Tree) -> jax.Array:
            return self.value(*at(params))[0]

        if self.gradient_brings_value:
            return value_fn, grad_fn

        with_gradient = jax.custom_jvp(value_fn)
        with_gradient.defjvps(
            lambda tangent, _, params: directional(
                self.gradient(*at(params))[1], layout.pack(tangent)
            )
        )
        return lambda params: with_gradient(params), grad_fn


def directional(gradient: Packed, tangent: Packed) -> jax.Array:
    """gᵀt, in a form that JAX can transpose."""
    products = trees.multiply(trees.finite_part(gradient), tangent)
    return sum(map(jnp.sum, jax.tree.leaves(products)), jnp.zeros((), trees.working_dtype(tangent)))


def _call(function: Any, args: tuple[Any, ...], x: Tree, key: Key) -> Any:
    keyword = {"key": key} if key is not None and takes_key(function) else {}
    return function(trees.cast_like(x, x), *args, **keyword)


def _scalar(value: Any, x: Tree) -> jax.Array:
    if not jax.tree_util.all_leaves([value]) or jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"`fun` must return a real scalar, but returned {jax.tree.map(jax.typeof, value)}. "
            "Reduce it with `jnp.sum`, or pass `has_aux=True` if it returns `(value, aux)`."
        )
    return trees.cast(value, trees.working_dtype(x))


def _value(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[jax.Array, None]:
    return _scalar(_call(fun, args, x, key), x), None


def _pair(output: Any, complaint: str) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(complaint)
    return output


def _value_and_aux(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[jax.Array, Any]:
    complaint = "With `has_aux=True`, `fun` must return a pair `(value, aux)`."
    value, aux = _pair(_call(fun, args, x, key), complaint)
    return _scalar(value, x), aux


def _real(residuals: Tree, x: Tree) -> Tree:
    leaves = jax.tree.leaves(residuals)
    if not sum(map(jnp.size, leaves)) or any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(
            "`residuals` must return at least one real number, but returned "
            f"{jax.tree.map(jax.typeof, residuals)}. Split complex ones into `(r.real, r.imag)`."
        )
    return trees.cast(residuals, trees.working_dtype(x))


def _residuals(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[Tree, None]:
    return _real(_call(fun, args, x, key), x), None


def _residuals_and_aux(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[Tree, Any]:
    complaint = "With `has_aux=True`, `residuals` must return a pair `(residuals, aux)`."
    residuals, aux = _pair(_call(fun, args, x, key), complaint)
    return _real(residuals, x), aux


def _gradient(grad_fn: Any, args: tuple[Any, ...], x: Tree, key: Key) -> Tree:
    gradient = _call(grad_fn, args, x, key)
    check_alike("grad_fn(x)", gradient, "x0", x)
    return trees.cast_like(gradient, x)


def trace(
    fun: Callable[..., Any] | None,
    grad_fn: Callable[..., Tree] | None,
    args: tuple[Any, ...],
    has_aux: bool,
    x0: Tree,
    key: Key,
) -> Functions:
    def traced(checked: Callable[..., Any], function: Callable[..., Any] | None) -> Any:
        return None if function is None else cache.traced(checked, function, args, x0, key)

    value = traced(_value_and_aux if has_aux else _value, fun)
    return Functions(value, traced(_gradient, grad_fn), has_aux)


def trace_residuals(
    residuals: Callable[..., Any], args: tuple[Any, ...], has_aux: bool, x0: Tree
) -> Functions:
    checked = _residuals_and_aux if has_aux else _residuals
    return Functions(cache.traced(checked, residuals, args, x0, None), None, has_aux)
