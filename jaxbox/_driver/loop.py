"""The driver: a `while_loop` that evaluates the objective wherever the core asks."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed
from jaxbox._core.types import Key
from jaxbox._driver.core import Core
from jaxbox._driver.endings.handover import Handover
from jaxbox._driver.endings.pace import Descent
from jaxbox._driver.objective import GRADIENT, REPORT, Objective, key_for
from jaxbox._driver.reports import history
from jaxbox._driver.reports.progress import Progress
from jaxbox._driver.reports.result import Status
from jaxbox._driver.reports.watcher import Watcher
from jaxbox._driver.resume import reopened
from jaxbox._driver.run import DUE, RUNNING, Run, Sample
from jaxbox._driver.values import ceiling_above


class Leg(NamedTuple):
    """What a call knows besides its run. With both, a solve that has paused goes on exactly."""

    last_step: jax.Array
    origin: Packed
    spent: jax.Array
    """The gradients before this call that were no steps."""
    ceiling: jax.Array
    is_second: jax.Array
    """Whether it has ended above its start once, and now evaluates f at every step."""


@dataclasses.dataclass(frozen=True)
class Loop:
    core: Core
    objective: Objective
    key: Key
    last_step: jax.Array
    is_guarded: bool
    """Whether the run must never end above the start's value."""
    progress: Progress | None
    watcher: Watcher | None
    while_loop: control.WhileLoop
    pause: Any = None
    """The step at which to hand a run that goes on back to Python."""

    def goes_on(self, run: Run) -> jax.Array:
        return (run.status == RUNNING) & ((run.num_steps < self.last_step) | run.is_new)

    def _steps_on(self, run: Run) -> jax.Array:
        if self.pause is None:
            return self.goes_on(run)
        return self.goes_on(run) & ((run.num_steps < self.pause) | run.is_new)

    def turn(self, run: Run, wants_values: Any = False) -> Run:
        """One evaluation and one step. `wants_values` asks for f, even though it costs extra."""
        x, box = run.next_x, self.core.ending.setting.box
        evaluation = self.objective.evaluate(x, box, self.key, run.num_steps + 1)
        if self._values_cost_extra:
            value = control.cond(wants_values, lambda: self._value_at(x), lambda: evaluation.value)
            evaluation = evaluation._replace(value=value, has_value=wants_values)
        if evaluation.is_noisy:  # A noisy value is no ground for refusing a point.
            run = run._replace(
                noisy=xp.bool(True), ceiling=xp.asarray(xp.finfo(run.ceiling.dtype).max)
            )
        elif self.is_guarded:
            at_start, ceiling = run.is_new & evaluation.has_value, run.ceiling
            ceiling = xp.where(at_start, ceiling_above(evaluation.value), ceiling)
            run = run._replace(ceiling=ceiling)
        return self._reported(self.core.advance(run, evaluation), self.goes_on(run))

    def _iterate(self, run: Run, leg: Leg, wants_values: Any = False) -> Run:
        """Descends, and examines the point at which the descent stops, until that ends the run."""
        descend = lambda run: self.while_loop(
            self._steps_on, lambda r: self.turn(r, wants_values), run
        )
        is_due = lambda run: (run.status == DUE) & (run.num_steps < self.last_step)

        def one_round(run: Run) -> Run:
            run = descend(run)
            # The finish spends gradients from the same budget as the steps.
            budget = self.last_step - (run.num_grads - leg.spent)
            return self._examined(is_due(run), run, leg.origin, budget)

        return control.while_loop(lambda run: self._steps_on(run) | is_due(run), one_round, run)

    def _examined(self, is_due: jax.Array, run: Run, origin: Packed, budget: jax.Array) -> Run:
        """If the finish hands back to a descent method, that sets out anew."""
        ending = self.core.ending
        examine = lambda run: ending.examined(run, self.key, origin, budget)
        if ending.examines_method:
            return control.when(is_due, examine, run)
        new = control.when(is_due, examine, run._replace(method=None, history=None))
        method = run.method
        if isinstance(ending.pace, Descent) and isinstance(ending, Handover):
            anew = lambda _: self.core.stepper.init(new.next_x)
            method = control.when(new.monitor.outcome == RUNNING, anew, method)
        return new._replace(method=method, history=run.history)

    def first_leg(self, run: Run) -> tuple[Run, Leg]:
        if self._values_cost_extra:
            at_start = ceiling_above(self._value_at(run.best.x))
            run = run._replace(ceiling=xp.where(run.is_new, at_start, run.ceiling))
        spent = run.num_grads - run.num_steps
        return run, Leg(self.last_step, run.best.x, spent, run.ceiling, xp.bool(False))

    def finish(self, run: Run, leg: Leg) -> tuple[Run, Leg]:
        """Until the run ends, or pauses."""
        if self._values_cost_extra:
            run, leg = self._iterate_below_start(run, leg)
        else:
            run = self._iterate(run, leg)
        if bar := self.progress:
            close = lambda: bar.close(run.num_steps, self.last_step, run.best.criticality)
            control.cond(self.goes_on(run), lambda: None, close)
        return run, leg

    @property
    def _values_cost_extra(self) -> bool:
        return self.is_guarded and not self.objective.gradient_brings_value

    def _value_at(self, x: Packed) -> jax.Array:
        return self.objective.value(x, self.key)[0]

    def _reported(self, run: Run, was_running: jax.Array) -> Run:
        """Tells the history, the progress bar and the callback of the best point."""
        x, _, value, criticality, draw = run.best
        if self.progress:
            self.progress.show_if_due(run.num_steps, self.last_step, criticality)
        if (run.history or self.watcher) and not self.objective.gradient_brings_value:
            value = self.objective.value(x, key_for(self.key, draw, REPORT))[0]
        if run.history:
            entry = history.Record(run.num_steps, run.num_grads, criticality, value)
            run = run._replace(history=history.record(run.history, entry))
        if not self.watcher:
            return run
        x = self.objective.layout.given(x)
        return stopped_if(self.watcher.says_stop(was_running, x, value, criticality), run)

    def _iterate_below_start(self, run: Run, leg: Leg) -> tuple[Run, Leg]:
        """Evaluates f at the end. If that is above the start, solves again with f at every step."""

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            run, is_second, _, last_step = carry
            run = dataclasses.replace(self, last_step=last_step)._iterate(run, leg, is_second)
            run = stopped_if(last_step < self.last_step, run)
            value, has_ended = self._value_at(run.best.x), ~self.goes_on(run)
            again = has_ended & ~is_second & ~(xp.isfinite(value) & (value <= leg.ceiling))
            anew, value = (
                self._restarted(run, leg.origin),
                xp.where(has_ended, value, run.best.objective),
            )
            run = run._replace(best=run.best._replace(objective=value))
            # A run that was told to stop only evaluates the start again.
            last_step = xp.where(run.status == Status.STOPPED.value, run.num_steps - 1, last_step)
            return trees.select(again, anew, run), is_second | again, again, last_step

        first = run, leg.is_second, xp.bool(True), self.last_step
        run, is_second, *_ = control.while_loop(lambda carry: carry[2], attempt, first)
        return run, leg._replace(is_second=is_second)

    def _restarted(self, run: Run, x: Packed) -> Run:
        """A new run from `x` that keeps the counts. With no step left, it only evaluates `x`."""
        num_steps = xp.minimum(run.num_steps, self.last_step - 1)
        anew = self.core.begin(x, run.history, self.objective.noisy_gradient)
        return anew._replace(num_steps=num_steps, num_grads=run.num_grads)

    def resume(self, run: Run) -> Run:
        """Evaluates the best point again, since the data or the box may have changed."""
        objective, box = self.objective, self.core.ending.setting.box
        run = run._replace(noisy=objective.noisy_gradient | (run.noisy & objective.may_hide_noise))
        x = geometry.clip(run.best.x, box)
        _, gradient, value, *_ = evaluation = objective.evaluate(x, box, self.key, run.best.draw)
        value = self._value_at(x) if self._values_cost_extra else value
        best = Sample(x, gradient, value, geometry.chi_norm(gradient, x, box), run.best.draw)
        best = self.core.ending.revisited(run, best, evaluation)
        # What the method has learnt of one problem would mislead it on another.
        is_same = objective.is_unchanged(run.best, best)
        goes_on = (run.noisy | is_same) & (best.criticality < xp.inf)
        run = reopened(run, best, is_same, self.core.ending, self.is_guarded)
        return trees.select(goes_on, run, self._restarted(run, x))

    def value_and_aux(self, best: Sample) -> tuple[jax.Array, Any]:
        is_free = self.objective.gradient_brings_value
        if (is_free or self._values_cost_extra) and not self.objective.has_aux:
            return best.objective, None
        key = key_for(self.key, best.draw, GRADIENT if is_free else REPORT)
        return self.objective.value(best.x, key)


def stopped_if(asked: jax.Array, run: Run) -> Run:
    stops = asked & (run.status < 0)
    return run._replace(status=control.first_that_holds(run.status, (stops, Status.STOPPED)))
