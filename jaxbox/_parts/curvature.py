"""Hessians B that the user's own functions give, each as its product with a vector."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._core import trees
from jaxbox._core.checks import check_alike, signature_of
from jaxbox._core.tracing import hessian_product
from jaxbox._core.types import Tree
from jaxbox._parts.part import Part, no_state
from jaxbox._parts.steps import Matvec


def with_extra_args(function: Callable[..., Any], extra_args: dict[str, Any]) -> Callable[..., Any]:
    """Passes on the extra args that `function` names, as Optax's line searches do."""
    names = list(signature_of(function).parameters)[1:]
    return functools.partial(function, **{n: extra_args[n] for n in names if n in extra_args})


def exact_curvature() -> Part:
    """The Hessian itself as the model's curvature, at one `jax.jvp` for each product with a vector.

    `update` then needs the extra arg `grad_fn` or `value_fn`. `minimize` supplies them.

    Returns:
        A `Part`, for the `curvature` of `astr1b` or `trinf`.

    Raises:
        TypeError: from `update`, if it gets neither extra arg.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> optimiser = jaxbox.astr1b(curvature=jaxbox.exact_curvature())
        >>> grad_fn = lambda x: 10 * x + 2
        >>> x, gradient = jnp.zeros(2), jnp.array([2.0, 2.0])
        >>> step, _ = optimiser.update(gradient, optimiser.init(x), x, grad_fn=grad_fn)
        >>> [round(entry, 3) for entry in step.tolist()]
        [-0.2, -0.2]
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
    """Your own symmetric matrix B as the model's curvature.

    Args:
        matvec: `matvec(params, vector)` returns B · vector, like SciPy's `hessp`.

    Returns:
        A `Part`, for the `curvature` of `astr1b` or `trinf`.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> optimiser = jaxbox.astr1b(curvature=jaxbox.custom_curvature(lambda x, v: 10 * v))
        >>> x, gradient = jnp.zeros(2), jnp.array([2.0, 2.0])
        >>> step, _ = optimiser.update(gradient, optimiser.init(x), x)
        >>> [round(entry, 3) for entry in step.tolist()]
        [-0.2, -0.2]
    """

    def update(grads: Tree, state: tuple[()], params: Tree, **_: Any) -> tuple[Matvec, tuple[()]]:
        def product(vector: Tree) -> Tree:
            result = matvec(params, trees.cast_like(vector, params))
            check_alike("matvec(params, vector)", result, "params", params)
            return trees.cast_like(result, vector)

        return product, state

    return Part(no_state, update)
