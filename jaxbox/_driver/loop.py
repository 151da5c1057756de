"""The driver: a `while_loop` that evaluates the objective wherever the core asks."""

import dataclasses
from typing import Any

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

    def goes_on(self, run: Run) -> jax.Array:
        return (run.status == RUNNING) & ((run.num_steps < self.last_step) | run.is_new)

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

    def _iterate(self, run: Run, wants_values: Any = False) -> Run:
        """Descends, and examines the point at which the descent stops, until that ends the run."""
        descend = lambda run: self.while_loop(
            self.goes_on, lambda r: self.turn(r, wants_values), run
        )
        if self.core.ending.has_probes:
            return descend(run)
        is_due = lambda run: (run.status == DUE) & (run.num_steps < self.last_step)

        # The finish spends gradients from the same budget as the steps.
        origin, spent = run.best.x, run.num_grads - run.num_steps

        def one_round(run: Run) -> Run:
            run = descend(run)
            return self._examined(
                is_due(run), run, origin, self.last_step - (run.num_grads - spent)
            )

        return control.while_loop(lambda run: self.goes_on(run) | is_due(run), one_round, run)

    def _examined(self, is_due: jax.Array, run: Run, origin: Packed, budget: jax.Array) -> Run:
        """If the finish hands back to a descent method, that sets out anew."""
        ending = self.core.ending
        examine = lambda run: ending.examined(run, self.key, origin, budget)
        new = control.when(is_due, examine, run._replace(method=None, history=None))
        method = run.method
        if isinstance(ending.pace, Descent) and isinstance(ending, Handover):
            anew = lambda _: self.core.stepper.init(new.next_x)
            method = control.when(new.monitor.outcome == RUNNING, anew, method)
        return new._replace(method=method, history=run.history)

    def finish(self, run: Run) -> Run:
        run = self._iterate_below_start(run) if self._values_cost_extra else self._iterate(run)
        if self.progress:
            self.progress.close(run.num_steps, self.last_step, run.best.criticality)
        return run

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

    def _iterate_below_start(self, run: Run) -> Run:
        """Evaluates f at the start and the end.

        If the end is higher, solves again from the start, and evaluates f at every step.
        """
        start = run.best.x
        ceiling = xp.where(run.is_new, ceiling_above(self._value_at(start)), run.ceiling)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            run, is_second, _, last_step = carry
            run = dataclasses.replace(self, last_step=last_step)._iterate(run, is_second)
            run = stopped_if(last_step < self.last_step, run)
            value = self._value_at(run.best.x)
            again = ~is_second & ~(xp.isfinite(value) & (value <= ceiling))
            anew = self._restarted(run, start)
            run = run._replace(best=run.best._replace(objective=value))
            # A run that was told to stop only evaluates the start again.
            last_step = xp.where(run.status == Status.STOPPED.value, run.num_steps - 1, last_step)
            return trees.select(again, anew, run), xp.bool(True), again, last_step

        first = (run._replace(ceiling=ceiling), xp.bool(False), xp.bool(True), self.last_step)
        return control.while_loop(lambda carry: carry[2], attempt, first)[0]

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
