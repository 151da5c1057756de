"""The constrained solver on NumPy functions, in place of SLSQP."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._driver.reports.result import Status
from jaxbox._driver.run import Run
from jaxbox._driver.trial import Evaluation
from jaxbox._solvers.constrained import constraint
from jaxbox._solvers.constrained.objective import check_size
from jaxbox._solvers.constrained.solver import Sqp
from jaxbox._solvers.scipy import loop
from jaxbox._solvers.scipy.constraints import in_slsqp_order
from jaxbox._solvers.scipy.functions import NumpyObjective
from jaxbox._solvers.scipy.limits import STOPPED, Exit, Limits

_ERROR_OF_DIFFERENCES = 3e-10


def by_sqp(
    objective: NumpyObjective,
    tree: Any,
    x0: np.ndarray,
    box: Box,
    tol: Any,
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
        if not old.is_new and asks_to_stop(loop.best_of(new)):
            return STOPPED
        return limits.exhaustion(int(new.num_steps), objective.num_values, 0)

    solver = Sqp(form, 0 if is_exact else _ERROR_OF_DIFFERENCES)
    result, ending = loop.solved(
        solver, objective, x0, box, tol, watch, linearised, solver.gradient_error
    )
    if result._stationary:  # SLSQP's `tol` is a wish for accuracy, which this has met.
        result = result.replace(status=np.int32(Status.SUCCESS), success=np.True_)
        ending = Status.SUCCESS, result.message
    return loop.report(result, ending, objective) | {
        "multipliers": in_slsqp_order(constraints, jax.tree.leaves(result.multipliers)),
        "violation": float(result.violation),
    }
