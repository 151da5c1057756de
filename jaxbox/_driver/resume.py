"""Going on from an earlier result's state, whose data, bounds or tolerance may have changed."""

import jax

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._driver import values
from jaxbox._driver.endings.ending import Ending
from jaxbox._driver.reports.result import Status
from jaxbox._driver.run import DUE, RUNNING, Run, Sample


def reopened(run: Run, best: Sample, is_same: jax.Array, ending: Ending, is_guarded: bool) -> Run:
    """The run with its best point evaluated anew. It stays finished only if still a success."""
    same_value, old = values.are_equal(run.best.objective, best.objective), run.monitor
    kept = lambda value: xp.where(same_value, value, best.objective)
    ceiling = values.ceiling_above(xp.where(is_guarded, best.objective, xp.nan))
    run = run._replace(
        next_x=geometry.clip(run.next_x, ending.setting.box),
        best=best,
        ceiling=xp.where(same_value & is_guarded, run.ceiling, ceiling),
        num_grads=run.num_grads + 1,
        values=run.values._replace(level=kept(run.values.level)),
    ).with_monitor(finding=old.finding._replace(is_stationary=old.finding.is_stationary & is_same))

    is_done = (run.status == Status.SUCCESS.value) & ending.is_solution(run)
    afresh = lambda count: trees.masked((run.status < 0) | is_done, count)
    status = xp.where(is_done | (run.status == DUE), run.status, RUNNING)
    return run._replace(status=status, idleness=afresh(run.idleness)).with_monitor(
        last_value=kept(old.last_value),
        futile=afresh(old.futile),
        quiet_steps=afresh(old.quiet_steps),
        finding=trees.masked(is_done, old.finding),
    )
