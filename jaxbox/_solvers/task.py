"""What `minimize` and `least_squares` share: their checked options, and the compiled call."""

from typing import Any, NamedTuple, TypeAlias

import jax

from jaxbox._box.bounds import SharedBox, resolve
from jaxbox._core import trees
from jaxbox._core.cache import jit_by_content
from jaxbox._core.types import Bound, Key, Scalar, Tree
from jaxbox._driver.objective import Functions
from jaxbox._driver.result import Result
from jaxbox._driver.solve import Options, solve
from jaxbox._solvers import inputs
from jaxbox._solvers.inputs import Method


class Plan(NamedTuple):
    """The options that shape the compiled code."""

    method: Method | None
    """None for least squares."""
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


def run(plan: Plan, functions: Functions, task: Task, x0: Tree) -> Result:
    box = task.box.open()
    method = None if functions.loss else inputs.as_transformation(plan.method, box)
    options = Options(
        task.key, task.tol, task.scale, task.max_steps, task.state, plan.history, plan.progress
    )
    return solve(functions, method, trees.cast_like(x0, x0), box, options)


compiled_run = jit_by_content(run)
