"""How a solve ends whose method is `constrained`.

The best point is the last, since the earlier ones belong to other multipliers. Without noise the
run hands over to the finish, if the constraints' Jacobian can be formed. Nothing else is a success,
unless a `tol` is met.
"""

import dataclasses

import jax

from jaxbox._base import bounds, control, geometry, trees
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import Packed, ravel
from jaxbox._base.types import Key
from jaxbox._finish.active_set import Clues
from jaxbox._finish.finish import Start
from jaxbox._loop.constraints import is_small
from jaxbox._loop.messages import Status
from jaxbox._loop.result import Result
from jaxbox._loop.run import RUNNING, UNDECIDED, Run, Sample
from jaxbox._loop.stopping.constrained import as_trees, judged
from jaxbox._loop.stopping.ending import has_stopped
from jaxbox._loop.stopping.handover import Handover
from jaxbox._loop.training import TrainingObjective
from jaxbox._loop.trial import Evaluation, Trial
from jaxbox._methods.sqp import scales
from jaxbox._methods.sqp.iterate import Standing, peak


@dataclasses.dataclass(frozen=True)
class Training(Handover):
    objective: TrainingObjective
    tol: jax.Array | None
    examines_method = True

    def blank_test(self, x: Packed) -> Standing:
        flat = ravel(x)
        rows = xp.zeros(self.objective.constraints.outputs.size, flat.dtype)
        return Standing(rows, rows.astype(xp.int8), rows != 0, xp.sum(rows), xp.zeros_like(flat))

    def _standing(self, run: Run, trial: Trial) -> tuple[Standing, jax.Array, jax.Array]:
        """Also the criticality, and whether the limits are valid. The finish has left its own."""
        (x, gradient, *_), state, found = trial.sample, run.method, run.test
        arrives = run.monitor.outcome != UNDECIDED
        multipliers = xp.where(arrives, found.multipliers, state.multipliers)
        pull, (outputs, low, high) = self.objective.pulled(x, multipliers, trial.constraints)
        gradient, keyed = trees.axpy(-1, pull, gradient), self.objective.keyed
        outputs = xp.where(xp.isinf(outputs), outputs, state.running.average) if keyed else outputs
        excess = xp.abs(outputs - xp.clip(outputs, low, high))
        is_violated = ~(excess <= keyed * state.running.doubt) | (state.running.batches == 0)
        sides, is_violated = trees.select(
            arrives, found[1:3], (-xp.sign(multipliers).astype(xp.int8), is_violated)
        )
        gaps = xp.minimum(xp.abs(outputs - xp.where(multipliers > 0, low, high)), 1)
        chi = geometry.chi(gradient, x, self.setting.box)
        criticality = trees.norm((chi, excess, multipliers * gaps))
        standing = Standing(multipliers, sides, is_violated, peak(excess), ravel(gradient))
        return standing, criticality, bounds.is_valid(Box(low, high))

    def after_step(self, run: Run, trial: Trial) -> Run:
        standing, criticality, is_valid = self._standing(run, trial)
        is_defined = trial.is_defined & xp.isfinite(criticality)
        trial = trial._replace(
            sample=trial.sample._replace(criticality=criticality),
            scaled_criticality=criticality,
            is_best=is_defined,
            is_defined=is_defined,
        )
        test = trees.select(is_defined | run.is_new, standing, run.test)
        run = super().after_step(run._replace(test=test), trial)
        meets = self.tol is not None and (criticality <= self.tol) & xp.all(
            run.method.running.batches > 0
        )
        status = control.first_that_holds(
            run.status,
            (~is_valid, Status.INVALID_BOUNDS),
            (~is_defined, Status.NON_FINITE),
            (meets, Status.SUCCESS),
            ((run.status == Status.SUCCESS.value) & (self.tol is not None), Status.STALLED),
        )
        return run._replace(status=status)

    def examined(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        objective, old, start = self.objective, run.monitor, run.best.x
        run = run.with_monitor(waited_steps=xp.int32(0))
        count, size = objective.constraints.outputs.size, objective.layout.size
        if objective.keyed or not is_small(count, size):
            # A point may stand on a bound until its multipliers have grown.
            may_move = xp.any(run.test.is_violated) & ~xp.any(run.method.is_infeasible)
            status = control.first_that_holds(
                RUNNING, (has_stopped(run) & ~may_move, Status.STALLED)
            )
            run = run._replace(status=status, idleness=trees.masked(~may_move, run.idleness))
            return run.with_monitor(quiet_steps=xp.int32(0), examinations=old.examinations + 1)
        sizes = scales.completed(xp.maximum(xp.abs(ravel(start)), ravel(old.longest_steps)))
        judgement = objective.finish(
            Start(start, self.setting.box, origin, old.longest_steps, budget),
            Clues(sizes, run.test.multipliers),
        )
        return judged(run, judgement, budget)._replace(
            idleness=xp.int32(0), test=judgement.standing
        )

    def revisited(self, run: Run, sample: Sample, evaluation: Evaluation) -> Sample:
        return sample._replace(criticality=run.best.criticality)

    def is_solution(self, run: Run) -> jax.Array:
        """A resumed run always goes on, since the constraints may have changed."""
        return xp.bool(False)

    def final(self, run: Run, x0: Packed) -> Run:
        run = super().final(run, x0)
        is_open = (run.status < 0) | (run.status == Status.STALLED.value)
        gives_up = is_open & xp.any(run.method.is_infeasible & run.test.is_violated)
        is_unseen = is_open & (run.num_steps > 0) & xp.any(run.method.running.batches == 0)
        ends = (is_unseen, Status.NON_FINITE), (gives_up, Status.INFEASIBLE)
        return run._replace(status=control.first_that_holds(run.status, *ends))

    def completed(self, result: Result, run: Run) -> Result:
        form = self.objective.constraints.outputs
        is_seen = xp.all(run.method.running.batches > 0)
        standing = run.test._replace(violation=xp.where(is_seen, run.test.violation, xp.nan))
        return result.replace(_standing=as_trees(standing, form, run.next_x))
