"""An eager solve in pieces: the first on NumPy, and any others compiled.

Between two pieces Python sees a Ctrl-C. Where they end changes no bit of the result.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._compile import cache
from jaxbox._compile.forms import Form, joined
from jaxbox._core import trees
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.reports import watcher
from jaxbox._driver.reports.result import Result
from jaxbox._driver.solve import Options, Pause, Solver
from jaxbox._solvers import eager
from jaxbox._solvers.problem import Problem, compiled, run, set_up

Sequel = Callable[..., Any]
"""(functions, options, result, *inputs) -> what is returned, such as a fit with its errors."""

_SECONDS, _GROWTH = 0.25, 8
"""The time that a compiled piece should take, and the most by which one outgrows the last."""
_FEW = 4096
"""The variables up to which the blank that a first piece takes is kept."""


def _alone(functions: Functions, options: Options, result: Result) -> Result:
    return result


def whole(
    sequel: Sequel, solver: Solver, functions: Functions, options: Options, inputs: tuple[Any, ...]
) -> Any:
    result = run(solver, functions, options, inputs[0])
    return sequel(functions, options, result.replace(state=None), *inputs[1:]), result.state


def piece(
    sequel: Sequel,
    solver: Solver,
    functions: Functions,
    options: Options,
    inputs: tuple[Any, ...],
    pause: Pause,
    steps: Any,
) -> tuple[Any, Pause]:
    solve, options, x0 = set_up(solver, functions, options, inputs[0])
    result, pause = solve.piece(x0, options, pause, steps)
    return sequel(functions, options, result.replace(state=None), *inputs[1:]), pause._replace(
        state=result.state
    )


def _no_pause(solver: Solver, functions: Functions, options: Options, x0: Tree) -> Pause:
    solve, options, _ = set_up(solver, functions, options, x0)
    return solve.no_pause(options)


def _blank(problem: Problem, x0: Tree) -> Pause:
    """Zeros in the form of a pause."""
    functions, options = problem.functions, dataclasses.replace(problem.options, state=None)
    find = functools.partial(_no_pause, problem.solver, functions)
    zeros = lambda like: (
        np.zeros(like.shape, like.dtype)
        if isinstance(like.dtype, np.dtype)
        else jnp.zeros_like(like)
    )
    made = lambda: jax.device_put(jax.tree.map(zeros, jax.eval_shape(find, options, x0)))
    form = joined([problem.form, functions.form(0), Form((options.history, options.tol is None))])
    return cache.remembered("blank", form, made) if trees.size(x0) <= _FEW else made()


def _first_on_numpy(
    problem: Problem, account: eager.Account, sequel: Sequel, inputs: tuple[Any, ...]
) -> tuple[Any, Pause]:
    steps = eager.MOST_STEPS if problem.jit is False else account.steps_left

    def work(options: Options, x0: Tree, *others: Any) -> tuple[Any, Pause]:
        solve, options, x0 = set_up(problem.solver, problem.functions, options, x0)
        result, pause = solve.piece(x0, options, solve.no_pause(options), np.int32(steps))
        pause, result = pause._replace(state=result.state), result.replace(state=None)
        return None if pause.goes_on else sequel(problem.functions, options, result, *others), pause

    callback = problem.callback and watcher.Watcher(problem.callback)
    options = dataclasses.replace(problem.options, watcher=callback)
    return eager.on_numpy(account, problem.functions, work, options, *inputs)


def _rest_compiled(
    problem: Problem, account: eager.Account, sequel: Sequel, inputs: Any, pause: Pause
) -> tuple[Any, Pause]:
    # A committed input commits the outputs, and a piece that took those would compile again.
    placed = jax.tree.leaves((problem.functions, problem.options, inputs))
    if (committed := next((a for a in placed if getattr(a, "committed", False)), None)) is not None:
        pause = jax.device_put(pause, committed.sharding)
    with watcher.lent(problem.callback) as lent:
        given = dataclasses.replace(problem.options, watcher=lent), inputs
        program = functools.partial(piece, sequel, problem.solver)
        call = cache.compiled(program, problem.form, problem.functions, *given, pause, np.int32(0))
        while True:
            began = time.perf_counter()
            found, pause = call(*given, pause, np.int32(account.piece))
            if lent:
                lent.wait_for(pause)
            if not np.asarray(pause.goes_on):
                return found, pause
            growth = min(_SECONDS / (time.perf_counter() - began), _GROWTH)
            account.piece = int(np.clip(account.piece * growth, 1, eager.MOST_STEPS))


def account_of(problem: Problem, x0: Tree) -> eager.Account:
    return eager.account_of("a solve", problem.form, problem.functions, x0)


def prefers_numpy(problem: Problem, x0: Tree, steps: int = 1) -> bool:
    """For a call that will take at least so many `steps`."""
    if problem.functions.is_as_given:
        return True
    if not eager.is_possible(problem.functions, problem.options, x0):
        return False
    if problem.jit is None and not (problem.solver.runs_on_numpy and problem.options.key is None):
        return False
    return eager.prefers_numpy(problem.jit, account_of(problem, x0), steps)


def solve_and(sequel: Sequel, problem: Problem, x0: Tree, *others: Any) -> tuple[Any, Any]:
    """What the `sequel` makes of the result, in NumPy's arrays or JAX's; and the result's state.

    `problem.form` must tell the sequel from any other.
    """
    inputs = x0, *others
    if prefers_numpy(problem, x0):
        found, pause = _first_on_numpy(problem, account_of(problem, x0), sequel, inputs)
        if not pause.goes_on:
            return found, pause.state
        pause = jax.device_put(pause)
    elif eager.is_possible(problem.functions, problem.options, inputs):
        pause = _blank(problem, x0)
    else:
        return compiled(problem, inputs, functools.partial(whole, sequel))
    found, pause = _rest_compiled(problem, account_of(problem, x0), sequel, inputs, pause)
    return found, pause.state


def as_jaxs(tree: Tree) -> Tree:
    is_numpys = lambda leaf: isinstance(leaf, np.ndarray | np.generic)
    return jax.device_put(tree) if any(map(is_numpys, jax.tree.leaves(tree))) else tree


def result_as_jaxs(result: Result, problem: Problem) -> Result:
    """The `aux` of a function that JAX never sees may be anything, and is left as it is."""
    if not problem.functions.is_as_given:
        return as_jaxs(result)
    return as_jaxs(result.replace(aux=None)).replace(aux=result.aux)


def solve(problem: Problem, x0: Tree) -> Result:
    result, state = solve_and(_alone, problem, x0)
    return result_as_jaxs(result.replace(state=state), problem)
