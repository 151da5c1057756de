"""Tools that look at a function's trace."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxbox._core import trees
from jaxbox._core.types import Tree


def hoist(function: Callable[..., Any], *examples: Any) -> tuple[jax.tree_util.Partial, Jaxpr]:
    """Traces `function` once, into a pytree whose leaves are the arrays it closes over."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(output)

    def replay(constants: list[Any], *inputs: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(inputs))
        )

    return jax.tree_util.Partial(replay, list(closed.consts)), jaxpr


def reads_last_input(jaxpr: Jaxpr) -> bool:
    last = jaxpr.invars[-1]
    return any(var is last for equation in jaxpr.eqns for var in equation.invars)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those of nested calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def calls_out(jaxpr: Jaxpr) -> bool:
    """Whether a result may come from code that JAX cannot see."""
    names = ("pure_callback", "io_callback", "ffi_call")
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def can_trace(derivative: Callable[..., Any], *examples: Any) -> bool:
    """Whether JAX can take a derivative that a user's function may forbid."""
    try:
        jaxpr = jax.make_jaxpr(derivative)(*examples).jaxpr
    except Exception:  # Each library refuses in its own way.
        return False
    # Forward mode through a `custom_vjp` leaves this behind, and fails only when it is compiled.
    return not any(equation.primitive.name == "custom_lin" for equation in equations(jaxpr))


def hessian_product(grad_fn: Callable[[Tree], Tree], params: Tree) -> Callable[[Tree], Tree]:
    """v ↦ Hv by `jax.jvp`, or by `jax.vjp` where a `custom_vjp` rule forbids forward mode."""
    gradient, jaxpr = hoist(lambda x: trees.cast_like(grad_fn(x), x), params)
    reverse_only = any(e.primitive.name.startswith("custom_vjp") for e in equations(jaxpr))

    def product(vector: Tree) -> Tree:
        tangent = trees.cast_like(vector, params)
        if reverse_only:
            (result,) = jax.vjp(gradient, params)[1](tangent)
        else:
            result = jax.jvp(gradient, (params,), (tangent,))[1]
        return trees.cast_like(result, vector)

    return product
