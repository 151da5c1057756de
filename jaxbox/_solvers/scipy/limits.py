"""The endings that L-BFGS-B's options ask for, beyond the driver's own."""

import dataclasses

import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core.checks import check_number
from jaxbox._driver.reports.messages import MESSAGES, Status
from jaxbox._driver.trial import Evaluation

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
