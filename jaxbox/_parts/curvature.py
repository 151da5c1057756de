"""Hessians B that the user's own functions give, each as its product with a vector."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._core import trees
from jaxbox._core.checks import check_alike
from jaxbox._core.tracing import hessian_product
from jaxbox._core.types import Tree
from jaxbox._parts.part import Part, no_state
from jaxbox._parts.steps import Matvec


def with_extra_args(function: Callable[..., Any], extra_args: dict[str, Any]) -> Callable[..., Any]:
    """Passes on the extra args that `function` names, as Optax's line searches do."""
    names = list(inspect.signature(function).parameters)[1:]
    return functools.partial(function, **{n: extra_args[n] for n in names if n in extra_args})


def exact_curvature() -> Part:
    """The Hessian itself, at one `jax.jvp` a product.

    `update` needs the extra arg `grad_fn` or `value_fn`; `minimize` supplies them.
    """

    def update(
        grads: Tree,
        state: tuple[()],
        params: Tree,
        *,
        grad_fn: Callable[..., Tree] | None = None,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[Matvec, tuple[()]]:
        if grad_fn is not None:
            return hessian_product(with_extra_args(grad_fn, extra_args), params), state
        if value_fn is not None:
            return hessian_product(jax.grad(with_extra_args(value_fn, extra_args)), params), state
        raise TypeError(
            "exact_curvature needs `update(grads, state, params, grad_fn=...)` or `value_fn=...`. "
            "Where extra args cannot be passed, use lbfgs_curvature."
        )

    return Part(no_state, update)


def custom_curvature(matvec: Callable[[Tree, Tree], Tree]) -> Part:
    """Your own symmetric B: `matvec(params, vector)` returns B · vector, like SciPy's `hessp`."""

    def update(grads: Tree, state: tuple[()], params: Tree, **_: Any) -> tuple[Matvec, tuple[()]]:
        def product(vector: Tree) -> Tree:
            result = matvec(params, trees.cast_like(vector, params))
            check_alike("matvec(params, vector)", result, "params", params)
            return trees.cast_like(result, vector)

        return product, state

    return Part(no_state, update)
