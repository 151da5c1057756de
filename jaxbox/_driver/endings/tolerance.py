"""How a run with a `tol` ends: it succeeds when ‖χ‖₂ is that small, and in no other way."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._core.control import first_that_holds
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.endings.ending import Ending
from jaxbox._driver.reporting.result import Status
from jaxbox._driver.run import Run
from jaxbox._driver.trial import Trial, is_best


@dataclasses.dataclass(frozen=True)
class Tolerance(Ending):
    tol: jax.Array
    diagnosis: Ending
    """Ends a run that cannot meet `tol`, and tells whether the precision is to blame."""

    @property
    def has_probes(self) -> bool:  # type: ignore[override]
        return self.diagnosis.has_probes

    def blank_test(self, x: Packed) -> Any:
        return self.diagnosis.blank_test(x)

    def is_probing(self, run: Run) -> Any:
        return self.diagnosis.is_probing(run)

    def next_point(self, run: Run) -> Packed:
        return self.diagnosis.next_point(run)

    def after_evaluation(self, run: Run, trial: Trial) -> Run:
        run = self.diagnosis.after_evaluation(run, trial)
        is_short_of_tol = (run.monitor.finding.is_stationary, Status.STALLED)
        return run._replace(status=first_that_holds(run.status, is_short_of_tol))

    def before_step(self, run: Run, trial: Trial) -> Trial:
        # The lowest float nearby may miss `tol`. After null steps, let the method climb off it.
        lenient = jnp.fmax(trial.resolution, values.clear_difference(run))
        resolution = jnp.where(run.idleness > 0, lenient, trial.resolution)
        hints = values.hints(run, trial.values, trial.sample.objective, resolution, self.setting)
        return self.diagnosis.before_step(run, trial._replace(hints=hints))

    def after_step(self, run: Run, trial: Trial) -> Run:
        had_met, (_, _, value, criticality, _) = self.is_solution(run), trial.sample
        meets = trial.accepted & (criticality <= self.tol) & values.may_be_returned(run, value)
        # χ can be small merely because a bound is near.
        succeeds = had_met | (meets & (~self.pace.is_worth_landing(trial) | run.is_new))
        is_better = is_best(run, trial, self.pace.prefers_for_tol(run, trial)) & ~had_met
        run = run._replace(status=first_that_holds(run.status, (succeeds, Status.SUCCESS)))
        return self.diagnosis.after_step(run, trial._replace(is_best=meets | is_better))

    def is_solution(self, run: Run) -> jax.Array:
        return run.best.criticality <= self.tol

    def final(self, run: Run, x0: Packed) -> Run:
        # A start at which the value is undefined may have any gradient.
        succeeds = self.is_solution(run) & (run.status != Status.NON_FINITE.value)
        status = first_that_holds(self.diagnosis.final(run, x0).status, (succeeds, Status.SUCCESS))
        finding = run.monitor.finding
        unmarked = finding._replace(flat=jax.tree.map(jnp.zeros_like, finding.flat))
        return run._replace(status=status).with_monitor(finding=unmarked)
