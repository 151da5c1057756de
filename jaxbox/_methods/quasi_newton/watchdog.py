"""Decides when `quasi_newton` takes fast steps, measures the noise, or falls back on ASTR1B.

    START → FAST ⇄ PROBE ⇄ FALLBACK,  and FALLBACK → FAST when there is no noise to measure.

A probe takes a second gradient at the accepted point: the two differ by the noise alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

START, FAST, PROBE, FALLBACK = range(4)

_FAST_PATIENCE = 50
_NOISY_BLOCK = 100
_QUIET_BLOCK = 4
_LAST_STRIKE = 9
LEAST_NOISE, _HEAVY_NOISE = 1e-3, 0.7
_COLLAPSE = 1e-3


class Watchdog(NamedTuple):
    mode: jax.Array
    patience: jax.Array
    """Updates left in this mode."""
    strikes: jax.Array
    """Rises whenever fast steps run out of patience, and falls when the criticality halves."""
    record: jax.Array
    """The criticality when it last halved."""
    stride: jax.Array
    """The length of the last step known to be sound."""
    noise: jax.Array
    """The noise's share of the gradient, from 0 to about 1.4."""

    @property
    def noisy(self) -> jax.Array:
        return self.noise > _HEAVY_NOISE

    def wants_probe(self, length: jax.Array) -> jax.Array:
        """Whether to drop the pending step and go back to the accepted point."""
        expired = self.patience <= 0
        # Under noise the secant pairs shrink the steps away without reducing the criticality.
        collapsed = length < _COLLAPSE * self.stride
        in_fallback = (self.mode == FALLBACK) & self.noisy
        return jnp.where(self.mode == FAST, expired | collapsed, in_fallback & expired)


def init(dtype: np.dtype) -> Watchdog:
    integers = (jnp.int32(number) for number in (START, 0, 0))
    return Watchdog(*integers, *(jnp.zeros((), dtype) for _ in range(3)))


class Report(NamedTuple):
    """What became of the last step."""

    accepted: jax.Array
    moved: jax.Array
    probe_next: jax.Array
    criticality: jax.Array
    length: jax.Array
    discrepancy: jax.Array


def _halved(old: Watchdog, report: Report) -> jax.Array:
    return report.accepted & ((old.mode == START) | (report.criticality < old.record / 2))


def _exhausted(old: Watchdog, report: Report) -> jax.Array:
    """A step lost to rounding says that no record is to be had here, not that the method failed."""
    return report.accepted & ~report.moved & (old.mode != PROBE)


def _noise(old: Watchdog, report: Report) -> jax.Array:
    # One reading can be lucky when there are few variables, but not by this much.
    plausible = old.noisy & (report.discrepancy > LEAST_NOISE)
    smoothed = jnp.where(plausible, (3 * old.noise + report.discrepancy) / 4, report.discrepancy)
    return jnp.where((old.mode == PROBE) & report.accepted, smoothed, old.noise)


def _struck(old: Watchdog, new: Watchdog) -> jax.Array:
    """Whether fast steps ran out of patience, with no noise to blame."""
    return (old.mode == PROBE) & ~new.noisy & ~old.noisy & (old.patience <= 0)


def _strikes(old: Watchdog, new: Watchdog, report: Report) -> jax.Array:
    eased = jnp.where(_halved(old, report), old.strikes - 1, old.strikes)
    strikes = jnp.clip(jnp.where(_struck(old, new), old.strikes + 1, eased), 0, _LAST_STRIKE)
    return jnp.where(_exhausted(old, report), 0, strikes)


def _served(old: Watchdog, new: Watchdog, report: Report) -> jax.Array:
    """Whether a quiet fallback is over.

    After the last strike only a halving, which removes one, ends it: this gives the guarantee.
    """
    may_end = (old.mode == FALLBACK) & ~new.noisy & (new.strikes < _LAST_STRIKE)
    return may_end & (_halved(old, report) | (old.patience <= 0))


def _begins_fallback(old: Watchdog, new: Watchdog) -> jax.Array:
    return (old.mode == PROBE) & (new.noisy | _struck(old, new))


def _mode(old: Watchdog, new: Watchdog, report: Report) -> jax.Array:
    falls = _begins_fallback(old, new) | ((old.mode == FALLBACK) & ~_served(old, new, report))
    mode = jnp.where(report.probe_next, PROBE, jnp.where(falls, FALLBACK, FAST))
    return jnp.where((old.mode == START) & ~report.accepted, START, mode).astype(jnp.int32)


def _patience(old: Watchdog, new: Watchdog, report: Report) -> jax.Array:
    succeeds = _halved(old, report) & (old.mode != FALLBACK)
    renewed = succeeds | _served(old, new, report) | ((old.mode == PROBE) & old.noisy)
    patience = jnp.where(renewed, _FAST_PATIENCE << new.strikes, jnp.maximum(old.patience - 1, 0))
    block = jnp.where(new.noisy, _NOISY_BLOCK, _QUIET_BLOCK * new.strikes)
    return jnp.where(_begins_fallback(old, new), block, patience)


def _stride(old: Watchdog, new: Watchdog, report: Report) -> jax.Array:
    gained = _halved(old, report) & (old.mode != START)
    sound = gained | (old.mode == FALLBACK) | ((old.mode == PROBE) & ~new.noisy)
    is_first = (old.mode == FAST) & (old.stride == 0)
    return jnp.where(sound | is_first, report.length, old.stride)


def update(old: Watchdog, report: Report) -> Watchdog:
    new = old._replace(noise=_noise(old, report))
    new = new._replace(strikes=_strikes(old, new, report))
    has_record = _halved(old, report) | _exhausted(old, report)
    return new._replace(
        mode=_mode(old, new, report),
        patience=_patience(old, new, report),
        record=jnp.where(has_record, report.criticality, old.record),
        stride=_stride(old, new, report),
    )
