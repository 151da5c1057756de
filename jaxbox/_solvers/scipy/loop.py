"""The one loop on NumPy, in float64, with SciPy's limits and callback looking on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._box.bounds import Box, SharedBox
from jaxbox._core import arrays, modes
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Key
from jaxbox._driver.functions import AsGiven, Functions
from jaxbox._driver.loop import stopped_if
from jaxbox._driver.objective import Objective
from jaxbox._driver.reports.result import Result, Status
from jaxbox._driver.run import Run
from jaxbox._driver.solve import Options, Solve, Solver
from jaxbox._driver.trial import Evaluation
from jaxbox._finish.finish import Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._solvers.constrained import finish as constrained
from jaxbox._solvers.constrained.objective import with_constraints
from jaxbox._solvers.scipy.functions import NumpyObjective
from jaxbox._solvers.scipy.limits import Exit

_MOST_STEPS = np.iinfo(np.int32).max


def in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """For jaxbox's own code, which would take its dtypes from JAX's setting."""
    with jax.enable_x64(True), arrays.on_numpy():
        return function(*args)


def _array(packed: Packed) -> np.ndarray:
    return packed.packed_blocks["0"]


def best_of(run: Run) -> Evaluation:
    return Evaluation(_array(run.best.x), _array(run.best.gradient), run.best.objective)


class _Source:
    """The objective as a function that gives its value and gradient."""

    def __init__(self, objective: NumpyObjective, drops_rounding: bool) -> None:
        self.objective, self._drops_rounding = objective, drops_rounding
        self._start: Evaluation | None = None
        self._is_noisy: bool | None = None

    def __call__(self, x: np.ndarray, key: Key) -> tuple[Any, None, np.ndarray]:
        with modes.as_the_user_set():
            point, error = self.objective.at(x)
        self._start = self._start or point
        is_rounding = self._drops_rounding & (np.abs(point.gradient) <= error)
        return point.value, None, np.where(is_rounding, 0, point.gradient)

    def has_shown_noise(self, value: Any) -> bool:
        """Before a value may refuse a trial, the start's must repeat."""
        assert self._start is not None
        if self._is_noisy is None and value > self._start.value:
            with modes.as_the_user_set():
                self._is_noisy = bool(self.objective.value(self._start.x) != self._start.value)
        return bool(self._is_noisy)


@dataclasses.dataclass(frozen=True)
class _ScipyObjective(Objective):
    source: _Source
    linearised: Callable[[np.ndarray], Any] | None
    """The constraints' part of an `Iterate`."""
    error: float
    """The relative error of its derivatives."""

    def evaluate(self, x: Packed, box: Box, key: Key, step: Any) -> Evaluation:
        value, gradient = self.gradient(x, None)
        if self.linearised is None:
            return Evaluation(x, gradient, value, is_noisy=self.source.has_shown_noise(value))
        with modes.as_the_user_set():
            rest = self.linearised(_array(x))
        return with_constraints(x, gradient, value, *rest)

    def sure_gradient(self, x: Packed, box: Box, key: Key) -> tuple[Any, Any]:
        if self.linearised is None:
            return self.gradient(x, None)
        found = self.evaluate(x, box, None, 0)
        return found.value, found.constraints

    def finish(self, start: Start, clues: Any) -> Any:
        differences = self.source.objective.differences
        steps = differences and differences.steps

        def gradient(x: Packed) -> tuple[Any, Any]:
            """Far trials must not change the steps, or the gradient would be no function of x."""
            found = self.sure_gradient(x, start.box, None)
            if differences:
                differences.steps = steps
            return found

        oracle = Oracle(gradient, None, None, Packed({"0": steps}) if differences else None)
        if self.linearised:
            return constrained.finished(self.layout, self.error, False, oracle, start, clues)
        return finished(self.layout, has_whole_hessian(self.layout), False, True, oracle, start)


def solved(
    solver: Solver,
    objective: NumpyObjective,
    x0: np.ndarray,
    box: Box,
    tol: Any,
    watch: Callable[[Run, Run], Exit | None],
    linearised: Callable[[np.ndarray], Any] | None = None,
    error: float = 0,
) -> tuple[Result, Exit]:
    """`watch(old, new)` sees each step, and may end the run."""
    options, ending = Options(SharedBox.of(box), np.int32(_MOST_STEPS), tol=tol), None
    # Only a `tol` asks for more than the gradient can tell.
    source = _Source(objective, drops_rounding=tol is None or linearised is not None)
    functions = Functions(jax.tree_util.Partial(AsGiven(source)), None, False, True, None)
    packed = _ScipyObjective(functions, in_float64(Layout.of, x0), False, source, linearised, error)
    solve = in_float64(Solve, solver, packed, options, x0)

    def while_loop(goes_on: Callable[[Run], Any], turn: Callable[[Run], Run], run: Run) -> Run:
        nonlocal ending
        while goes_on(run):
            old, run = run, turn(run)
            with arrays.off_numpy():
                ending = watch(old, run)
            run = stopped_if(arrays.xp.bool(ending is not None), run)
        return run

    with arrays.on_numpy():
        result = solve.as_trees(solve.run(Packed({"0": x0}), options, while_loop))
    is_own = not ending or not (result.status == Status.STOPPED or ending[0] == Status.SUCCESS)
    return result, (int(result.status), result.message) if is_own else ending  # type: ignore[return-value]


def report(result: Result, ending: Exit, objective: NumpyObjective) -> dict[str, Any]:
    """The fields of an `OptimizeResult` that both solvers give."""
    return {
        "x": np.array(result.x),
        "fun": float(result.value),
        "jac": np.array(result.grad),
        "criticality": float(result.criticality),
        "undetermined": np.asarray(result.undetermined),
        "success": ending[0] == Status.SUCCESS,
        "status": int(ending[0]),
        "message": ending[1],
        "nit": int(result.num_steps),
        "nfev": objective.num_values,
        "njev": int(result.num_grads),
    }
