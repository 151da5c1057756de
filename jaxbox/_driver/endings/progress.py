"""Counts the steps since a run last got anywhere."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._core import control, trees
from jaxbox._driver import values
from jaxbox._driver.endings.lengths import LONG_STEP
from jaxbox._driver.run import Run
from jaxbox._driver.trial import Trial

PATIENCE = 20
"""The fewest steps without progress after which a run is examined."""
MOST_CREEPING = 1000
"""The steps for which a run may creep along a flat direction."""
# A method that accumulates gradients, or warms up, stands still for a while. A null step of any
# other kind adds ten times as much to the idleness.
_MOST_IDLENESS, _NULL_STEP = 300, 10


def _idleness(run: Run, trial: Trial) -> jax.Array:
    if trial.pause is None:
        return jnp.where(trial.is_null, run.idleness + _NULL_STEP, jnp.maximum(run.idleness - 1, 0))
    moving = trees.masked(trial.is_null, run.idleness + _NULL_STEP)
    return jnp.where(trial.pause < 0, moving, run.idleness + trial.pause)


def recorded(run: Run, trial: Trial, progresses: jax.Array) -> Run:
    """The run with its best point, its values and its monitor brought up to date."""
    old, accepted, criticality = run.monitor, trial.accepted, trial.scaled_criticality
    progresses = control.once(accepted & progresses)
    afresh = functools.partial(trees.masked, ~progresses)
    longer = lambda longest, step: jnp.where(accepted & (step > longest), step, longest)
    steps = jax.tree.map(lambda new, old: jnp.abs(new - old), trial.sample.x, run.best.x)
    count: Any = 1 if trial.pause is None else (trial.pause != 0).astype(jnp.int32)
    # A criticality that was scaled by far smaller magnitudes could never be halved.
    leaps = accepted & (trial.distance > 1) & (criticality > old.last_criticality)
    level = jnp.where(run.is_new, trial.sample.objective, run.values.level)
    return run._replace(
        best=trees.select(control.once(run.is_new | trial.is_best), trial.sample, run.best),
        values=values.lowered(trial.values, trial.sample.objective, accepted),
        idleness=afresh(_idleness(run, trial)),
        met_non_finite=~trial.is_defined | (run.met_non_finite & ~progresses),
    ).with_monitor(
        step_sizes=jax.tree.map(longer, old.step_sizes, steps),
        longest_steps=jax.tree.map(longer, old.longest_steps, steps),
        last_criticality=jnp.where(progresses | leaps, criticality, old.last_criticality),
        last_value=jnp.where(progresses, level, old.last_value),
        quiet_steps=afresh(old.quiet_steps + count),
        waited_steps=old.waited_steps + count,
        motion=afresh(longer(old.motion, trial.distance)),
        retries=afresh(old.retries),
    )


def has_stopped(run: Run) -> jax.Array:
    """Whether the method's steps have been null for too long."""
    return run.idleness >= _MOST_IDLENESS


def patience(run: Run, least: int = PATIENCE) -> jax.Array:
    """A quarter of the run: a long one is ill-conditioned, and its progress comes slowly."""
    return jnp.maximum(least, run.num_steps >> 2)


def is_out_of_patience(run: Run, trial: Trial, least: int = PATIENCE) -> jax.Array:
    """Whether progress is overdue, unless the method is still cutting back a long step."""
    waited = jnp.minimum(run.monitor.quiet_steps, run.monitor.waited_steps) >= patience(run, least)
    return waited & (trial.accepted | ~(trial.distance > LONG_STEP))
