"""The user's functions, checked and traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._compile import closures, forms
from jaxbox._core import trees
from jaxbox._core.checks import check_alike
from jaxbox._core.types import Key, Tree
from jaxbox._driver.keys import takes_key
from jaxbox._methods.gauss_newton.losses import Loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    """Of trees. A pytree whose leaves are `args` and all else that the functions close over."""

    fun: Any
    """(x, key) -> (value, aux), and then the gradient if it `is_joint`; or None."""
    grad_fn: Any
    """(x, key) -> gradient, or None."""
    has_aux: bool = dataclasses.field(metadata={"static": True})
    is_joint: bool = dataclasses.field(default=False, metadata={"static": True})
    loss: Loss | None = None
    """If there is one, `fun` returns residuals in place of the value."""

    @property
    def programs(self) -> list[Any]:
        """None for a function that was not traced."""
        return [function.func.jaxpr for function in (self.fun, self.grad_fn) if function]

    def form(self, order: int) -> forms.Form:
        """With the derivatives up to `order`."""
        settings = forms.Form((self.has_aux, self.is_joint, self.loss and self.loss.name))
        both = (self.fun, self.grad_fn)
        found = (f.func.form(f.args[0], order) if f else forms.Form(None) for f in both)
        return forms.joined([settings, *found])


def _call(function: Any, args: tuple[Any, ...], x: Tree, key: Key) -> Any:
    keyword = {"key": key} if key is not None and takes_key(function, args) else {}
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


def _joint(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[Any, Tree]:
    complaint = (
        "With `value_and_grad=True`, `fun` must return `(value, gradient)`, or with `has_aux=True` "
        "`((value, aux), gradient)`."
    )
    first, gradient = _pair(_call(fun, args, x, key), complaint)
    check_alike("fun(x)[1]", gradient, "x0", x)
    return first, trees.cast_like(gradient, x)


def _value_and_gradient(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[Any, ...]:
    value, gradient = _joint(fun, args, x, key)
    return _scalar(value, x), None, gradient


def _value_aux_and_gradient(fun: Any, args: tuple[Any, ...], x: Tree, key: Key) -> tuple[Any, ...]:
    first, gradient = _joint(fun, args, x, key)
    value, aux = _pair(first, "With both options, `fun` must return `((value, aux), gradient)`.")
    return _scalar(value, x), aux, gradient


def trace(
    fun: Callable[..., Any] | None,
    grad_fn: Callable[..., Tree] | None,
    args: tuple[Any, ...],
    has_aux: bool,
    x0: Tree,
    key: Key,
    is_joint: bool = False,
) -> Functions:
    def traced(name: str, checked: Callable[..., Any], function: Callable[..., Any] | None) -> Any:
        if function is None:
            return None
        return closures.converted(name, checked, function, args, x0, key)

    if is_joint:
        value = traced("fun", _value_aux_and_gradient if has_aux else _value_and_gradient, fun)
    else:
        value = traced("fun", _value_and_aux if has_aux else _value, fun)
    return Functions(value, traced("grad_fn", _gradient, grad_fn), has_aux, is_joint)


def trace_residuals(
    residuals: Callable[..., Any], args: tuple[Any, ...], has_aux: bool, x0: Tree, name: str
) -> Functions:
    checked = _residuals_and_aux if has_aux else _residuals
    return Functions(closures.converted(name, checked, residuals, args, x0, None), None, has_aux)
