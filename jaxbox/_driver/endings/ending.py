"""The interface through which the core asks whether a run is over."""

import dataclasses
from typing import Any

import jax

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed
from jaxbox._core.types import Key
from jaxbox._driver import values
from jaxbox._driver.endings import progress
from jaxbox._driver.endings.pace import Pace
from jaxbox._driver.reports.result import Result, Status
from jaxbox._driver.run import Run, Sample, Setting
from jaxbox._driver.trial import Evaluation, Trial

_RUNAWAY = 1e15
"""A variable that has grown by this factor is on its way to infinity."""


@dataclasses.dataclass(frozen=True)
class Ending:
    """A rule for ending a run, which it does by setting `run.status`.

    Subclasses extend `after_step`, whose base keeps the best point. To look at that point outside
    the method's loop, they set the status `DUE` and override `examined`.
    """

    setting: Setting
    pace: Pace
    examines_method = False
    """Whether `examined` reads and sets the method's state."""

    def blank_test(self, x: Packed) -> Any:
        """The first value of `run.test`, which holds what only this ending keeps."""
        return None

    def before_step(self, run: Run, trial: Trial) -> Trial:
        """The trial as the method should see it."""
        return trial

    def after_step(self, run: Run, trial: Trial) -> Run:
        """Called once the method has judged `trial`, and has set `run.next_x`."""
        return progress.recorded(run, trial, self.pace.progresses(run, trial, self.setting))

    def examined(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        """A `DUE` run, with another status. It began at `origin`, and has `budget` steps left."""
        return run

    def revisited(self, run: Run, sample: Sample, evaluation: Evaluation) -> Sample:
        """The best point as a resumed run finds it. An infinite criticality begins a new run."""
        return sample

    def is_solution(self, run: Run) -> jax.Array:
        """Whether the best point is known to deserve the status SUCCESS."""
        return run.monitor.finding.is_stationary

    def final(self, run: Run, x0: Packed) -> Run:
        """The run with the status and the undetermined variables that the user is told."""
        return run

    def completed(self, result: Result, run: Run) -> Result:
        """The result, with whatever only this ending knows."""
        return result

    def _far_out(self, run: Run, x0: Packed) -> Packed:
        limit = _RUNAWAY * xp.maximum(trees.max_abs(x0), 1)
        return geometry.is_far_out(run.best.x, self.setting.box, limit)

    def _unless_far_out(self, run: Run, x0: Packed) -> Run:
        """A run that has stalled far out is on its way to infinity."""
        finding, far_out = run.monitor.finding, self._far_out(run, x0)
        runs_away = (run.status == Status.STALLED.value) & trees.some(far_out) & ~finding.is_at_kink
        run = run._replace(status=control.first_that_holds(run.status, (runs_away, Status.FLAT)))
        flat = trees.select(runs_away, far_out, finding.flat)
        return run.with_monitor(finding=finding._replace(flat=flat))

    def _unless_unbounded(self, run: Run, x0: Packed) -> jax.Array:
        """The status. It is UNBOUNDED if doubling the variables that are far out would lower f."""
        x, gradient, value, _, draw = run.best
        gain = xp.where(run.ceiling < xp.finfo(value.dtype).max, run.ceiling - value, 1)
        slopes = jax.tree.map(trees.masked, self._far_out(run, x0), trees.multiply(gradient, x))
        plunges = (value < -(_RUNAWAY**2)) & ~trees.all_finite(self.setting.box)
        falls = plunges | ~(trees.max_abs(slopes) <= values.rounding_of(gain))
        falls &= ~run.monitor.finding.is_stationary & (draw > 0)
        return control.first_that_holds(run.status, (falls, Status.UNBOUNDED))
