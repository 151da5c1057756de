"""The pure core of every solve: it names the next point, and takes in the evaluation there.

It never calls the objective: `loop.py` does.
"""

import functools
from typing import Any, NamedTuple

import jax

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed
from jaxbox._driver.endings.ending import Ending
from jaxbox._driver.reports.history import Record
from jaxbox._driver.reports.result import Result, Status
from jaxbox._driver.run import RUNNING, Run, Setting, new_run
from jaxbox._driver.stepper import Stepper, with_extra_args
from jaxbox._driver.trial import Evaluation, Trial, compared, is_best
from jaxbox._methods.protocol import Remarks, find_verdict, nodes_of

_STILL, _NULL, _MOVES, _LANDS, _OVERFLOWS = range(5)


class Core(NamedTuple):
    stepper: Stepper
    ending: Ending

    def begin(self, x0: Packed, history: Record | None = None, noisy: Any = False) -> Run:
        return new_run(x0, self.stepper.init(x0), self.ending.blank_test(x0), history, noisy)

    def advance(self, run: Run, evaluation: Evaluation) -> Run:
        """Takes in the evaluation at `run.next_x`."""
        run = self._stepped(run, compared(evaluation, run, self.ending.setting), evaluation)
        return run._replace(num_steps=run.num_steps + 1, num_grads=run.num_grads + 1)

    def _stepped(self, run: Run, trial: Trial, evaluation: Evaluation) -> Run:
        """Shows the trial to the method, and lets the ending see what the method made of it."""
        stepper, setting, pace = self.stepper, self.ending.setting, self.ending.pace
        x, trial = trial.sample.x, self.ending.before_step(run, trial)
        update = functools.partial(stepper.update, trial.shown_gradient, run.method, x, trial.hints)
        step, method = with_extra_args(update, evaluation.extra_args)
        step = geometry.clip(step, geometry.relative_to(setting.box, x))
        next_x = geometry.land(x, step, setting.box, setting.layout)

        effect, accepted = _largest_effect(step, x, next_x, setting), trial.is_defined
        is_null, pause = effect <= _NULL, stepper.pause(method, effect == _STILL)
        if (verdict := find_verdict(method)) is not None:
            accepted &= verdict.accepted & ~trial.hints.too_high
            is_null |= verdict.is_null
        accepted = control.once(accepted)
        trial = trial._replace(
            accepted=accepted, is_null=is_null, lands=effect == _LANDS, pause=pause
        )
        status = control.first_that_holds(
            RUNNING,
            ((effect == _OVERFLOWS) & accepted & ~run.is_new, Status.STALLED),
            (~trial.is_defined & ~pace.survives_non_finite(run), Status.NON_FINITE),
        )
        num_grads = run.num_grads + stepper.own_gradients(method)
        run = run._replace(next_x=next_x, method=method, num_grads=num_grads, status=status)
        trial = trial._replace(is_best=is_best(run, trial, pace.prefers(run, trial)))
        return self.ending.after_step(run, trial)

    def result(self, run: Run, x0: Packed, value: jax.Array, *faults: tuple[Any, int]) -> Result:
        """The result, still packed. Each of `faults` is a condition, and the status if it holds."""
        best = run.best._replace(objective=value)
        final = self.ending.final(run._replace(best=best), x0)
        status = control.first_that_holds(
            final.status, *faults, (final.status < 0, Status.MAX_STEPS)
        )
        finding = final.monitor.finding
        result = Result(
            x=best.x,
            value=value,
            grad=best.gradient,
            criticality=xp.where(status == Status.INVALID_BOUNDS.value, xp.nan, best.criticality),
            status=status,
            success=status == Status.SUCCESS.value,
            num_steps=run.num_steps,
            num_grads=run.num_grads,
            state=run,
            aux=None,
            history=run.history.as_history() if run.history else None,
            _stationary=finding.is_stationary,
            _sides=geometry.sides(best.x, self.ending.setting.box),
            _at_kink=finding.is_at_kink,
            _flat=finding.flat,
            _blur=finding.blur,
            _undefined=next((node.undefined for node in nodes_of(Remarks, run.method)), None),
        )
        return self.ending.completed(result, run)


def _largest_effect(step: Packed, x: Packed, next_x: Packed, setting: Setting) -> jax.Array:
    """The most that the step does to any variable, from `_STILL` to `_OVERFLOWS`."""
    box, layout, _ = setting
    far = geometry.is_far_out(x, box, float(xp.finfo(layout.dtype).max) ** 0.5)

    def effect(s: Any, new: Any, moves: Any, is_far: Any, low: Any, high: Any) -> jax.Array:
        lands = moves & ((new == low) | (new == high))
        cases = (is_far, _OVERFLOWS), (lands, _LANDS), (moves, _MOVES), (s != 0, _NULL)
        return control.first_that_holds(_STILL, *cases)

    moves = geometry.exceeds_rounding(step, x, layout)
    effects = jax.tree.map(effect, step, next_x, moves, far, *box)
    return trees.totals([], [effects], dtype=layout.dtype)[0]
