"""How one evaluation advances a solve. Nothing here calls the objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.reading import Reading
from jaxbox._driver.result import Status
from jaxbox._driver.state import RUNNING, Krylov, Run, Sample, Setting
from jaxbox._driver.stepper import Stepper
from jaxbox._driver.termination import jacobian, krylov, monitor, newton, scales, status
from jaxbox._methods.protocol import Hints, find_verdict

Update = Callable[[Packed, Any, Packed, Hints], tuple[Packed, Any]]
"""(gradient, state, x, hints) -> (step, state)."""


def is_testing(run: Run) -> Any:
    return run.test is not None and run.test.phase != newton.IDLE


def next_point(run: Run, setting: Setting) -> Packed:
    if run.test is None:
        return run.next_x
    return control.cond(is_testing(run), lambda: newton.point(run, setting), lambda: run.next_x)


def _survey(
    run: Run, gradient: Packed, step: Packed, magnitudes: Packed, setting: Setting
) -> list[jax.Array]:
    """In one pass: ‖χ‖₂; the scaled criticality; the next step's kind; and the gradient over `tol`.

    The kind is 0 if it moves nothing, 1 if only by rounding, 2 if more, and inf to overflow.
    """
    x, box, layout = run.next_x, setting.box, setting.layout
    far, chi = float(jnp.finfo(layout.dtype).max) ** 0.5, geometry.chi(gradient, x, box)

    def kind(s: jax.Array, exceeds: jax.Array, x: jax.Array, low: Any, high: Any) -> jax.Array:
        escapes = (jnp.abs(x) > far) & jnp.isinf(jnp.where(x > 0, high, low))
        return jnp.where(escapes, jnp.inf, (s != 0).astype(x.dtype) + exceeds.astype(x.dtype))

    step = geometry.clip(step, geometry.relative_to(box, x))
    kinds = jax.tree.map(kind, step, geometry.exceeds_rounding(step, x, layout), x, *box)
    sums = [*trees.scaled_squares(chi), geometry.chi(gradient, x, box, magnitudes)]
    if setting.retreats and not setting.automatic:
        pull = lambda c, g: jnp.where(c > 0, jnp.square(g / setting.tol), 0)
        sums.append(jax.tree.map(pull, chi, gradient))
    *totals, largest = trees.totals(sums, [kinds], dtype=layout.dtype)
    return [trees.root_of(*totals[:3]), totals[3], largest, *totals[4:]]


def _meets_tol(run: Run, outcome: monitor.Outcome, pull: Any, setting: Setting) -> Any:
    sample, tie = outcome.sample, outcome.tie
    meets = outcome.accepted & (sample.criticality <= setting.tol)
    if setting.steers or not setting.retreats:
        return meets & (not setting.steers)
    # χ can be small merely because a bound is near. A method that can land then gets one more try.
    may_land = (pull[0] > 1) & ~run.is_new
    meets &= ~values.is_above_best(run, sample.objective, tie) & ~may_land
    return values.holds_a_success(run, tie, setting) | meets


def _step(run: Run, reading: Reading, update: Update, stepper: Stepper, setting: Setting) -> Run:
    """Shows the reading to the method, keeps the best point, and sets the next."""
    x, magnitudes = run.next_x, scales.magnitudes(run, setting)
    change, effort, taken = values.trapezoid(run.best, x, reading.gradient, magnitudes)
    run = values.with_noise_seen(run, reading.value, change, effort, taken)
    tie = values.margin(run)
    hints = values.hints(run, reading.value, tie, setting)
    if run.test is None:
        hints = jacobian.hints_for_a_trial(run, hints)
    step, method = update(reading.shown_gradient, run.method, x, hints)
    criticality, scaled, kind, *pull = _survey(run, reading.gradient, step, magnitudes, setting)

    verdict, defined = find_verdict(method), reading.value_defined & (criticality < jnp.inf)
    accepted = control.once(defined & (verdict is None or verdict.accepted & ~hints.too_high))
    sample = Sample(x, reading.gradient, reading.value, criticality, run.num_steps + 1)
    is_null = (kind < 2) | (verdict is not None and verdict.lost)
    outcome = monitor.Outcome(
        sample,
        accepted,
        tie,
        hints.change,
        scaled,
        taken,
        is_null,
        stepper.pause(method, kind == 0),
    )
    ending = status.first_that_holds(
        RUNNING,
        (_meets_tol(run, outcome, pull, setting), Status.SUCCESS),
        ((kind == jnp.inf) & ~run.is_new, Status.STALLED),
        (~defined & (run.is_new | (not setting.retreats)), Status.NON_FINITE),
    )
    best, was_sent = values.best(run, sample, defined, accepted, tie, setting), run.insists
    if setting.steers and run.test is not None and isinstance(run.test.hessian, Krylov):
        step = krylov.without_symmetry(step, run.is_new, setting.layout)
    if (guesses := stepper.scales(method)) is not None:
        run = monitor.with_guesses(run, guesses, accepted, setting)
    run = monitor.counted(run, outcome, defined, setting)._replace(
        next_x=geometry.land(x, step, setting.box, setting.layout),
        method=method,
        best=best,
        num_grads=run.num_grads + stepper.own_gradients(method),
        status=ending,
        insists=jnp.bool(False),
        values=values.after(run, sample.objective, accepted),
    )
    if run.test is None:
        due = method.linearisation.is_stationary | monitor.is_out_of_patience(run, outcome)
    else:
        due = monitor.is_due(run, outcome, newton.first_limit(run.test, setting), setting)
    if setting.retreats:
        # A method that comes to rest above a trial that it turned down is sent back there.
        at_rest = due | (accepted & (criticality <= setting.tol))
        returns = control.once(
            at_rest & values.is_above_best(run, run.values.level, tie) & ~was_sent
        )
        run = run._replace(next_x=trees.select(returns, best.x, run.next_x), insists=returns)
    if run.test is None:
        return jacobian.after_step(run, method.linearisation, outcome, setting)
    begins = due & ~run.insists & (run.status == RUNNING)
    return run._replace(
        test=run.test._replace(phase=status.first_that_holds(newton.IDLE, (begins, newton.BEGIN)))
    )


def advance(run: Run, reading: Reading, update: Update, stepper: Stepper, setting: Setting) -> Run:
    """Takes in the reading at `next_point`."""
    step = lambda run: _step(run, reading, update, stepper, setting)
    if run.test is None:
        run = step(run)
    else:
        run = control.when(~is_testing(run), step, run)
        test = lambda run: newton.advance(run, reading, setting)
        run = control.when(is_testing(run), test, run._replace(method=None))._replace(
            method=run.method
        )
    return run._replace(num_steps=run.num_steps + 1, num_grads=run.num_grads + 1)
