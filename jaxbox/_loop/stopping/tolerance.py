"""How a run with a `tol` ends: it succeeds when ‖χ‖₂ is that small, and in no other way."""

import dataclasses

import jax

from jaxbox._base import trees
from jaxbox._base.arrays import xp
from jaxbox._base.control import first_that_holds
from jaxbox._base.packing import Packed
from jaxbox._base.types import Key
from jaxbox._loop.messages import Status
from jaxbox._loop.objective import Objective
from jaxbox._loop.run import DUE, RUNNING, Run
from jaxbox._loop.stopping.ending import LONG_STEP, PATIENCE, Ending, has_stopped, is_overdue
from jaxbox._loop.stopping.handover import is_short
from jaxbox._loop.stopping.readings import readings_at
from jaxbox._loop.trial import Trial, clear_difference, hints_of, is_best, may_be_returned

_MOST_FUTILE, _LONG_WAIT = 3, 5 * PATIENCE


@dataclasses.dataclass(frozen=True)
class Tolerance(Ending):
    objective: Objective
    tol: jax.Array

    def before_step(self, run: Run, trial: Trial) -> Trial:
        # The lowest float nearby may miss `tol`. After null steps, let the method climb off it.
        lenient = xp.fmax(trial.resolution, clear_difference(run))
        resolution = xp.where(run.idleness > 0, lenient, trial.resolution)
        hints = hints_of(run, trial.values, trial.sample.objective, resolution, self.setting)
        return trial._replace(hints=hints)

    def after_step(self, run: Run, trial: Trial) -> Run:
        had_met, (_, _, value, criticality, _) = self.is_solution(run), trial.sample
        meets = trial.accepted & (criticality <= self.tol) & may_be_returned(run, value)
        # χ can be small merely because a bound is near.
        succeeds = had_met | (meets & (~self.pace.is_worth_landing(trial) | run.is_new))
        is_better = is_best(run, trial, self.pace.prefers_for_tol(run, trial)) & ~had_met
        run = super().after_step(run, trial._replace(is_best=meets | is_better))

        # A run that takes long steps is not stuck, and under noise only short steps tell the end.
        is_long = trial.distance > LONG_STEP
        travels = is_long & trial.accepted & xp.isnan(value)  # No value can show that it gains.
        run = run.with_monitor(futile=trees.masked(~travels, run.monitor.futile))
        is_due = ~is_long | (run.monitor.waited_steps >= _LONG_WAIT)
        is_due &= is_overdue(run, trial) & (~run.noisy | is_short(run, trial, self.setting))
        is_due = (is_due | has_stopped(run)) & (run.status == RUNNING)
        return run._replace(
            status=first_that_holds(run.status, (succeeds, Status.SUCCESS), (is_due, DUE))
        )

    def examined(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        """Ends a run that cannot meet `tol`, and tells whether the precision is to blame."""
        run, found = readings_at(run, self.objective, self.setting, key, moves=True)
        old = run.monitor
        futile = trees.masked(old.quiet_steps > old.waited_steps, old.futile) + 1
        gives_up = ((futile >= _MOST_FUTILE) & self.pace.shows_when_stuck(run)) | has_stopped(run)
        status = first_that_holds(
            RUNNING,
            (gives_up & run.met_non_finite & ~found.is_settled, Status.NON_FINITE),
            (gives_up | found.is_settled, Status.STALLED),
        )
        return run._replace(status=status).with_monitor(
            waited_steps=xp.int32(0),
            examinations=old.examinations + 1,
            futile=futile,
            finding=old.finding._replace(
                is_stationary=found.is_settled, is_at_kink=found.is_at_kink
            ),
        )

    def is_solution(self, run: Run) -> jax.Array:
        return run.best.criticality <= self.tol

    def final(self, run: Run, x0: Packed) -> Run:
        # A start at which the value is undefined may have any gradient.
        succeeds = self.is_solution(run) & (run.status != Status.NON_FINITE.value)
        status = run.status if self.objective.is_bounded_below else self._unless_unbounded(run, x0)
        finding = run.monitor.finding._replace(flat=trees.zeros_like(run.monitor.finding.flat))
        status = first_that_holds(status, (succeeds, Status.SUCCESS))
        return run._replace(status=status).with_monitor(finding=finding)
