"""What `minimize` and `least_squares` share: their checked options, and the compiled call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxbox._box.bounds import SharedBox, resolve
from jaxbox._compile import forms
from jaxbox._core import control, trees
from jaxbox._core.types import Bound, Key, Scalar, Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.result import Result
from jaxbox._driver.solve import Options, Solve, key_at_solution
from jaxbox._driver.watcher import Watcher, watched
from jaxbox._solvers import compiling, inputs
from jaxbox._solvers.inputs import Method


class Plan(NamedTuple):
    """The options that shape the compiled code."""

    method: Method | None
    """None for least squares."""
    history: int
    progress: bool
    chunk_size: int = 0


class Task(NamedTuple):
    """The checked arguments that the compiled code takes, but for the start."""

    box: SharedBox
    key: Key
    tol: Any
    scale: Tree
    max_steps: Any
    state: Any
    watcher: Watcher | None = None


Prepared: TypeAlias = tuple[Plan, Functions, Task]


def checked(
    x0: Tree,
    lower: Bound,
    upper: Bound,
    *,
    tol: Scalar | None,
    max_steps: int | jax.Array,
    state: Any,
    history: bool | int,
    progress: bool,
    x_scale: Bound,
    method: Method | None = None,
    key: Key = None,
) -> tuple[Plan, Task]:
    plan = Plan(method, inputs.as_history(history), bool(progress))
    box, tol = SharedBox.of(resolve(lower, upper, x0)), inputs.as_tolerance(tol, x0)
    scale, max_steps = inputs.as_scale(x_scale, x0), inputs.as_step_count(max_steps)
    return plan, Task(box, key, tol, scale, max_steps, state)


def solve_of(plan: Plan, functions: Functions, task: Task, x0: Tree) -> tuple[Solve, Options]:
    box = task.box.open()
    method = None if functions.loss else inputs.as_transformation(plan.method, box)
    options = Options(
        task.key,
        task.tol,
        task.scale,
        task.max_steps,
        task.state,
        plan.history,
        plan.progress,
        task.watcher,
    )
    return Solve(functions, method, x0, box), options


def run(plan: Plan, functions: Functions, task: Task, x0: Tree) -> Result:
    x0 = trees.cast_like(x0, x0)
    solve, options = solve_of(plan, functions, task, x0)
    result = solve.packed_result(x0, options)
    return solve.opened(result, key_at_solution(result, task.key))


def _varying_start(prepared: Prepared, x0: Tree, lane: Tree) -> Tree:
    """Under `shard_map`, `x` differs between devices as soon as the problem does."""
    _, functions, task = prepared

    def problem() -> Any:
        values = functions.fun and functions.fun(lane, task.key)[0]
        return values, functions.grad_fn and functions.grad_fn(lane, task.key), task

    return control.varying_like(x0, problem)


def launch(
    solver: Callable[..., Any],
    prepare: Callable[[Tree], Prepared],
    x0: Tree,
    callback: Any,
    lane_of: Callable[[Tree], Tree] = lambda x0: x0,
) -> Any:
    """`prepare` gets the start of one lane."""
    if control.is_under_shard_map():
        x0 = _varying_start(prepare(lane_of(x0)), x0, lane_of(x0))
    plan, functions, task = prepare(lane_of(x0))
    method = compiling.form_of_method(plan.method, task.box, lane_of(x0))
    form = forms.joined([forms.Form(plan._replace(method=None)), method])
    call = functools.partial(compiling.compiled, functools.partial(solver, plan), form, functions)
    return watched(lambda watcher: call(task._replace(watcher=watcher), x0), callback)
