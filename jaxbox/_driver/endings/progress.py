"""Counts the steps since a run last got anywhere."""

import functools
from typing import Any

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._driver import values
from jaxbox._driver.run import Run
from jaxbox._driver.trial import Trial

PATIENCE = 20
"""The fewest steps without progress after which a run is examined."""
LONG_STEP = 1e-3
"""A relative step that is plainly getting somewhere."""
# A method that accumulates gradients, or warms up, stands still for a while. A null step of any
# other kind adds ten times as much to the idleness.
_MOST_IDLENESS, _NULL_STEP = 300, 10


def _idleness(run: Run, trial: Trial) -> jax.Array:
    if trial.pause is None:
        return xp.where(trial.is_null, run.idleness + _NULL_STEP, xp.maximum(run.idleness - 1, 0))
    moving = trees.masked(trial.is_null, run.idleness + _NULL_STEP)
    return xp.where(trial.pause < 0, moving, run.idleness + trial.pause)


def recorded(run: Run, trial: Trial, progresses: jax.Array) -> Run:
    """The run with its best point, its values and its monitor brought up to date."""
    old, accepted, criticality = run.monitor, trial.accepted, trial.scaled_criticality
    progresses = control.once(accepted & progresses)
    afresh = functools.partial(trees.masked, ~progresses)
    longer = lambda longest, step: xp.where(accepted & (step > longest), step, longest)
    steps = jax.tree.map(lambda new, old: xp.abs(new - old), trial.sample.x, run.best.x)
    count: Any = 1 if trial.pause is None else (trial.pause != 0).astype(xp.int32)
    # A criticality that was scaled by far smaller magnitudes could never be halved.
    leaps = accepted & (trial.distance > 1) & (criticality > old.last_criticality)
    level = xp.where(run.is_new, trial.sample.objective, run.values.level)
    return run._replace(
        best=trees.select(control.once(run.is_new | trial.is_best), trial.sample, run.best),
        values=values.lowered(trial.values, trial.sample.objective, accepted),
        idleness=afresh(_idleness(run, trial)),
        met_non_finite=~trial.is_defined | (run.met_non_finite & ~progresses),
    ).with_monitor(
        longest_steps=jax.tree.map(longer, old.longest_steps, steps),
        last_criticality=xp.where(progresses | leaps, criticality, old.last_criticality),
        last_value=xp.where(progresses, level, old.last_value),
        quiet_steps=afresh(old.quiet_steps + count),
        waited_steps=old.waited_steps + count,
    )


def has_stopped(run: Run) -> jax.Array:
    """Whether the method's steps have been null for too long."""
    return run.idleness >= _MOST_IDLENESS


def patience(run: Run) -> jax.Array:
    """A quarter of the run: a long one is ill-conditioned, and its progress comes slowly."""
    return xp.maximum(PATIENCE, run.num_steps >> 2)


def is_overdue(run: Run, trial: Trial) -> jax.Array:
    """Whether progress is, unless the method is cutting back a long step or stands on purpose."""
    waited = xp.minimum(run.monitor.quiet_steps, run.monitor.waited_steps) >= patience(run)
    is_trying = True if trial.pause is None else trial.pause < 0
    return waited & (trial.accepted | ~(trial.distance > LONG_STEP)) & is_trying
