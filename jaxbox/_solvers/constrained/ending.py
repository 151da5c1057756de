"""How a constrained solve ends: it succeeds at a feasible, stationary point that is no saddle.

Once the method's steps are negligible, probes measure the curvature along the active constraints.
If the point fails, the method is sent on from a better one, a few times for each gain.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxbox._box import bounds
from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed, ravel, unravel
from jaxbox._driver import values
from jaxbox._driver.endings import progress
from jaxbox._driver.endings.ending import Ending
from jaxbox._driver.reports.result import Result, Standing, Status
from jaxbox._driver.run import RUNNING, Run, Sample
from jaxbox._driver.trial import Evaluation, Trial
from jaxbox._solvers.constrained import probes, remedies
from jaxbox._solvers.constrained.constraint import OutputForm
from jaxbox._solvers.constrained.iterate import Accuracy, Iterate, peak
from jaxbox._solvers.constrained.probes import Probes, Tangents
from jaxbox._solvers.constrained.remedies import Attempts
from jaxbox._solvers.constrained.state import SqpState

_CLEAR_SHARE = 0.99
"""A violation has clearly fallen once it is under this share of what it was."""


class KktState(NamedTuple):
    probes: Probes
    standing: Standing
    """This and the next are the best point's, on flat vectors."""
    outputs_and_limits: jax.Array
    last_violation: jax.Array
    """The least violation at the last test."""
    least_excess: jax.Array
    """Each constraint's least excess since then."""
    tried: Attempts


@dataclasses.dataclass(frozen=True)
class KktTest(Ending):
    """Named for the conditions of Karush, Kuhn and Tucker."""

    form: OutputForm
    accuracy: Accuracy
    tol: jax.Array | None
    has_probes = True

    def _box(self, run: Run) -> Box:
        return self.setting.box.flat(run.next_x)

    def blank_test(self, x: Packed) -> KktState:
        flat = ravel(x)
        rows, zero = xp.zeros(self.form.size, flat.dtype), xp.zeros((), flat.dtype)
        largest, marks = zero + xp.finfo(flat.dtype).max, xp.zeros(len(rows), bool)
        standing = Standing(rows, marks.astype(xp.int8), marks, largest, xp.zeros_like(flat))
        return KktState(
            probes.blank(flat),
            standing,
            xp.stack([rows] * 3),
            largest,
            rows + largest,
            Attempts(*[xp.int32(0)] * 3),
        )

    def is_probing(self, run: Run) -> Any:
        return run.test.probes.is_on

    def before_step(self, run: Run, trial: Trial) -> Trial:
        """The value may rise on the way to a feasible point."""
        return trial._replace(hints=trial.hints._replace(too_high=xp.bool(False)))

    def _standing(self, state: SqpState, point: Iterate) -> Standing:
        tolerances, excess = state.tolerances(point, self.accuracy), point.excess()
        is_at = lambda limit: xp.abs(point.outputs - limit) <= tolerances
        is_upper = is_at(point.high) & ~(is_at(point.low) & (state.multipliers >= 0))
        sides = xp.where(is_upper, 1, -is_at(point.low).astype(xp.int8))
        multipliers = trees.masked(
            xp.where(state.multipliers > 0, sides < 0, sides > 0), state.multipliers
        )
        gradient = point.lagrangian_gradient(multipliers)
        return Standing(multipliers, sides, ~(excess <= tolerances), peak(excess), gradient)

    def _recorded(self, run: Run, trial: Trial) -> Run:
        """Keeps the lowest feasible point, or while there is none the least violating."""
        state, point, old = run.method, trial.constraints, run.test.standing
        new, margin = self._standing(state, point), state.margin(self.accuracy)
        sample = trial.sample._replace(
            criticality=point.criticality(new.multipliers, self._box(run))
        )
        rise = sample.objective - run.best.objective
        is_lower = ~old.is_feasible | (rise <= xp.where(trial.accepted, margin, -margin))
        is_nearer = ~old.is_feasible & (new.violation <= old.violation)
        is_best = point.is_finite & xp.where(new.is_feasible, is_lower, is_nearer)
        meets = False if self.tol is None else trial.accepted & (sample.criticality <= self.tol)
        limited = xp.stack([point.outputs, point.low, point.high])
        best, standing, limited = trees.select(
            run.is_new | is_best | meets,
            (sample, new, limited),
            (run.best, old, run.test.outputs_and_limits),
        )
        status = control.first_that_holds(
            run.status,
            (~bounds.is_valid(Box(point.low, point.high)), Status.INVALID_BOUNDS),
            (run.is_new & ~point.is_finite, Status.NON_FINITE),
            (meets, Status.SUCCESS),
        )
        test = run.test._replace(standing=standing, outputs_and_limits=limited)
        return run._replace(best=best, test=test, status=status)

    def after_step(self, run: Run, trial: Trial) -> Run:
        run = self._recorded(run, trial)
        state, box, old = run.method, self._box(run), run.monitor
        x, target = state.point.x, state.proposal.x
        length = peak((target - x) / state.magnitudes(self.accuracy))
        progresses = (state.gain > 0) | (trial.accepted & (length < old.last_criticality / 2))
        # While the constraints cannot be met, the merit function changes from step to step.
        excess, least = state.point.excess(), run.test.least_excess
        eases = excess < _CLEAR_SHARE * least
        progresses = xp.where(state.is_saturated, xp.any(eases), progresses)
        quiet_steps = trees.masked(~progresses, old.quiet_steps + 1)
        lands = xp.any((target != x) & ((target == box.lower) | (target == box.upper)))
        is_short = (length <= self.accuracy.step) & ~lands & (self.tol is None)
        is_stuck = state.verdict.is_null | (state.proposal.is_futile & ~xp.any(eases))
        patience = xp.where(state.is_saturated, progress.PATIENCE, progress.patience(run))
        is_due = is_short | is_stuck | (quiet_steps >= patience)
        idle = run.test.probes._replace(
            is_on=is_due & (run.status == RUNNING),
            done=xp.int32(probes.UNOPENED),
            is_peeking=xp.bool(False),
        )
        return run._replace(
            next_x=self._packed(target, run),
            test=run.test._replace(probes=idle, least_excess=xp.where(eases, excess, least)),
            met_non_finite=~trial.constraints.is_finite | (run.met_non_finite & ~progresses),
        ).with_monitor(
            quiet_steps=quiet_steps,
            last_criticality=xp.where(progresses, length, old.last_criticality),
        )

    def _packed(self, x: jax.Array, run: Run) -> Packed:
        rounded = self.setting.layout.rounded(unravel(x, run.next_x))
        return jax.tree.map(xp.clip, rounded, *self.setting.box)

    def after_evaluation(self, run: Run, trial: Trial) -> Run:
        return control.when(
            self.is_probing(run), lambda run: self._probed(run, trial.constraints), run
        )

    def _is_candidate(self, run: Run) -> jax.Array:
        """Whether the method's point is the best, and meets every limit that has a multiplier."""
        state, point = run.method, run.method.point
        is_tight = xp.all(point.gaps(state.multipliers) <= state.tolerances(point, self.accuracy))
        return is_tight & xp.all(ravel(run.best.x) == point.x)

    def _probed(self, run: Run, new: Iterate) -> Run:
        state, old = run.method, run.test.probes
        tangents = Tangents(state, self._box(run), self.accuracy)
        found, x, is_partial = tangents.advanced(old, new, self._is_candidate(run))
        run = run._replace(next_x=self._packed(x, run), test=run.test._replace(probes=found))

        def conclude(run: Run) -> Run:
            curvatures, rises = tangents.curvatures(found), new.levels - state.point.levels
            rise = rises[0] - xp.sum(state.multipliers * rises[1:])
            falls = old.is_peeking & (rise < -state.margin(self.accuracy))
            descent = xp.where(falls, new.x - state.point.x, curvatures.descent)
            return self._concluded(run, curvatures._replace(descent=descent), is_partial)

        return control.when(~found.is_on, conclude, run)

    def _concluded(self, run: Run, found: probes.Curvatures, is_partial: jax.Array) -> Run:
        state, test, monitor, accuracy = run.method, run.test, run.monitor, self.accuracy
        is_feasible = test.standing.is_feasible
        has_gained = xp.where(
            is_feasible,
            ~(run.best.objective >= monitor.last_value - state.margin(accuracy)),
            test.standing.violation < _CLEAR_SHARE * test.last_violation,
        )
        tried = trees.masked(~has_gained, test.tried)
        tried = tried._replace(peeks=trees.masked(test.probes.is_peeking, tried.peeks))
        remedy = remedies.chosen(
            state, found, tried, self._is_candidate(run), is_feasible, accuracy
        )
        sent = remedies.applied(
            remedy, state, found, tried, ravel(run.best.x), self._box(run), accuracy
        )

        tried, is_stationary, peeks = (
            tried.after(remedy),
            remedy == remedies.NONE,
            remedy == remedies.PEEK,
        )
        gives_up = tried.retries > remedies.MOST_RETRIES
        status = control.first_that_holds(
            RUNNING,
            (is_stationary, Status.SUCCESS if self.tol is None else Status.STALLED),
            (gives_up & is_feasible & run.met_non_finite, Status.NON_FINITE),
            (gives_up & is_feasible, Status.STALLED),
            (gives_up, Status.INFEASIBLE),
        )
        drifts = xp.abs(found.newton) > accuracy.step**0.25 * state.magnitudes(accuracy)
        flat = unravel(is_stationary & (found.flat | drifts), run.next_x)
        test = test._replace(
            probes=test.probes._replace(is_on=peeks, is_peeking=peeks),
            last_violation=test.standing.violation,
            least_excess=xp.full_like(test.least_excess, xp.finfo(test.least_excess.dtype).max),
            tried=tried,
        )
        return run._replace(
            next_x=self._packed(sent.proposal.x, run),
            method=trees.select(peeks, state, sent),
            status=status,
            test=test,
        ).with_monitor(
            finding=monitor.finding._replace(
                is_stationary=is_stationary, flat=flat, is_partial=is_partial
            ),
            quiet_steps=xp.int32(0),
            last_criticality=xp.full_like(monitor.last_criticality, remedies.SHORT_MOVE),
            last_value=xp.where(is_feasible, run.best.objective, monitor.last_value),
        )

    def revisited(self, run: Run, sample: Sample, evaluation: Evaluation) -> Sample:
        """Any change in the functions or the box makes it a new problem."""
        point, box, old = evaluation.constraints, self._box(run), run.test.outputs_and_limits
        new, state = xp.stack([point.outputs, point.low, point.high]), run.method
        rounding = values.rounding_of(point.gross_outputs(xp.abs(point.x)))
        is_same = xp.all((new == old) | (xp.abs(new - old) <= rounding[None]))
        is_same &= values.are_equal(run.best.objective, sample.objective)
        is_same &= xp.all(xp.clip(state.point.x, *box) == state.point.x)
        criticality = point.criticality(run.test.standing.multipliers, box)
        is_same &= criticality <= 2 * run.best.criticality + self.accuracy.step * peak(
            point.gradient
        )
        return sample._replace(criticality=xp.where(is_same, run.best.criticality, xp.inf))

    def is_solution(self, run: Run) -> jax.Array:
        return super().is_solution(run) if self.tol is None else run.best.criticality <= self.tol

    def final(self, run: Run, x0: Packed) -> Run:
        finding, far_out = run.monitor.finding, self._far_out(run, x0)
        runs_away = trees.some(far_out) & (run.status == Status.STALLED.value)
        flat = jax.tree.map(xp.logical_or, finding.flat, far_out)
        status = control.first_that_holds(run.status, (runs_away, Status.UNBOUNDED))
        return run._replace(status=status).with_monitor(finding=finding._replace(flat=flat))

    def completed(self, result: Result, run: Run) -> Result:
        standing = run.test.standing
        multipliers, sides, is_violated = map(self.form.tree, standing[:3])
        gradient = unravel(standing.lagrangian_gradient, run.next_x)
        return result.replace(
            _standing=Standing(multipliers, sides, is_violated, standing.violation, gradient)
        )
