"""Keeps count of whether a run is still getting anywhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._core import control
from jaxbox._driver import probes, values
from jaxbox._driver.state import Gains, Run, Sample, Setting
from jaxbox._driver.survey import Stride, Survey
from jaxbox._methods.protocol import Verdict

# A step lost to rounding weighs as much as ten that are not.
IDLE_WEIGHT = 10
# Steps as shares of the variables' sizes: one that is plainly getting somewhere, one too long to be
# closing in on a point, and one that changes the sizes themselves.
TRAVEL, _DRIFT, _LEAP = 1e-3, 0.05, 0.5


class Outcome(NamedTuple):
    """What became of the point that the method was last shown."""

    sample: Sample
    stride: Stride
    defined: jax.Array
    accepted: jax.Array
    verdict: Verdict | None
    """None if the method takes every point as it comes."""
    pauses: bool
    """Whether a step of zero may only mean that the method is gathering gradients."""
    gathers: jax.Array | bool
    """Whether its state says so."""
    assured: jax.Array | bool
    """Whether the method vouches that its accepted point is stationary."""
    spent: jax.Array | bool
    """Whether it suspects so."""


def _drifts(found: Survey, outcome: Outcome) -> jax.Array:
    """Along an asymptote slopes halve for ever, by long steps that the value cannot feel."""
    is_level = values.cannot_feel(outcome.sample.objective, found.own_criticality)
    return outcome.accepted & is_level & (outcome.stride.share > _DRIFT)


def _gained(run: Run, found: Survey, outcome: Outcome, drifts: jax.Array) -> jax.Array:
    """A method that judges its trials must halve the criticality. Slower ones need less."""
    lower = (outcome.sample.objective < run.gains.record_value - values.margin(run)) & ~run.noisy
    if outcome.verdict is not None:
        halves = found.own_criticality < run.gains.record / 2
        return outcome.accepted & (lower | (halves & ~drifts))
    travels = (outcome.stride.share > TRAVEL) & ~_is_lost(found, outcome)
    return outcome.accepted & (lower | travels | (found.own_criticality < run.gains.record))


def _record(
    run: Run, found: Survey, outcome: Outcome, gained: jax.Array, drifts: jax.Array
) -> jax.Array:
    """A drift lowers it though it is no gain, so that a check can tell how level the run is."""
    # A record that was set in far smaller sizes could never be broken.
    leaps, old = outcome.accepted & (outcome.stride.share > _LEAP), run.gains.record
    record = jnp.where(leaps, jnp.fmax(old, found.own_criticality), old)
    record = jnp.where(drifts, jnp.fmin(record, found.own_criticality), record)
    return jnp.where(gained, found.own_criticality, record)


def _is_lost(found: Survey, outcome: Outcome) -> jax.Array:
    return (found.next_motion < 2) | (outcome.verdict is not None and outcome.verdict.lost)


def _is_short(run: Run, outcome: Outcome, setting: Setting) -> jax.Array:
    under_noise = probes.noisy_move(setting.layout) / 100 / probes.finest_move(setting.layout)
    limit = jnp.where(run.noisy & setting.automatic, under_noise, 1)
    return ((outcome.stride.length <= limit) | outcome.spent) & ~run.is_new


def _counts(
    run: Run, found: Survey, outcome: Outcome, gained: jax.Array, setting: Setting
) -> Gains:
    old, (x, _, value, *_), accepted = run.gains, outcome.sample, outcome.accepted
    one = jnp.logical_not(outcome.gathers).astype(jnp.int32)
    grown = lambda peak, x: jnp.where(accepted & (jnp.abs(x) > peak), jnp.abs(x), peak)
    motion = jnp.where(accepted, jnp.fmax(old.motion, outcome.stride.length), old.motion)
    return old._replace(
        peak=jax.tree.map(grown, old.peak, x),
        record_value=jnp.where(gained, jnp.fmin(value, old.record_value), old.record_value),
        quiet_steps=jnp.where(gained, 0, old.quiet_steps + one),
        short_steps=jnp.where(_is_short(run, outcome, setting), old.short_steps + 1, 0),
        still_steps=jnp.where(found.next_motion == 0, old.still_steps + one, 0),
        motion=jnp.where(gained, 0, motion),
        failures=jnp.where(gained, 0, old.failures),
        restarted=old.restarted & ~gained,
        rest=jnp.maximum(old.rest - 1, 0),
    )


def _idleness(run: Run, found: Survey, outcome: Outcome) -> jax.Array:
    eased = jnp.maximum(run.idleness - 1, 0)
    idleness = jnp.where(_is_lost(found, outcome), run.idleness + IDLE_WEIGHT, eased)
    return jnp.where(outcome.pauses & (found.next_motion == 0), run.idleness, idleness)


def counted(run: Run, found: Survey, outcome: Outcome, setting: Setting) -> Run:
    drifts = _drifts(found, outcome)
    gained = control.once(_gained(run, found, outcome, drifts))
    record = _record(run, found, outcome, gained, drifts)
    return run._replace(
        gains=_counts(run, found, outcome, gained, setting)._replace(record=record),
        idleness=jnp.where(gained, 0, _idleness(run, found, outcome)),
        met_non_finite=~outcome.defined | (run.met_non_finite & ~gained),
    )
