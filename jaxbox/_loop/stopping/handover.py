"""How a run without a `tol` ends: once the method stops gaining, it hands over to the finish.

When that happens is a matter of cost alone. The loop evaluates the finish's answer as its next
point, in the user's own precision, and then ends as the finish has found.

Under noise there is no finish, and `readings` decide.
"""

import dataclasses

import jax

from jaxbox._base import control, trees
from jaxbox._base.arrays import xp
from jaxbox._base.packing import Packed
from jaxbox._base.types import Key
from jaxbox._finish.finish import Start, has_whole_hessian
from jaxbox._finish.verdict import Kind
from jaxbox._loop.messages import Status
from jaxbox._loop.objective import GRADIENT, Objective, key_for
from jaxbox._loop.run import DUE, RUNNING, UNDECIDED, Headway, Run, Setting, widths
from jaxbox._loop.stopping import ending
from jaxbox._loop.stopping.ending import Descent, Ending, has_stopped, patience
from jaxbox._loop.stopping.readings import SETTLED, readings_at
from jaxbox._loop.trial import Trial, clear_difference

_SHORT, _SHORTER_EACH_TIME = 1e-4, 30.0
_LONG_RUN = 500
"""A run that creeps to infinity may progress at every step, so a long one is examined too."""
_CLEAR_GAIN, _MOST_FINISHES = 1e-2, 20
_MOST_STUCK, _MOST_CREEPING, _MOST_KINKED = 2, 4, 6
"""The finishes in a row without a clear gain, or at kinks, after which the run ends."""


def is_short(run: Run, trial: Trial, setting: Setting) -> jax.Array:
    """Whether the next step is. With a whole Hessian the finish is cheaper, and comes sooner."""
    layout = setting.layout
    spacing = layout.coarsest_eps ** (1 / 3)
    limit = min(spacing, _SHORT) if has_whole_hessian(layout) else spacing * SETTLED
    limit *= _SHORTER_EACH_TIME ** -run.monitor.examinations.astype(layout.dtype)
    limit = xp.maximum(limit, layout.precision)
    share = lambda new, old, width: xp.where(new == old, 0, (new - old) / width)
    length = trees.max_abs(jax.tree.map(share, run.next_x, run.best.x, widths(run, setting)))
    # A step of zero may only be the method's way to measure the noise.
    is_meant = (length > 0) | ((trial.distance <= limit) & ~(run.monitor.waited_steps <= 1))
    is_meant &= True if trial.pause is None else trial.pause < 0
    return ((length <= limit) & is_meant) | (run.best.criticality == 0)


def _recent(longest: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    """A run that goes on after the finish forgets that it came from afar."""
    longest, size = xp.maximum(longest, xp.abs(new - old)), xp.maximum(xp.abs(new), xp.abs(old))
    return xp.where(size > 0, xp.minimum(longest, size), longest)


def outcome_of(
    old: Headway, kind: jax.Array, level: jax.Array, is_spent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The status after a finish of this `Kind` at this value, and the new `Headway.futile`."""
    gains = level < old.examined_value - _CLEAR_GAIN * xp.abs(level)
    futile = trees.masked(~gains | (old.finding.is_at_kink & (kind == Kind.KINK)), old.futile) + 1
    is_stuck = futile >= xp.where(gains, _MOST_KINKED, _MOST_STUCK)
    creeps = (futile >= _MOST_CREEPING) | (old.examinations >= _MOST_FINISHES)
    outcome = control.first_that_holds(
        RUNNING,
        (kind == Kind.MINIMUM, Status.SUCCESS),
        (is_spent, Status.MAX_STEPS),
        ((kind == Kind.FLAT) | ((kind == Kind.UNSETTLED) & is_stuck), Status.FLAT),
        ((kind == Kind.UNFINISHED) & creeps, Status.FLAT),
        ((kind == Kind.UNDEFINED) & is_stuck, Status.NON_FINITE),
        ((kind != Kind.UNFINISHED) & is_stuck, Status.STALLED),
    )
    return outcome, futile


@dataclasses.dataclass(frozen=True)
class Handover(Ending):
    objective: Objective

    def before_step(self, run: Run, trial: Trial) -> Trial:
        arrives = run.monitor.outcome != UNDECIDED
        return trial._replace(hints=trial.hints._replace(too_high=trial.hints.too_high & ~arrives))

    def after_step(self, run: Run, trial: Trial) -> Run:
        outcome = run.monitor.outcome
        arrives, overflows = outcome != UNDECIDED, run.status == Status.STALLED.value
        # The finish has compared values more exactly than the loop can.
        is_taken = arrives & trial.is_defined
        level = xp.where(is_taken, trial.sample.objective, trial.values.level)
        trial = trial._replace(
            is_best=trial.is_best | is_taken, values=trial.values._replace(level=level)
        )
        run = super().after_step(run, trial)

        monitor, is_overdue = run.monitor, ending.is_overdue(run, trial)
        is_rested = (monitor.examinations == 0) | (monitor.waited_steps >= patience(run))
        is_near = is_short(run, trial, self.setting)
        is_long = monitor.waited_steps > xp.maximum(_LONG_RUN, run.num_steps // 2)
        is_due = is_overdue | is_near | (is_long & has_whole_hessian(self.setting.layout))
        # Under noise progress comes late, and only short steps tell the end.
        is_due = xp.where(run.noisy, is_near & (is_overdue | is_rested), is_due & ~arrives)
        is_due = (is_due | has_stopped(run)) & (run.status == RUNNING)
        status = control.first_that_holds(
            xp.where(outcome >= 0, outcome, run.status),
            (arrives & ~is_taken, Status.NON_FINITE),
            ((is_due | (overflows & ~arrives & ~run.noisy)) & (outcome < 0), DUE),
        )
        finding = monitor.finding._replace(is_stationary=status == Status.SUCCESS.value)
        return run._replace(status=status).with_monitor(
            outcome=xp.int32(UNDECIDED), finding=finding
        )

    def examined(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        objective, finished = self.objective, lambda run: self._finished(run, key, origin, budget)
        if objective.noisy_gradient or objective.may_hide_noise:
            run, found = readings_at(run, objective, self.setting, key, False, budget)
            is_settled = run.noisy & found.is_settled
            ends = (
                (is_settled, Status.SUCCESS),
                (run.noisy & has_stopped(run), Status.STALLED),
            )
            run = run._replace(status=control.first_that_holds(RUNNING, *ends))
            run = run.with_monitor(finding=run.monitor.finding._replace(is_stationary=is_settled))
            run = run if objective.noisy_gradient else control.when(~run.noisy, finished, run)
        else:
            run = finished(run)
        return run.with_monitor(waited_steps=xp.int32(0), examinations=run.monitor.examinations + 1)

    def _finished(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        old, best = run.monitor, run.best
        # A method that takes every step may hold some variables still on purpose.
        moves = lambda step, new, old: (step > 0) | (new != old) | isinstance(self.pace, Descent)
        may_move = jax.tree.map(moves, old.longest_steps, run.next_x, best.x)
        noise = clear_difference(run)
        start = Start(best.x, self.setting.box, origin, old.longest_steps, budget, may_move, noise)
        x, kind, marks, blur, cost = self.objective.finish(start, key_for(key, best.draw, GRADIENT))

        outcome, futile = outcome_of(old, kind, best.objective, cost >= budget)
        has_marks = (outcome == Status.SUCCESS.value) | (outcome == Status.FLAT.value)
        flat = jax.tree.map(lambda marked: marked & has_marks, marks)
        is_over = (outcome >= 0) & trees.every(jax.tree.map(xp.equal, x, best.x))
        finding = old.finding._replace(
            is_stationary=is_over & (outcome == Status.SUCCESS.value),
            is_at_kink=kind == Kind.KINK,
            flat=flat,
            blur=blur,
        )
        status = xp.where(is_over, outcome, RUNNING)
        return run._replace(
            next_x=x, status=status, num_grads=run.num_grads + cost, idleness=xp.int32(0)
        ).with_monitor(
            longest_steps=jax.tree.map(_recent, old.longest_steps, x, best.x),
            quiet_steps=xp.int32(0),
            futile=futile,
            examined_value=xp.where(xp.isnan(best.objective), old.examined_value, best.objective),
            outcome=xp.where(is_over, UNDECIDED, outcome),
            finding=finding,
        )

    def final(self, run: Run, x0: Packed) -> Run:
        run = self._unless_far_out(run, x0)
        status = run.status if self.objective.is_bounded_below else self._unless_unbounded(run, x0)
        return run._replace(status=status)
