"""Calls a solver's compiled code, kept for the programs of its functions and its method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import SharedBox
from jaxbox._compile import cache, forms
from jaxbox._compile.forms import Form
from jaxbox._core import internals, meshes, modes, trees
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.stepper import with_extra_args
from jaxbox._methods.own_bounds import joined_box
from jaxbox._solvers import inputs
from jaxbox._solvers.inputs import Method


def _stand_in(params: Tree) -> jax.Array:
    dtype = trees.working_dtype(params)
    return sum(jnp.sum(jnp.sin(leaf), dtype=dtype) for leaf in jax.tree.leaves(params))  # type: ignore[return-value]


def _one_step(method: Method, box: SharedBox, x: Tree) -> Any:
    x = trees.cast_like(x, x)
    made = inputs.as_transformation(method, box.open())
    first = made.init(x)
    state = jax.lax.optimization_barrier(first)  # As in a loop, its numbers are unknown.
    valued = lambda: {"value": _stand_in(x), "grad": x, "value_fn": _stand_in}
    update = functools.partial(made.update, x, state, x)
    return (
        first,
        joined_box(made, x, box.open()),
        with_extra_args(update, jax.grad(_stand_in), valued),
    )


def form_of_method(method: Method | None, box: SharedBox, x: Tree) -> Form:
    """jaxbox's own are known by their settings. Any other shows what it does in a traced step."""
    if inputs.is_plain(method):
        return Form((getattr(method, "func", method), repr(getattr(method, "keywords", {}))))
    try:
        with meshes.context_of(x):
            step = functools.partial(_one_step, method)
            closed, output = jax.make_jaxpr(step, return_shape=True)(box, x)
    except Exception:  # The solve meets the same error, or needs what only it can give.
        return Form(object(), has_arrays=True)
    form = forms.form_of(closed)
    return form._replace(key=(form.key, jax.tree.structure(output)))


def compiled(
    solver: Callable[..., Any],
    form: Form,
    functions: Functions,
    *arrays: Any,
    order: int = 1,
) -> Any:
    """`solver(functions, *arrays)`, which takes derivatives of `functions` up to `order`.

    `form` must tell `solver` from every other of its name.
    """
    if modes.is_eager():
        return cache.untraced(solver, functions, *arrays)
    leaves, structure = jax.tree.flatten(functions)
    flat = lambda leaves, *arrays: solver(jax.tree.unflatten(structure, leaves), *arrays)
    # A derivative of the solution takes one order more.
    form = forms.joined([form, functions.form(order + (not internals.is_at_top_level()))])
    return cache.call(getattr(solver, "func", solver).__name__, flat, form, leaves, *arrays)
