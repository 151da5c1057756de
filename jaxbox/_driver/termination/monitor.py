"""When to test: once steps are short, or have brought no progress for a while."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.reading import Trial
from jaxbox._driver.run import Run, Setting
from jaxbox._driver.termination import scales
from jaxbox._driver.termination.scales import MUCH, TRAVEL

PATIENCE, MOST_FUTILE = 20, 1000
# A method that accumulates gradients, or warms up, stands still for a while. A null step of any
# other kind weighs ten times as much.
_LONGEST_STILLNESS, _NULL_STEP = 300, 10


class Outcome(NamedTuple):
    """What became of the point that the method was last shown."""

    trial: Trial
    accepted: jax.Array
    is_null: jax.Array
    """Whether the next step vanishes in rounding."""
    pause: jax.Array | None
    """If the next step is zero, and may be so by design: what it adds to the idleness. Else −1."""


def _progresses(run: Run, outcome: Outcome, setting: Setting) -> jax.Array:
    """A method that judges its trials must halve the criticality. Slower ones need less."""
    old, trial = run.monitor, outcome.trial
    value, criticality = trial.sample.objective, trial.scaled_criticality
    lower = (value < old.record_value - trial.tie) & ~run.noisy
    travels = trial.distance > TRAVEL
    if not setting.retreats:
        return lower | (travels & ~outcome.is_null) | (criticality < old.record)
    lower &= trial.distance > scales.precision(setting.layout)  # Less is no step.
    # Along an asymptote the gradient halves for ever, by long steps that the value cannot feel.
    drifts = travels & (criticality < values.rounding_of(value))
    return lower | ((criticality < old.record / 2) & ~drifts)


def _idleness(run: Run, outcome: Outcome) -> jax.Array:
    eased = jnp.maximum(run.idleness - 1, 0)
    if outcome.pause is None:
        return jnp.where(outcome.is_null, run.idleness + _NULL_STEP, eased)
    moving = trees.masked(outcome.is_null, run.idleness + _NULL_STEP)
    return jnp.where(outcome.pause < 0, moving, run.idleness + outcome.pause)


def _moved(run: Run, x: Packed, length: jax.Array, accepted: jax.Array) -> Run:
    """Takes note of a step from the best point to `x`, of this relative `length`."""
    longer = lambda reach, step: jnp.where(accepted & (step > reach), step, reach)
    steps = jax.tree.map(lambda new, old: jnp.abs(new - old), x, run.best.x)
    monitor = run.monitor._replace(
        reach=jax.tree.map(longer, run.monitor.reach, steps),
        longest_steps=jax.tree.map(longer, run.monitor.longest_steps, steps),
        motion=longer(run.monitor.motion, length),
    )
    return run._replace(monitor=monitor)


def with_guesses(run: Run, guesses: Packed, accepted: jax.Array, setting: Setting) -> Run:
    """Zero states no magnitude. The method's guess stands in, as far as its steps bear it out."""
    step = jax.tree.map(jnp.subtract, run.next_x, run.best.x)
    share = trees.masked(accepted, jnp.minimum(MUCH * scales.longest(step, guesses), 1))

    def guessed(reach: jax.Array, x: jax.Array, guess: jax.Array, low: Any, high: Any) -> jax.Array:
        return jnp.where((x == 0) & (reach == 0), jnp.minimum(share * guess, high - low), reach)

    reach = jax.tree.map(guessed, run.monitor.reach, run.best.x, guesses, *setting.box)
    longest = jax.tree.map(guessed, run.monitor.longest_steps, run.best.x, guesses, *setting.box)
    return run._replace(monitor=run.monitor._replace(reach=reach, longest_steps=longest))


def counted(run: Run, outcome: Outcome, setting: Setting) -> Run:
    progressed = control.once(outcome.accepted & _progresses(run, outcome, setting))
    trial = outcome.trial
    run = _moved(run, trial.sample.x, trial.distance, outcome.accepted)
    old, one = run.monitor, 1 if outcome.pause is None else (outcome.pause != 0).astype(jnp.int32)
    afresh = functools.partial(trees.masked, ~progressed)
    # A record that was set at far smaller magnitudes could never be broken.
    leaps = outcome.accepted & (trial.distance > 1) & (trial.scaled_criticality > old.record)
    level = jnp.where(run.is_new, trial.sample.objective, run.values.level)
    monitor = old._replace(
        record=jnp.where(progressed | leaps, trial.scaled_criticality, old.record),
        record_value=jnp.where(progressed, level, old.record_value),
        quiet_steps=afresh(old.quiet_steps + one),
        waited_steps=old.waited_steps + one,
        motion=afresh(old.motion),
        failures=afresh(old.failures),
    )
    met_non_finite = ~trial.is_defined | (run.met_non_finite & ~progressed)
    idleness = afresh(_idleness(run, outcome))
    return run._replace(monitor=monitor, idleness=idleness, met_non_finite=met_non_finite)


def has_stopped(run: Run) -> jax.Array:
    return run.idleness >= _LONGEST_STILLNESS


def _patience(run: Run, least: int = PATIENCE) -> jax.Array:
    """A long run is ill-conditioned, and may need as long again to find its next progress."""
    return jnp.maximum(least, run.num_steps >> 2)


def is_out_of_patience(run: Run, outcome: Outcome, least: int = PATIENCE) -> jax.Array:
    """Not while the method is still cutting back a step that is far too long."""
    waited = jnp.minimum(run.monitor.quiet_steps, run.monitor.waited_steps) >= _patience(run, least)
    return waited & (outcome.accepted | ~(outcome.trial.distance > TRAVEL))


def is_due(run: Run, outcome: Outcome, first_limit: float, cost: int, setting: Setting) -> Any:
    """The first test comes at a step of `first_limit`, and each later one at a much shorter.

    The method gets at least as many steps between tests as one test may `cost`.
    """
    least = max(PATIENCE, cost)
    layout, monitor = setting.layout, run.monitor
    limit = first_limit * float(MUCH) ** -monitor.tests.astype(layout.dtype)
    limit = geometry.at_least(limit, scales.precision(layout))
    step = jax.tree.map(jnp.subtract, run.next_x, run.best.x)
    widths = scales.magnitudes_and_widths(run, setting)[1]
    lengths = jax.tree.map(lambda s, w: jnp.where(s == 0, 0, s / w), step, widths)
    length, is_repeat = trees.max_abs(lengths), outcome.trial.distance <= limit
    # A step of zero may only be the method's way to measure the noise.
    is_short = (length <= limit) & ((length > 0) | is_repeat | (run.best.criticality == 0))
    waited = is_out_of_patience(run, outcome, least)
    due = waited
    rested = (monitor.tests == 0) | (monitor.waited_steps >= _patience(run, least))
    if (
        setting.automatic and setting.retreats
    ):  # A run that creeps to infinity may progress at every step.
        due |= is_short | (monitor.waited_steps > jnp.maximum(MOST_FUTILE, run.num_steps) // 2)
    if setting.may_be_noisy:  # Under noise progress comes late, and only short steps tell the end.
        due = jnp.where(run.noisy, is_short & (waited | (rested & setting.automatic)), due)
    if setting.automatic and not setting.retreats:
        due |= rested & (run.best.criticality <= setting.tol)
    return due | has_stopped(run)
