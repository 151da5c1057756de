"""How a constrained solve ends: once the method stops gaining, it hands over to the finish.

The best point is the lowest feasible one, or while there is none the least violating.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxbox._base import bounds, control, geometry, trees
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import Packed, ravel, unravel
from jaxbox._base.types import Key
from jaxbox._finish.active_set import Clues, Judgement
from jaxbox._finish.finish import Start
from jaxbox._finish.verdict import Kind
from jaxbox._functions.constraint import OutputForm
from jaxbox._loop.messages import Status
from jaxbox._loop.result import Result
from jaxbox._loop.run import DUE, RUNNING, UNDECIDED, Run, Sample
from jaxbox._loop.stopping import ending, handover
from jaxbox._loop.stopping.ending import PATIENCE, Ending
from jaxbox._loop.trial import Evaluation, Trial, are_equal, rounding_of
from jaxbox._methods.protocol import MAGNITUDE_PER_STEP
from jaxbox._methods.sqp.iterate import Accuracy, Iterate, Standing, norms, peak
from jaxbox._methods.sqp.method import SqpState

_CLEAR_SHARE = 0.99
"""A violation has clearly fallen once it is under this share of what it was."""
_SHORT, _SHORTER_EACH_TIME = 1e-5, 30.0
_CAUTIOUS = 1e-3
"""The first radius from a feasible point that longer steps have lost."""
_NEAR, _EARLY = 1e-2, 2
"""A violation in the method's units; and the finishes that a failed step so near may call for."""


class Feasibility(NamedTuple):
    """On flat vectors."""

    standing: Standing
    """This and the next are the best point's."""
    outputs_and_limits: jax.Array
    least_excess: jax.Array
    """Each constraint's least excess since the last finish."""
    found: Standing
    """The finish's, for the point that it has named."""


def as_trees(standing: Standing, form: OutputForm, x: Packed) -> Standing:
    multipliers, sides, is_violated = map(form.tree, standing[:3])
    gradient = unravel(standing.lagrangian_gradient, x)
    return Standing(multipliers, sides, is_violated, standing.violation, gradient)


def judged(run: Run, judgement: Judgement, budget: jax.Array) -> Run:
    """The run on its way to the finish's point, where it will end as the finish has found."""
    (x, kind, marks, blur, cost), found, level, is_infeasible = judgement
    old = run.monitor
    outcome, futile = handover.outcome_of(old, kind, level, cost >= budget)
    outcome = control.first_that_holds(
        outcome,
        (is_infeasible, Status.INFEASIBLE),
        ((outcome == Status.NON_FINITE.value) & ~run.met_non_finite, Status.STALLED),
        (~found.is_feasible & (outcome == Status.FLAT.value), Status.STALLED),
    )
    has_marks = (outcome == Status.SUCCESS.value) | (outcome == Status.FLAT.value)
    run = run._replace(next_x=x, status=xp.int32(RUNNING), num_grads=run.num_grads + cost)
    return run.with_monitor(
        quiet_steps=xp.int32(0),
        examinations=old.examinations + 1,
        futile=futile,
        examined_value=xp.where(xp.isnan(level), old.examined_value, level),
        outcome=outcome,
        finding=old.finding._replace(
            is_at_kink=kind == Kind.KINK, flat=trees.masked(has_marks, marks), blur=blur
        ),
    )


@dataclasses.dataclass(frozen=True)
class SqpHandover(Ending):
    objective: Any
    form: OutputForm
    accuracy: Accuracy
    tol: jax.Array | None
    examines_method = True

    def _box(self, run: Run) -> Box:
        return self.setting.box.flat(run.next_x)

    def blank_test(self, x: Packed) -> Feasibility:
        flat = ravel(x)
        rows, zero = xp.zeros(self.form.size, flat.dtype), xp.zeros((), flat.dtype)
        largest, marks = zero + xp.finfo(flat.dtype).max, xp.zeros(len(rows), bool)
        standing = Standing(rows, marks.astype(xp.int8), marks, largest, xp.zeros_like(flat))
        return Feasibility(
            standing, xp.stack([rows] * 3), rows + largest, trees.zeros_like(standing)
        )

    def before_step(self, run: Run, trial: Trial) -> Trial:
        """The value may rise on the way to a feasible point."""
        return trial._replace(hints=trial.hints._replace(too_high=xp.bool(False)))

    def _standing(self, run: Run, point: Iterate) -> Standing:
        """The finish has judged its own point more exactly than the loop can."""
        rounding = point.rounding(2 * self.accuracy.value)
        own = point.standing(run.method.multipliers, lambda excess: excess <= rounding)
        found = run.test.found._replace(violation=own.violation)
        found = found._replace(lagrangian_gradient=point.lagrangian_gradient(found.multipliers))
        return trees.select(run.monitor.outcome == UNDECIDED, own, found)

    def _recorded(self, run: Run, trial: Trial) -> Run:
        point, old, outcome = trial.constraints, run.test.standing, run.monitor.outcome
        new, margin = self._standing(run, point), run.method.margin(self.accuracy)
        sample = trial.sample._replace(
            criticality=point.criticality(new.multipliers, self._box(run))
        )
        rise = sample.objective - run.best.objective
        is_lower = ~old.is_feasible | (rise <= xp.where(trial.accepted, margin, -margin))
        is_nearer = (new.violation <= old.violation) | (outcome == Status.INFEASIBLE.value)
        is_defined, is_minimum = trial.is_defined | point.is_finite, outcome == Status.SUCCESS.value
        is_minimum |= (outcome == Status.FLAT.value) & (rise <= margin)
        is_best = xp.where(new.is_feasible, is_lower | is_minimum, is_nearer & ~old.is_feasible)
        is_best &= xp.where(outcome == UNDECIDED, point.is_finite, is_defined)
        meets = False if self.tol is None else trial.accepted & (sample.criticality <= self.tol)
        limited = xp.stack([point.outputs, point.low, point.high])
        best, standing, limited = trees.select(
            run.is_new | is_best | meets,
            (sample, new, limited),
            (run.best, old, run.test.outputs_and_limits),
        )
        is_stationary = (outcome == Status.SUCCESS.value) & is_best
        status = control.first_that_holds(
            xp.where(outcome >= 0, outcome, run.status),
            (~bounds.is_valid(Box(point.low, point.high)), Status.INVALID_BOUNDS),
            (run.is_new & ~point.is_finite, Status.NON_FINITE),
            (meets, Status.SUCCESS),
            (is_stationary & (self.tol is not None), Status.STALLED),
            ((outcome == Status.SUCCESS.value) & ~is_best, Status.NON_FINITE),
        )
        test = run.test._replace(standing=standing, outputs_and_limits=limited)
        finding = run.monitor.finding._replace(is_stationary=is_stationary)
        return run._replace(best=best, test=test, status=status).with_monitor(finding=finding)

    def _length(self, state: SqpState, longest: jax.Array) -> jax.Array:
        """The next step's, which is 0 within rounding. A variable far from zero may move little."""
        step, sizes = xp.abs(state.proposal.x - state.point.x), state.magnitudes(self.accuracy)
        widths = xp.minimum(sizes, xp.maximum(longest, step) / MAGNITUDE_PER_STEP)
        return peak(trees.masked(step > self.accuracy.step * sizes, step / widths))

    def _is_near(self, run: Run, trial: Trial, length: jax.Array) -> jax.Array:
        """Whether the finish would now be the cheaper. A `tol` leaves it only the very end."""
        state, box, count = run.method, self._box(run), run.monitor.examinations
        point, target = state.point, state.proposal.x
        lands = xp.any((target != point.x) & ((target == box.lower) | (target == box.upper)))
        if self.tol is not None:
            return (length == 0) & ~lands
        # Near the constraints, a step that fails has mostly left them (the Maratos effect).
        is_close = xp.all(point.excess() <= _NEAR * norms(point.jacobian * state.units[None]))
        is_faint = ~run.is_new & (state.proposal.predicted <= state.margin(self.accuracy))
        is_hindered = (~trial.accepted | is_faint) & ~state.is_saturated & is_close
        is_hindered &= count < _EARLY
        is_short = length <= _SHORT * _SHORTER_EACH_TIME ** -count.astype(length.dtype)
        return is_hindered | (is_short & ~lands)

    def after_step(self, run: Run, trial: Trial) -> Run:
        run = self._recorded(run, trial)
        state, old = run.method, run.monitor
        taken = trees.masked(trial.accepted & ~run.is_new, xp.abs(state.secants.newest[0]))
        longest = xp.maximum(ravel(old.longest_steps), taken)
        length = self._length(state, longest)
        progresses = (state.gain > 0) | (trial.accepted & (length < old.last_criticality / 2))
        # While the constraints cannot be met, the merit function changes from step to step.
        excess, least = state.point.excess(), run.test.least_excess
        eases = excess < _CLEAR_SHARE * least
        progresses = xp.where(state.is_saturated, xp.any(eases), progresses)
        quiet_steps = trees.masked(~progresses, old.quiet_steps + 1)
        is_stuck = state.verdict.is_null | (state.proposal.is_futile & ~xp.any(eases))
        patience = xp.where(state.is_saturated, PATIENCE, ending.patience(run))
        is_due = self._is_near(run, trial, length) | is_stuck | (quiet_steps >= patience)
        rounded = self.setting.layout.rounded(unravel(state.proposal.x, run.next_x))
        return run._replace(
            next_x=geometry.clip(rounded, self.setting.box),
            status=control.first_that_holds(run.status, (is_due & (run.status == RUNNING), DUE)),
            test=run.test._replace(least_excess=xp.where(eases, excess, least)),
            met_non_finite=~trial.constraints.is_finite | (run.met_non_finite & ~progresses),
        ).with_monitor(
            longest_steps=unravel(longest, run.next_x),
            quiet_steps=quiet_steps,
            last_criticality=xp.where(progresses, length, old.last_criticality),
            outcome=xp.int32(UNDECIDED),
        )

    def _judgement(self, run: Run, origin: Packed, budget: jax.Array) -> Judgement:
        """The finish's, from the method's point, unless that has lost a feasible or lower one."""
        state, point = run.method, run.method.point
        price = xp.sum(xp.abs(state.multipliers) * point.excess()) + state.margin(self.accuracy)
        is_lower = run.best.objective < point.objective - price
        returns = run.test.standing.is_feasible & (state.is_saturated | is_lower)
        x = trees.select(returns, run.best.x, unravel(point.x, run.next_x))
        scales = xp.maximum(state.fitted, state.units * MAGNITUDE_PER_STEP)
        start = Start(x, self.setting.box, origin, run.monitor.longest_steps, budget)
        return self.objective.finish(
            start, Clues(scales, trees.masked(~returns, state.multipliers))
        )

    def examined(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        state, old, test = run.method, run.monitor, run.test
        conclusion, found, level, is_infeasible = self._judgement(run, origin, budget)
        kind = control.first_that_holds(
            conclusion.kind,
            ((conclusion.kind == Kind.KINK) & run.met_non_finite, Kind.UNDEFINED),
            # An early finish may have begun far from any minimum.
            ((conclusion.kind == Kind.FLAT) & (old.examinations < _EARLY), Kind.UNFINISHED),
        )
        is_infeasible &= ~test.standing.is_feasible
        judgement = Judgement(conclusion._replace(kind=kind), found, level, is_infeasible)
        run = judged(run, judgement, budget)

        is_lost = test.standing.is_feasible & ~found.is_feasible
        x, found = trees.select(is_lost, (run.best.x, test.standing), (run.next_x, found))
        # What the method has learnt has not served, if it must go on.
        anew = SqpState.at(ravel(x), self.form.size)._replace(
            radius=xp.where(is_lost, _CAUTIOUS, xp.ones_like(state.radius)),
        )
        state = trees.select(run.monitor.outcome == RUNNING, anew, state.sent_to(ravel(x)))
        least = xp.full_like(test.least_excess, xp.finfo(level.dtype).max)
        counts = (kind != Kind.UNFINISHED) | (old.examinations >= _EARLY)
        return run._replace(
            next_x=x, method=state, test=test._replace(least_excess=least, found=found)
        ).with_monitor(last_criticality=least[0], futile=trees.masked(counts, run.monitor.futile))

    def revisited(self, run: Run, sample: Sample, evaluation: Evaluation) -> Sample:
        """Any change in the functions or the box makes it a new problem."""
        point, box, old = evaluation.constraints, self._box(run), run.test.outputs_and_limits
        new, state = xp.stack([point.outputs, point.low, point.high]), run.method
        rounding = rounding_of(point.gross_outputs(xp.abs(point.x)))
        is_same = xp.all((new == old) | (xp.abs(new - old) <= rounding[None]))
        is_same &= are_equal(run.best.objective, sample.objective)
        is_same &= xp.all(xp.clip(state.point.x, *box) == state.point.x)
        criticality = point.criticality(run.test.standing.multipliers, box)
        is_same &= criticality <= 2 * run.best.criticality + self.accuracy.step * peak(
            point.gradient
        )
        # A point that no finish has examined must be feasible by the loop's own rule.
        is_vouched = xp.all(point.excess() <= rounding) | (run.monitor.examinations > 0)
        is_same &= is_vouched | ~run.test.standing.is_feasible
        return sample._replace(criticality=xp.where(is_same, run.best.criticality, xp.inf))

    def is_solution(self, run: Run) -> jax.Array:
        return super().is_solution(run) if self.tol is None else run.best.criticality <= self.tol

    def final(self, run: Run, x0: Packed) -> Run:
        run = self._unless_far_out(run, x0)
        is_feasible = run.test.standing.is_feasible
        return run._replace(
            status=xp.where(is_feasible, self._unless_unbounded(run, x0), run.status)
        )

    def completed(self, result: Result, run: Run) -> Result:
        return result.replace(_standing=as_trees(run.test.standing, self.form, run.next_x))
