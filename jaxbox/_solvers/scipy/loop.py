"""The one loop on NumPy, in float64, with SciPy's limits and callback looking on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._box.bounds import Box, SharedBox
from jaxbox._core import arrays
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Key
from jaxbox._driver.loop import stopped_if
from jaxbox._driver.reports.result import Result, Status
from jaxbox._driver.run import Run
from jaxbox._driver.solve import Options, Solve, Solver
from jaxbox._driver.trial import Evaluation
from jaxbox._finish.terrain import Oracle
from jaxbox._solvers.host.objective import OnHost, Source, Traits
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


@dataclasses.dataclass
class _ScipySource(Source):
    objective: NumpyObjective
    drops_rounding: bool
    """Whether an entry of the gradient that is within its error counts as zero."""
    start: Evaluation | None = None
    is_noisy: bool | None = None
    traits = Traits()

    def value(self, x: Packed, key: Key) -> tuple[Any, Any]:
        return self.objective.value(_array(x)), None

    def gradient(self, x: Packed, key: Key) -> tuple[Any, Packed]:
        point, error = self.objective.at(_array(x))
        self.start = self.start or point
        is_rounding = self.drops_rounding & (np.abs(point.gradient) <= error)
        return point.value, Packed({"0": np.where(is_rounding, 0, point.gradient)})

    def oracle(self, x: Packed, box: Box, key: Key) -> tuple[Oracle, bool] | None:
        if (differences := self.objective.differences) is None:
            return None
        steps = differences.steps

        def gradient(x: Packed) -> tuple[Any, Packed]:
            """Far trials must not change the steps, or the gradient would be no function of x."""
            with arrays.off_numpy():
                found = self.gradient(x, key)
            differences.steps = steps
            return found

        return Oracle(gradient, None, None, Packed({"0": steps})), False

    def has_shown_noise(self, value: Any) -> bool:
        """Before a value may refuse a trial, the start's must repeat."""
        assert self.start is not None
        if self.is_noisy is None and value > self.start.value:
            self.is_noisy = bool(self.objective.value(self.start.x) != self.start.value)
        return bool(self.is_noisy)


def solved(
    solver: Solver,
    objective: NumpyObjective,
    x0: np.ndarray,
    box: Box,
    tol: Any,
    watch: Callable[[Run, Run], Exit | None],
    linearised: Callable[[np.ndarray], Any] | None = None,
) -> tuple[Result, Exit]:
    """`watch(old, new)` sees each step, and may end the run."""
    options, ending = Options(SharedBox.of(box), np.int32(_MOST_STEPS), tol=tol), None
    # Only a `tol` asks for more than the gradient can tell.
    source = _ScipySource(objective, drops_rounding=tol is None or linearised is not None)
    on_packed = None if linearised is None else lambda packed: linearised(_array(packed))
    on_host = OnHost(None, in_float64(Layout.of, x0), False, source, on_packed)  # type: ignore[arg-type]
    solve = in_float64(Solve, solver, on_host, options, x0)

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
