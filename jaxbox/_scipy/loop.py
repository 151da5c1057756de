"""The one loop on NumPy, in float64, with SciPy's limits and callback looking on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._base import arrays, modes
from jaxbox._base.bounds import Box, SharedBox
from jaxbox._base.checks import check_number
from jaxbox._base.packing import Layout, Packed
from jaxbox._base.types import Key, Scalar, Tree
from jaxbox._finish.active_set import finished_in_charts
from jaxbox._finish.finish import Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._functions import constraint
from jaxbox._functions.functions import AsGiven, Functions
from jaxbox._loop.constraints import check_size, with_constraints
from jaxbox._loop.loop import stopped_if
from jaxbox._loop.messages import MESSAGES, Status
from jaxbox._loop.objective import Objective
from jaxbox._loop.result import Result
from jaxbox._loop.run import Run
from jaxbox._loop.solve import Options, Solve, Solver
from jaxbox._loop.trial import Evaluation
from jaxbox._scipy.functions import NumpyObjective, in_float64, in_slsqp_order
from jaxbox._solve.solvers import Sqp

Exit = tuple[int, str]

STOPPED = 99, "`callback` raised `StopIteration`."  # SciPy's own code and words.
_FIXED = Status.SUCCESS, "All independent variables were fixed by bounds."
_GTOL = Status.SUCCESS, "Converged: the largest projected gradient meets `gtol`."
_FTOL = Status.SUCCESS, "Converged: the relative fall in the value meets `ftol`."
_MAXFUN = Status.MAX_STEPS, "Out of evaluations. Raise `maxfun`."
_MAXLS = Status.STALLED, "Stalled: `maxls` trials in a row were rejected. Raise it."
_MAXITER = Status.MAX_STEPS, MESSAGES[Status.MAX_STEPS]

_FLATTER = 0.9


def _flattens(old: Evaluation, new: Evaluation) -> bool:
    """Wolfe's curvature condition. A step that fails it was cut short, and so gains little."""
    step = new.x - old.x
    return bool(abs(new.gradient @ step) <= _FLATTER * abs(old.gradient @ step))


@dataclasses.dataclass(frozen=True)
class Limits:
    """L-BFGS-B's stopping options, with None for one that was not given."""

    gtol: float | None
    ftol: float | None
    maxiter: float
    maxfun: float | None
    maxls: float | None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            least = int(name == "maxls")
            if limit is not None:
                check_number(name, limit, lambda n, least=least: n >= least, f"at least {least}")  # type: ignore[misc]

    def convergence(
        self, old: Evaluation, new: Evaluation, box: Box, was_full: bool
    ) -> Exit | None:
        """`new` is the best point, and `old` the one before. `was_full` is of the step between."""
        if not np.isfinite(new.value):
            return None
        if np.all(box.lower == box.upper):
            return _FIXED
        projected = np.clip(-new.gradient, box.lower - new.x, box.upper - new.x)
        if self.gtol is not None and np.abs(projected).max() <= self.gtol:
            return _GTOL
        if not (self.ftol and was_full):
            return None
        fall = (old.value - new.value) / max(abs(old.value), abs(new.value), 1)
        return _FTOL if fall <= self.ftol and _flattens(old, new) else None

    def exhaustion(self, steps: int, values: int, rejections: int) -> Exit | None:
        budgets = (
            (steps, self.maxiter, _MAXITER),
            (values, self.maxfun, _MAXFUN),
            (rejections, self.maxls, _MAXLS),
        )
        spent = (ending for used, most, ending in budgets if most is not None and used >= most)
        return next(spent, None)


_MOST_STEPS = np.iinfo(np.int32).max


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

    def __call__(self, x: np.ndarray, key: Key) -> tuple[object, None, np.ndarray]:
        with modes.as_the_user_set():
            point, error = self.objective.at(x)
        self._start = self._start or point
        is_rounding = self._drops_rounding & (np.abs(point.gradient) <= error)
        return point.value, None, np.where(is_rounding, 0, point.gradient)

    def has_shown_noise(self, value: Scalar) -> bool:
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

    def evaluate(self, x: Packed, box: Box, key: Key, step: Scalar) -> Evaluation:
        value, gradient = self.gradient(x, None)
        if self.linearised is None:
            return Evaluation(x, gradient, value, is_noisy=self.source.has_shown_noise(value))
        with modes.as_the_user_set():
            rest = self.linearised(_array(x))
        return with_constraints(x, gradient, value, *rest)

    def sure_gradient(self, x: Packed, box: Box, key: Key) -> tuple[Tree, Tree]:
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
            return finished_in_charts(self.layout, self.error, False, oracle, start, clues)
        settings = self.layout, has_whole_hessian(self.layout), False, True
        return finished(*settings, oracle, start, is_given=not differences)


def solved(
    solver: Solver,
    objective: NumpyObjective,
    x0: np.ndarray,
    box: Box,
    tol: jax.Array | None,
    watch: Callable[[Run, Run], Exit | None],
    linearised: Callable[[np.ndarray], Tree] | None = None,
    error: float = 0,
) -> tuple[Result, Exit]:
    """`watch(old, new)` sees each step, and may end the run."""
    options, ending = Options(SharedBox.of(box), np.int32(_MOST_STEPS), tol=tol), None
    # Only a `tol` asks for more than the gradient can tell.
    source = _Source(objective, drops_rounding=tol is None or linearised is not None)
    functions = Functions(jax.tree_util.Partial(AsGiven(source)), None, False, True, None)
    packed = _ScipyObjective(functions, in_float64(Layout.of, x0), False, source, linearised, error)
    solve = in_float64(Solve, solver, packed, options, x0)

    def while_loop(goes_on: Callable[[Run], Tree], turn: Callable[[Run], Run], run: Run) -> Run:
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


_ERROR_OF_DIFFERENCES = 3e-10


def by_sqp(
    objective: NumpyObjective,
    tree: Any,
    x0: np.ndarray,
    box: Box,
    tol: jax.Array | None,
    limits: Limits,
    asks_to_stop: Callable[[Evaluation], bool],
) -> dict[str, Any]:
    """`tree` holds `NumpyConstraint`s."""
    constraints = jax.tree.leaves(tree)
    form = constraint.OutputForm.of(jax.tree.map(lambda one: one.low, tree))
    check_size(form.size, x0.size)
    is_exact = not objective.differences and all(one.is_exact for one in constraints)
    low, high = map(np.concatenate, zip(*((one.low, one.high) for one in constraints), strict=True))

    def linearised(x: np.ndarray) -> tuple[np.ndarray, ...]:
        outputs = [one.outputs(x) for one in constraints]
        rows = [one.jacobian(x, found) for one, found in zip(constraints, outputs, strict=True)]
        return np.concatenate(outputs), np.concatenate(rows), low, high

    def watch(old: Run, new: Run) -> Exit | None:
        if not old.is_new and asks_to_stop(best_of(new)):
            return STOPPED
        return limits.exhaustion(int(new.num_steps), objective.num_values, 0)

    solver = Sqp(form, 0 if is_exact else _ERROR_OF_DIFFERENCES)
    result, ending = solved(
        solver, objective, x0, box, tol, watch, linearised, solver.gradient_error
    )
    if result._stationary:  # SLSQP's `tol` is a wish for accuracy, which this has met.
        result = result.replace(status=np.int32(Status.SUCCESS), success=np.True_)
        ending = Status.SUCCESS, result.message
    return report(result, ending, objective) | {
        "multipliers": in_slsqp_order(constraints, jax.tree.leaves(result.multipliers)),
        "violation": float(result.violation),
    }
