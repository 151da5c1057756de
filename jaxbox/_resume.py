"""Going on from an earlier result's state, whose data, bounds or tolerance may have changed."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox import _box, _run, _tree
from jaxbox._bounds import Box
from jaxbox._result import Status
from jaxbox._run import RUNNING, Run, Sample


def checked(state: Any, fresh: Run) -> Run:
    """`state`, with the history that this call asks for."""

    def layout(run: Run) -> Any:
        leaves, structure = jax.tree.flatten(run._replace(history=None))
        return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    if not isinstance(state, Run) or layout(state) != layout(fresh):
        raise ValueError(
            "`state` must be the `state` of an earlier result with the same `method` and an `x0` "
            "of the same shapes and dtypes. Restore a checkpoint onto such a state."
        )
    capacities = {len(run.history.num_steps) if run.history else 0 for run in (state, fresh)}
    return state if len(capacities) == 1 else state._replace(history=fresh.history)


def is_same_problem(before: Sample, now: Sample) -> jax.Array:
    """Judged by two noise-free evaluations of one point, with ample room for rounding."""
    old, new = _tree.finite_part(_tree.widen((before.gradient, now.gradient)))
    same_gradient = _tree.norm(optax.tree.sub(new, old)) <= _tree.norm(new) / 2
    return same_gradient & (jnp.abs(now.criticality - before.criticality) <= now.criticality / 2)


def refreshed(run: Run, best: Sample, box: Box, tol: jax.Array, guarded: bool) -> Run:
    """`run`, with its best point evaluated again and ready to go on."""
    same_value = jnp.abs(best.objective - run.best.objective) <= _run.rounding_of(best.objective)
    ceiling = _run.ceiling_above(jnp.where(guarded, best.objective, jnp.nan))
    done = (best.criticality <= tol) & (run.status == Status.SUCCESS.value)
    return run._replace(
        next_x=_box.clip(run.next_x, box),
        best=best,
        ceiling=jnp.where(same_value & guarded, run.ceiling, ceiling),
        num_grads=run.num_grads + 1,
        idleness=jnp.where(run.status == RUNNING, run.idleness, 0),
        status=jnp.where(done, run.status, RUNNING),
    )
