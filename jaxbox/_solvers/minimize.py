"""The whole solve as one compiled call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxbox._box.bounds import SharedBox, resolve
from jaxbox._core import trees
from jaxbox._core.cache import jit_by_content
from jaxbox._core.types import Bound, Key, Params, Scalar, Tree
from jaxbox._driver import objective
from jaxbox._driver.objective import Functions
from jaxbox._driver.result import Result
from jaxbox._driver.solve import Options, solve
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._solvers import inputs
from jaxbox._solvers.inputs import Method


class Plan(NamedTuple):
    """The options that shape the compiled code."""

    method: Method
    history: int
    progress: bool


class Task(NamedTuple):
    """The checked arguments that the compiled code takes, but for the start."""

    box: SharedBox
    key: Key
    tol: Any
    scale: Tree
    max_steps: Any
    state: Any


def prepare(
    fun: Callable[..., Any] | None,
    x0: Tree,
    lower: Bound,
    upper: Bound,
    *,
    method: Method,
    args: tuple[Any, ...],
    grad_fn: Callable[..., Tree] | None,
    key: Key,
    tol: Scalar | None,
    max_steps: int | jax.Array,
    has_aux: bool,
    state: Any,
    history: bool | int,
    progress: bool,
    x_scale: Bound,
) -> tuple[Plan, Functions, Task]:
    """Checks the arguments of `minimize`, and traces the functions at a start like `x0`."""
    inputs.check_functions(fun, grad_fn, key, has_aux)
    plan = Plan(method, inputs.as_history(history), bool(progress))
    box, tol = SharedBox.of(resolve(lower, upper, x0)), inputs.as_tolerance(tol, x0)
    task = Task(box, key, tol, inputs.as_scale(x_scale, x0), inputs.as_step_count(max_steps), state)
    return plan, objective.trace(fun, grad_fn, inputs.as_args(args), bool(has_aux), x0, key), task


def run(plan: Plan, functions: Functions, task: Task, x0: Tree) -> Result:
    box = task.box.open()
    method = inputs.as_transformation(plan.method, box)
    options = Options(
        task.key, task.tol, task.scale, task.max_steps, task.state, plan.history, plan.progress
    )
    return solve(functions, method, trees.cast_like(x0, x0), box, options)


_compiled_run = jit_by_content(run)


def minimize(
    fun: Callable[..., Any] | None,
    x0: Params,
    lower: Bound,
    upper: Bound,
    *,
    method: Method = quasi_newton,
    args: tuple[Any, ...] = (),
    grad_fn: Callable[..., Tree] | None = None,
    key: jax.Array | None = None,
    tol: Scalar | None = None,
    max_steps: int | jax.Array = 100_000,
    has_aux: bool = False,
    state: Any = None,
    history: bool | int = False,
    progress: bool = False,
    x_scale: Bound = None,
) -> Result:
    """Finds a local minimum of `fun` with lower <= x <= upper.

    It works under `jit`, `vmap` and `scan`, and the solution can be differentiated with respect
    to `args`, closed-over values and the bounds.

    Args:
        fun: `fun(x, *args)` returns a scalar. It may be None if `grad_fn` is given.
        x0: the start, an array or a pytree. It is clipped to the box.
        lower: None, a scalar, an array or list, or a pytree (prefix) of those.
        upper: likewise.
        method: a callable `(lower, upper) -> transformation`, or a ready Optax transformation.
        args: further arguments of `fun` and `grad_fn`. New values cause no recompilation.
        grad_fn: `grad_fn(x, *args)` returns the gradient. By default `fun` is differentiated.
        key: if given, each call gets a fresh `key=` keyword, for noise or minibatches.
        tol: succeed only when ‖χ‖₂ is this small. By default, succeed where `x` is stationary
            to working precision, in whatever units.
        max_steps: the most updates to make in this call.
        has_aux: whether `fun` returns `(value, aux)`.
        state: the `state` of an earlier result, to go on from there instead of from `x0`.
        history: the number of entries in which to record the run; True means 256.
        progress: whether to show a progress bar, which needs tqdm.
        x_scale: each variable's typical size, in any form that a bound takes. By default it is
            found from the start, the box and the gradients.

    >>> import jax.numpy as jnp, jaxbox
    >>> result = jaxbox.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), 0, [1, 1.5])
    >>> result.x.tolist(), bool(result.success)
    ([1.0, 1.5], True)
    """
    start = inputs.as_start(x0)
    prepared = prepare(
        fun,
        start,
        lower,
        upper,
        method=method,
        args=args,
        grad_fn=grad_fn,
        key=key,
        tol=tol,
        max_steps=max_steps,
        has_aux=has_aux,
        state=state,
        history=history,
        progress=progress,
        x_scale=x_scale,
    )
    return _compiled_run(*prepared, start)
