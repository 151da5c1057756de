"""`minimize` with `jit=False`: the one loop, run by Python on NumPy arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import arrays, control, internals, trees
from jaxbox._core.packing import Layout
from jaxbox._core.types import Key, Tree
from jaxbox._driver.functions import UserFunctions
from jaxbox._driver.reports.result import Result
from jaxbox._driver.reports.watcher import Watcher
from jaxbox._driver.solve import Options, Solve, Solver
from jaxbox._driver.stepper import stepper_for
from jaxbox._solvers.constrained.objective import check_size
from jaxbox._solvers.constrained.solver import Sqp
from jaxbox._solvers.host.evaluators import AsGiven, Differentiated, linearisation
from jaxbox._solvers.host.objective import OnHost, Source
from jaxbox._solvers.host.steps import CompiledSteps
from jaxbox._solvers.states import resumable

_TRANSFORMED = (
    "`jit=False` drives the solve from Python, so it cannot run under `jit`, `vmap` or `grad`. "
    "Call it outside them, or leave `jit=True`. For many starts, use `multistart`."
)


def check_untransformed() -> None:
    if not internals.is_at_top_level():
        raise TypeError(_TRANSFORMED)


def typed_loop(goes_on: Callable[[Any], Any], turn: Callable[[Any], Any], start: Any) -> Any:
    """Keeps the state's dtypes, which NumPy would widen wherever an integer meets a float."""
    return control.while_loop(goes_on, lambda run: trees.cast_like(turn(run), start), start)


class _Prepared(NamedTuple):
    """As much of a `Solver` as a solve on NumPy uses."""

    method: Any
    box: Box
    ending: Callable[..., Any]

    def parts(self, objective: OnHost, x0: Tree, box: Box) -> tuple[OnHost, Any, Box]:
        return objective, self.method, self.box


def _on_host(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


class PythonLoop:
    """One problem, which it can solve from any number of starts like `x0`."""

    def __init__(
        self,
        solver: Solver,
        given: UserFunctions,
        options: Options,
        callback: Callable[..., Any] | None,
        x0: Tree,
    ) -> None:
        layout, linearised, key = Layout.of(x0), None, options.key
        self.given, self.options = (
            given,
            dataclasses.replace(options, watcher=callback and Watcher(callback)),
        )
        x0 = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), x0)
        box, scale, tol = _on_host((options.box, options.scale, options.tol))
        self._options = dataclasses.replace(self.options, box=box, scale=scale, tol=tol)
        with arrays.on_numpy():
            opened = box.open()
        if given.constraints:
            linearised, form = linearisation(given, x0, opened)
            check_size(form.size, layout.size)
            solver = Sqp(form)
        self.solver, bare = solver, OnHost(None, layout, False, None)  # type: ignore[arg-type]
        _, method, opened = solver.parts(bare, x0, opened)
        runs_on_numpy = bool(getattr(method, "rule", None) and method.rule.runs_on_numpy)
        source: Source
        if given.grad_fn or given.is_joint:
            source = AsGiven(given, x0, key, wants_values=runs_on_numpy)
        else:
            source = Differentiated(given, x0, key)
        steps = (
            method
            if runs_on_numpy
            else CompiledSteps(stepper_for(method, x0, layout), solver, box, x0)
        )
        prepared: Any = _Prepared(steps, _on_host(opened), solver.ending)
        self._objective = dataclasses.replace(bare, source=source, linearised=linearised)
        with arrays.on_numpy():
            self._solve = Solve(prepared, self._objective, self._options, x0)

    def solve(self, x0: Tree, key: Key, shows_progress: bool) -> Result:
        options = dataclasses.replace(self._options, key=key, progress=shows_progress)
        with arrays.on_numpy():
            options = resumable(self._solve, options)
            options = dataclasses.replace(options, state=_on_host(options.state))
            packed = self._solve.run(self._objective.layout.pack(_on_host(x0)), options, typed_loop)
            result = self._solve.as_trees(packed)
        return jax.device_put(result.replace(aux=None)).replace(aux=result.aux)
