"""The user's functions, as functions of packed vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.tracing import calls_out, reads_last_input
from jaxbox._core.types import Key, Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.keys import fresh_key


def _fingerprint(x: Packed) -> jax.Array:
    def on_block(block: jax.Array) -> jax.Array:
        words = jax.lax.bitcast_convert_type(block, jnp.uint32)
        for _ in range(2):  # An integer hash, so that round numbers do not cancel in the sum.
            words = (words ^ (words >> 16)) * 0x45D9F3B
        return jnp.sum(words, dtype=jnp.uint32)

    return sum(map(on_block, jax.tree.leaves(jax.lax.stop_gradient(x))), jnp.uint32(0))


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

    def _is_noisy(self, function: Any, outputs: slice) -> bool:
        if not self.keyed or function is None or (jaxpr := function.func.jaxpr) is None:
            return self.keyed and function is not None
        used = np.zeros(len(jaxpr.outvars), bool)
        used[outputs] = True
        return reads_last_input(jaxpr, used.tolist())

    @property
    def noisy_value(self) -> bool:
        return self._is_noisy(self.functions.fun, slice(1))

    @property
    def noisy_gradient(self) -> bool:
        if self.gradient_brings_value and not self.functions.is_joint:
            return self.noisy_value
        last_outputs = slice(-len(self.layout.types), None)
        return self._is_noisy(self.functions.grad_fn or self.functions.fun, last_outputs)

    @property
    def may_hide_noise(self) -> bool:
        return any(jaxpr is None or calls_out(jaxpr) for jaxpr in self.functions.programs)

    def _unknown(self) -> jax.Array:
        return jnp.full((), jnp.nan, self.layout.dtype)

    def value(self, x: Packed, key: Key) -> tuple[jax.Array, Any]:
        if not self.has_value:
            return self._unknown(), None
        return self.functions.fun(self.layout.given(x), key)[:2]

    def gradient(self, x: Packed, key: Key) -> tuple[jax.Array, Packed]:
        """The gradient, after the value if that comes free, or else after NaN."""
        params = self.layout.given(x)
        if self.functions.is_joint:
            value, _, grads = self.functions.fun(params, key)
        elif self.gradient_brings_value:
            value, grads = jax.value_and_grad(lambda p: self.functions.fun(p, key)[0])(params)
        else:
            value, grads = self._unknown(), self.functions.grad_fn(params, key)
        return value, self.layout.pack(grads)

    def read(self, x: Packed, key: Key, box: Box) -> tuple[jax.Array, Packed, Any]:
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

        if self.gradient_brings_value and not self.functions.is_joint:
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
