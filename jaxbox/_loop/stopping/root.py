"""How `root` ends: each equation holds, and the point is no tail along which they merely fade.

The sizes of their terms change on the way, as when a concentration falls to 1e-14. So each time the
method stops they are measured again, and if they have changed it sets out anew.
"""

import dataclasses

import jax

from jaxbox._base import control, geometry, trees
from jaxbox._base.arrays import xp
from jaxbox._base.packing import Packed
from jaxbox._base.types import Key, Tree
from jaxbox._base.vectors import Vector, each
from jaxbox._loop.equations import Balance, Equations, usable
from jaxbox._loop.messages import Status
from jaxbox._loop.objective import Objective
from jaxbox._loop.result import Result
from jaxbox._loop.run import RUNNING, Run, new_run
from jaxbox._loop.stopping.handover import Handover

_STALE, _MOST_ROUNDS = 10, 12
"""A size that has changed by the first factor calls for another round."""
_SMALL = 1e-3
"""As a share of a variable's travel."""


@dataclasses.dataclass(frozen=True)
class RootHandover(Handover):
    objective: Equations
    tol: jax.Array | None

    def blank_test(self, x: Packed) -> Balance:
        box = self.setting.box
        sizes = self.objective.first_sizes(geometry.clip(trees.finite_part(x), box), box)
        return Balance(sizes, jax.tree.map(lambda size: size > 0, sizes), sizes)

    def adapted(self, objective: Objective, run: Run) -> Objective:
        return self.objective.weighted_by(run.test.sizes)

    def _balance(self, run: Run, x: Packed) -> Balance:
        tol, box = 0 * run.ceiling if self.tol is None else self.tol, self.setting.box
        return self.objective.balance(geometry.clip(x, box), box, tol, run.test.first_sizes)

    def _weighed(self, run: Run, x: Packed) -> tuple[Packed, Balance, jax.Array]:
        """The point, its balance, and whether the method should go on with those new sizes.

        Terms that vanish at the root hold only there, so variables that are falling are tried at 0.
        """
        box, old = self.setting.box, run.test.sizes
        fallen = lambda x, step: xp.where(xp.abs(x) < _SMALL * step, 0, x)
        zeroed = geometry.clip(jax.tree.map(fallen, x, run.monitor.longest_steps), box)

        def attempt(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
            point = trees.select(carry[2] == 0, x, zeroed)
            new = self._balance(run, point)
            is_taken = (carry[2] == 0) | ~trees.some(new.is_unmet)
            return *trees.select(is_taken, (point, new), carry[:2]), carry[2] + 1

        goes_on = lambda carry: (carry[2] == 0) | (trees.some(carry[1].is_unmet) & (carry[2] == 1))
        x, (sizes, is_unmet, first), _ = control.while_loop(
            goes_on, attempt, (x, run.test, xp.int32(0))
        )
        # The finish has more digits, and may end where the user's function is not finite.
        x, sizes, is_unmet = trees.select(
            trees.all_finite(sizes), (x, sizes, is_unmet), (run.best.x, old, run.test.is_unmet)
        )
        sizes = jax.tree.map(usable, sizes, old)
        is_stale = trees.some(
            jax.tree.map(lambda a, b: (a > _STALE * b) | (b > _STALE * a), sizes, old)
        )
        is_stale &= trees.some(is_unmet) & (run.monitor.examinations < _MOST_ROUNDS)
        return x, Balance(sizes, is_unmet, first), is_stale

    def _settled(self, run: Run, origin: Packed) -> Run:
        """A root that J accounts for needs no verdict of the finish, which rounding may confuse."""
        finding, outcome, objective = run.monitor.finding, run.monitor.outcome, self.objective
        box, test = self.setting.box, run.test
        is_plain = (outcome == Status.SUCCESS.value) & ~trees.some(finding.flat)
        is_due = ~is_plain & ~trees.some(test.is_unmet)
        rank = objective.rank(run.next_x, origin, box, test.sizes, finding.flat, is_due)
        is_overruled = rank.is_regular & (outcome != Status.SUCCESS.value)
        marks = trees.select(is_overruled, rank.is_null, finding.flat)
        outcome = xp.where(rank.is_regular | rank.is_redundant, xp.int32(Status.SUCCESS), outcome)
        run = run.with_monitor(outcome=outcome, finding=finding._replace(flat=marks))
        if self.tol is not None:
            return run
        # Equations that have sunk towards underflow make any direction look level.
        info = xp.finfo(objective.layout.dtype)
        sunk = lambda size, first: (size < float(info.tiny) ** 0.5) & (size < info.eps * first)
        has_sunk = trees.some(jax.tree.map(sunk, test.sizes, test.first_sizes)) & trees.some(marks)
        outcome = control.first_that_holds(
            outcome,
            (rank.has_conflict, Status.INFEASIBLE),
            (has_sunk & (outcome == Status.SUCCESS.value), Status.FLAT),
        )
        unmet = jax.tree.map(lambda is_unmet: is_unmet | rank.has_conflict, test.is_unmet)
        run = run._replace(test=test._replace(is_unmet=unmet)).with_monitor(outcome=outcome)
        return self._unless_on_a_tail(run, origin, rank.is_idle)

    def _unless_on_a_tail(self, run: Run, origin: Packed, is_idle: Packed) -> Run:
        """Equations that a move has met, and that hold twice as far along it, have only faded."""
        finding, sides = run.monitor.finding, geometry.sides(run.next_x, self.setting.box)
        x, start, flat, blur = map(Vector.of, (run.next_x, origin, finding.flat, finding.blur))
        is_loose = flat | Vector.of(is_idle) | ~(blur < _SMALL * abs(x - start))

        def tried(run: Run) -> Run:
            ends = (each.where(is_loose, end, x).finite().tree for end in (start, 2 * x - start))
            fails = lambda point: trees.some(self._balance(run, point).is_unmet)
            before, beyond = control.each(fails, jax.tree.map(lambda *two: xp.stack(two), *ends))
            marked = finding._replace(flat=is_loose.tree)
            faded = run.with_monitor(outcome=xp.int32(Status.FLAT), finding=marked)
            return trees.select(before & ~beyond, faded, run)

        may_go_on = (is_loose & (Vector.of(sides) == 0)).any()
        return control.when((run.monitor.outcome == Status.SUCCESS.value) & may_go_on, tried, run)

    def examined(self, run: Run, key: Key, origin: Packed, budget: jax.Array) -> Run:
        def finished(run: Run) -> Run:
            ending = dataclasses.replace(self, objective=self.objective.weighted_by(run.test.sizes))
            run = ending._finished(run, key, origin, budget)
            outcome = xp.where(run.status >= 0, run.status, run.monitor.outcome)
            x, balance, is_stale = self._weighed(run, run.next_x)
            is_least = (outcome == Status.SUCCESS.value) | (outcome == Status.FLAT.value)
            is_unmet = trees.some(balance.is_unmet)
            outcome = control.first_that_holds(
                outcome,
                (~is_unmet & (self.tol is not None), Status.SUCCESS),
                (is_stale, RUNNING),
                (is_least & is_unmet, Status.INFEASIBLE),
            )
            run = run._replace(next_x=x, test=balance).with_monitor(outcome=outcome)
            return self._settled(run, origin)

        x, balance, is_stale = self._weighed(run, run.best.x)
        run = run._replace(next_x=x, best=run.best._replace(x=x), test=balance)
        run = control.unless(is_stale, finished, run.with_monitor(outcome=xp.int32(RUNNING)))
        # All values change with the sizes, so the run forgets them.
        anew, old = new_run(run.next_x, run.method, run.test, run.history, False), run.monitor
        return anew._replace(num_steps=run.num_steps, num_grads=run.num_grads).with_monitor(
            examinations=old.examinations + 1,
            futile=old.futile,
            examined_value=old.examined_value,
            outcome=old.outcome,
            finding=old.finding._replace(flat=trees.masked(old.outcome >= 0, old.finding.flat)),
        )

    def completed(self, result: Result, run: Run) -> Result:
        return result.replace(
            value=trees.masked(~result.success, result.value), _unmet=run.test.is_unmet
        )
