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


def update(
    old: Watchdog,
    *,
    accepted: jax.Array,
    probe_next: jax.Array,
    moved: jax.Array,
    criticality: jax.Array,
    length: jax.Array,
    discrepancy: jax.Array,
) -> Watchdog:
    starting, fast, probing, falling = (old.mode == m for m in (START, FAST, PROBE, FALLBACK))
    halved = accepted & (starting | (criticality < old.record / 2))
    # A step lost to rounding says that no record is to be had here, not that the method failed.
    exhausted = accepted & ~moved & ~probing

    # One reading can be lucky when there are few variables, but not by this much.
    smoothed = jnp.where(
        old.noisy & (discrepancy > LEAST_NOISE), (3 * old.noise + discrepancy) / 4, discrepancy
    )
    noise = jnp.where(probing & accepted, smoothed, old.noise)
    noisy = noise > _HEAVY_NOISE
    struck = probing & ~noisy & ~old.noisy & (old.patience <= 0)
    strikes = jnp.where(struck, old.strikes + 1, jnp.where(halved, old.strikes - 1, old.strikes))
    strikes = jnp.where(exhausted, 0, jnp.clip(strikes, 0, _LAST_STRIKE))

    # After the last strike only a halving ends the fallback: this is what gives the guarantee.
    served = falling & ~noisy & (strikes < _LAST_STRIKE) & (halved | (old.patience <= 0))
    fall_back = jnp.where(probing, noisy | struck, falling & ~served)
    mode = jnp.where(probe_next, PROBE, jnp.where(fall_back, FALLBACK, FAST))
    mode = jnp.where(starting & ~accepted, START, mode)

    renewed = (halved & ~falling) | served | (probing & old.noisy)
    patience = jnp.where(renewed, _FAST_PATIENCE << strikes, jnp.maximum(old.patience - 1, 0))
    block = jnp.where(noisy, _NOISY_BLOCK, _QUIET_BLOCK * strikes)
    sound = (halved & ~starting) | falling | (probing & ~noisy)
    return Watchdog(
        mode=mode.astype(jnp.int32),
        patience=jnp.where(probing & fall_back, block, patience),
        strikes=strikes,
        record=jnp.where(halved | exhausted, criticality, old.record),
        stride=jnp.where(sound | (fast & (old.stride == 0)), length, old.stride),
        noise=noise,
    )
