"""How one evaluation advances a solve. Nothing here calls the objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.reading import Reading, Trial, compared
from jaxbox._driver.reporting.result import Status
from jaxbox._driver.run import RUNNING, Run, Setting
from jaxbox._driver.stepper import Stepper
from jaxbox._driver.termination import jacobian, krylov, monitor, newton
from jaxbox._driver.termination.state import BEGIN, IDLE
from jaxbox._methods.protocol import Hints, find_verdict

Update = Callable[[Packed, Any, Packed, Hints], tuple[Packed, Any]]
"""(gradient, state, x, hints) -> (step, state)."""

_STILL, _NULL, _MOVES, _LANDS, _OVERFLOWS = range(5)


def is_testing(run: Run) -> Any:
    return run.test is not None and run.test.phase != IDLE


def next_point(run: Run, setting: Setting) -> Packed:
    if run.test is None:
        return run.next_x
    return control.cond(is_testing(run), lambda: newton.point(run, setting), lambda: run.next_x)


def _kind_of(step: Packed, x: Packed, next_x: Packed, setting: Setting) -> jax.Array:
    """The most that the step does to any variable."""
    box, layout = setting.box, setting.layout
    far = geometry.is_far_out(x, box, float(jnp.finfo(layout.dtype).max) ** 0.5)

    def kind(s: Any, x: Any, new: Any, moves: Any, is_far: Any, low: Any, high: Any) -> jax.Array:
        cases = [(is_far, _OVERFLOWS), (moves, _MOVES), (s != 0, _NULL)]
        if setting.retreats and not setting.automatic:
            cases.insert(1, (moves & ((new == low) | (new == high)), _LANDS))
        return control.first_that_holds(_STILL, *cases)

    moves = geometry.exceeds_rounding(step, x, layout)
    kinds = jax.tree.map(kind, step, x, next_x, moves, far, *box)
    return trees.totals([], [kinds], dtype=layout.dtype)[0]


def _meets_tol(run: Run, trial: Trial, accepted: Any, kind: jax.Array, setting: Setting) -> Any:
    if setting.automatic:
        return False
    meets = accepted & (trial.sample.criticality <= setting.tol)
    meets &= ~(trial.sample.objective > run.ceiling)
    if not setting.retreats:
        return meets
    # χ can be small merely because a bound is near. A step that lands on it is then still taken.
    return (run.best.criticality <= setting.tol) | (meets & ((kind != _LANDS) | run.is_new))


def _step(run: Run, trial: Trial, update: Update, stepper: Stepper, setting: Setting) -> Run:
    """Shows the trial to the method, keeps the best point, and sets the next."""
    x, hints = trial.sample.x, trial.hints
    if run.test is None:
        hints = jacobian.hints_for_a_trial(run, hints)
    step, method = update(trial.shown_gradient, run.method, x, hints)
    is_tested = run.test is not None and setting.automatic
    if is_tested and setting.retreats and krylov in newton.forms(run, setting):
        step = krylov.without_symmetry(step, run.is_new, setting.layout)
    step = geometry.clip(step, geometry.relative_to(setting.box, x))
    next_x = geometry.land(x, step, setting.box, setting.layout)
    kind, verdict = _kind_of(step, x, next_x, setting), find_verdict(method)

    accepted = trial.is_defined & (verdict is None or verdict.accepted & ~hints.too_high)
    is_null = (kind <= _NULL) | (verdict is not None and verdict.is_null)
    accepted = control.once(accepted)
    outcome = monitor.Outcome(trial, accepted, is_null, stepper.pause(method, kind == _STILL))
    is_new = run.is_new
    ending = control.first_that_holds(
        RUNNING,
        (_meets_tol(run, trial, accepted, kind, setting), Status.SUCCESS),
        ((kind == _OVERFLOWS) & accepted & ~is_new, Status.STALLED),
        (~trial.is_defined & (not setting.retreats or is_new), Status.NON_FINITE),
    )
    if (guesses := stepper.scales(method)) is not None:
        run = monitor.with_guesses(run, guesses, accepted, setting)
    run = monitor.counted(run, outcome, setting)._replace(
        next_x=next_x,
        method=method,
        best=values.best(run, trial.sample, trial.is_defined, accepted, trial.tie, setting),
        num_grads=run.num_grads + stepper.own_gradients(method),
        status=ending,
        values=values.after(trial.values, trial.sample.objective, accepted),
    )
    if run.test is None:
        return jacobian.after_step(run, method.linearisation, outcome, setting)
    due = monitor.is_due(run, outcome, *newton.first_limit_and_cost(run, setting), setting)
    phase = control.first_that_holds(IDLE, (due & (ending == RUNNING), BEGIN))
    return run._replace(test=run.test._replace(phase=phase))


def advance(run: Run, reading: Reading, update: Update, stepper: Stepper, setting: Setting) -> Run:
    """Takes in the reading at `next_point`."""
    testing = is_testing(run)
    trial = compared(reading, run, testing, setting)
    step = lambda run: _step(run, trial, update, stepper, setting)
    if run.test is None:
        run = step(run)
    else:
        run = control.when(~testing, step, run)
        test = lambda run: newton.advance(run, trial, setting)
        tested = control.when(is_testing(run), test, run._replace(method=None))
        run = tested._replace(method=run.method)
    return run._replace(num_steps=run.num_steps + 1, num_grads=run.num_grads + 1)
