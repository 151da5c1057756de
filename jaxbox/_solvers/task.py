"""What `minimize` and `least_squares` share: their checked options, and the compiled call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax

from jaxbox._box.bounds import SharedBox, resolve
from jaxbox._core import control, trees
from jaxbox._core.types import Bound, Key, Scalar, Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.reporting.result import Result
from jaxbox._driver.reporting.watcher import watched
from jaxbox._driver.run import Run
from jaxbox._driver.solve import Options, Solve, key_at_solution
from jaxbox._formats.migration import migrated
from jaxbox._methods.own_bounds import joined_box
from jaxbox._solvers import compiling, inputs
from jaxbox._solvers.inputs import Method

Prepared: TypeAlias = tuple[Method | None, Functions, Options]
"""The method is None for least squares."""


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
    key: Key = None,
) -> Options:
    box, tol = SharedBox.of(resolve(lower, upper, x0)), inputs.as_tolerance(tol, x0)
    scale, max_steps = inputs.as_scale(x_scale, x0), inputs.as_step_count(max_steps)
    return Options(
        box, key, tol, scale, max_steps, state, inputs.as_history(history), bool(progress)
    )


def solve_of(method: Method | None, functions: Functions, options: Options, x0: Tree) -> Solve:
    box = options.box.open()
    if functions.loss:
        return Solve(functions, None, x0, box)
    made = inputs.as_transformation(method, box)
    return Solve(functions, made, x0, box if inputs.is_plain(method) else joined_box(made, x0, box))


def _resumable(state: Any, fresh: Run) -> Run:
    """`state` in today's format, with the history that this call asks for."""
    complaint = (
        "`state` must be the `state` of an earlier result with the same `method` and an `x0` of "
        "the same shapes and dtypes"
    )
    run = migrated(state, fresh, complaint)
    capacities = {len(r.history.num_steps) if r.history else 0 for r in (run, fresh)}
    return run if len(capacities) == 1 else run._replace(history=fresh.history)


def run(method: Method | None, functions: Functions, options: Options, x0: Tree) -> Result:
    x0 = trees.cast_like(x0, x0)
    solve = solve_of(method, functions, options, x0)
    if options.state is not None:
        state = _resumable(options.state, solve.fresh_state(options))
        options = dataclasses.replace(options, state=state)
    result = solve.packed_result(x0, options)
    return solve.opened(result, key_at_solution(result, options.key))


def _varying_start(prepared: Prepared, x0: Tree, lane: Tree) -> Tree:
    """Under `shard_map`, `x` differs between devices as soon as the problem does."""
    _, functions, options = prepared

    def problem() -> Any:
        values = functions.fun and functions.fun(lane, options.key)[0]
        return values, functions.grad_fn and functions.grad_fn(lane, options.key), options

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
    method, functions, options = prepare(lane_of(x0))
    form = compiling.form_of_method(method, options.box, lane_of(x0))
    call = functools.partial(compiling.compiled, functools.partial(solver, method), form, functions)
    return watched(
        lambda watcher: call(dataclasses.replace(options, watcher=watcher), x0), callback
    )
